"""No user of a live receiver can starve the others."""

import threading

import numpy as np
import peer
import pytest
from helpers import MOVING, SMALL, SMALL_FLAGS, change, frames

from nfbpd_core import Estimate, Recording
from nfbpd_core.frames import Frame, FrameId
from nfbpd_core.stream import pool as pool_module
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.pool import Pool, Trackers
from nfbpd_core.stream.shares import Shares


def share_out(shares, work, rounds=40):
    """User 0 gets every frame. A frame of user 1 takes a period for each unit of its work."""
    for _ in range(rounds):
        taken = min(work, shares.allowance(1) or work)
        shares.note(0, 1, 0.001, 0.2)
        shares.note(1, max(round(taken), 1), 0.01 * taken, taken)


def test_a_costly_user_is_limited_and_named_until_its_channel_clears():
    share_out(shares := Shares(), 30)
    assert (shares.allowance(0), shares.allowance(1)) == (None, pytest.approx(6, abs=1))
    (held,) = shares.held_back()
    assert (held["user"], held["frames_per_estimate"]) == (1, pytest.approx(6, abs=1))
    share_out(shares, 0.5)
    assert (shares.allowance(1), shares.held_back()) == (None, [])


def test_users_who_are_equally_behind_keep_their_accuracy():
    shares = Shares()
    for user in (0, 1) * 20:
        shares.note(user, 30, 0.3, 30)
    assert [each["max_work"] for each in shares.held_back()] == [None, None]


class Gated:
    """A frame of ones lasts until the gate opens."""

    def __init__(self, gate):
        self._gate = gate

    def estimate(self, observations, present):
        assert not observations.any() or self._gate.wait(60)
        return Estimate(observations)


@pytest.mark.parametrize("workers", [0, 2])
def test_endless_frames_on_every_core_stop_others_only_if_the_workers_are_given(
    workers, monkeypatch
):
    monkeypatch.setattr(pool_module, "available_cores", lambda: 2)
    gate, pool = threading.Event(), Pool(lossless=False, workers=workers)
    pool.trackers = Trackers(lambda: Gated(gate), Settings())
    pool.start()

    def served(user, frame, tries):
        pool.submit(Frame(FrameId(user, frame), np.full(1, user), np.ones(2, bool)))
        return any(pool.take(1, 0.05) for _ in range(tries))

    try:
        assert served(0, 0, 600)
        assert not served(1, 0, 1)
        assert not served(2, 0, 1)
        assert served(0, 1, 5 if workers else 600) == (not workers)
    finally:
        gate.set()
        pool.stop()


def test_a_flooded_receiver_says_who_is_held_back_and_its_recording_replays(tmp_path, nfbpd):
    trials = [frames(SMALL, 8, model=change(MOVING, rays=rays), snr_db=20) for rays in (1, 30)]
    flags = "--record-slots", tmp_path / "slots", "--record-estimates", tmp_path / "estimates"
    with peer.receiver(*SMALL_FLAGS, *flags, lossless=False) as link:
        frame = rich_estimates = 0
        while rich_estimates < 12:  # each estimate brings on the next frames
            for _ in range(2):
                known = [each[abs(frame % 14 - 7)].observations for each in trials]
                link.send(peer.frame_message(y, frame, user=user) for user, y in enumerate(known))
                frame += 1
            rich_estimates += link.receive()[0].user
        assert link.receiver.stop() == 0
    counts = link.receiver.counters()
    assert counts["received"] == sum(counts[fate] for fate in peer.FATES.split())
    gaps = {each["user"]: each["frames_per_estimate"] for each in counts["held_back"]}
    assert gaps[1] > gaps.get(0, 1)
    assert nfbpd("estimate", tmp_path / "slots.sigmf-meta", "-o", "H.npy")[0] == 0
    assert np.array_equal(np.load("H.npy"), Recording(tmp_path / "estimates").items)
