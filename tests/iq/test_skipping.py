"""A front end passes over the frames that nobody has time for, and keeps its lock."""

import numpy as np
import pytest
from bench_radio import LINK, Bench, mean
from helpers import change
from panel import FREE, Lab

from nfbpd_core.iq import make_front_end
from nfbpd_core.model.combiner_set import CombinerSet
from nfbpd_core.stream.admission import Admission
from nfbpd_core.stream.receiver import Receiver
from nfbpd_core.stream.samples import Demodulator, Piece


def seldom_wanted(front_end, capture, every, piece=997):
    """The consumer is busy for so many frames after each that it gets."""
    frames, busy_until, position = [], 0, 0

    def is_wanted():
        return position >= busy_until

    for position in range(0, len(capture), piece):
        for frame in front_end.add(
            list(capture[position : position + piece].T), is_wanted=is_wanted
        ):
            frames.append(frame)
            busy_until = position + every * front_end.frame_samples
    return frames


@pytest.mark.parametrize("every", [1, 5, 25])
def test_shared_timing(every):
    bench, front_end = Bench(LINK), make_front_end(LINK, None)
    capture = bench.frames(70, snr_db=15, offset=0.3, ppm=40)[300:]
    frames = seldom_wanted(front_end, capture, every)
    whole = {each.id.frame: each for each in make_front_end(LINK, None).receive([capture])}
    counts = front_end.counters()
    assert (counts["locks"], counts["broken_frames"], counts["missed_frames"]) == (1, 0, 0)
    assert abs(counts["frames"] + counts["skipped_frames"] - len(whole)) <= 1
    assert 8 + 60 // (every + 3) <= len(frames) <= 9 + 60 // every
    ours, theirs = (
        mean(bench.levels_db(bench.estimates(each.slots[0] for each in some)))
        for some in (frames[8:], [whole[each.id.frame] for each in frames[8:]])
    )
    assert ours < theirs + 1


@pytest.mark.parametrize("lost", [3, 100, 900])
def test_samples_that_are_lost_among_skipped_frames_spoil_none_that_is_given(lost):
    bench, front_end = Bench(LINK), make_front_end(LINK, None)
    at = 11 * front_end.frame_samples + 500
    capture = np.delete(bench.frames(45, snr_db=15, offset=-0.2), slice(at, at + lost), axis=0)
    frames = seldom_wanted(front_end, capture, 8)
    assert frames[-1].id.frame > 30
    assert bench.levels_db(bench.estimates(each.slots[0] for each in frames)).max() < -28


@pytest.mark.parametrize("ppm", [[9.5], [4, -3]], ids=str)
def test_free_timing(ppm):
    lab = Lab(change(FREE, num_users=len(ppm), dwell_samples=None))
    front_end = make_front_end(lab.config, lab.combiner)
    frames = seldom_wanted(front_end, lab.free(ppm, frames=60), 6)
    counts = front_end.counters()
    assert (counts["locks"], counts["broken_frames"], counts["missed_frames"]) == (1, 0, 0)
    assert counts["skipped_frames"] >= 25
    assert frames[-1].id.frame >= 50
    assert lab.errors_db(frames[-5:]).max() < -41


def test_a_live_receiver_gets_only_the_newest_frames_of_samples_that_have_piled_up():
    front_end, capture = make_front_end(LINK, None), Bench(LINK).frames(75, snr_db=15, ppm=-30)
    receiver = Receiver(LINK, CombinerSet(LINK), Admission(), 0.5, 0.5)
    pieces = list(map(Piece, np.array_split(capture, 7)))
    numbers = [each.id.frame for each in Demodulator(front_end).add(pieces, receiver)]
    assert numbers[:8] == list(range(8))  # these make its lock
    assert numbers[8:] and set(numbers[8:]) <= {72, 73, 74}
    assert receiver.counters()["dropped_frames"] == numbers[-1] + 1 - len(numbers)
