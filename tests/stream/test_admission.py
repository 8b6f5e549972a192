"""Which frames a receiver estimates, in what order, and with how much work."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfbpd_core.frames import Frame, FrameId
from nfbpd_core.stream.admission import Admission
from nfbpd_core.stream.shares import Shares


def put(admission, *names):
    for name in names:
        admission.put(Frame(FrameId(*name), None, np.ones(2, bool)))


def drain(admission):
    """The user, frame and gap of all that waits."""
    served = []
    while job := admission.begin(0):
        admission.served(job, 0.001, 0)
        admission.left(job.frame)
        served.append((*job.frame.id[:2], job.gap))
    return served


def test_only_a_users_newest_frame_waits_and_it_keeps_its_place():
    put(admission := Admission(), (0, 0), (1, 0), *((0, frame) for frame in range(1, 10)))
    assert [admission.wants(user) for user in range(3)] == [False, False, True]
    assert drain(admission) == [(0, 9, 10), (1, 0, 1)]
    assert (admission.dropped_frames, admission.dropped, admission.pending) == (9, 18, 0)


@pytest.mark.parametrize(("frames", "kept"), [(3, [0, 1, 2]), (4, [3])])
def test_a_backlog_is_served_whole_until_it_overflows(frames, kept):
    put(admission := Admission(backlog=3), *((0, frame) for frame in range(frames)))
    assert [frame for _, frame, _ in drain(admission)] == kept


def test_lossless_runs_out_of_room_and_drops_nothing():
    admission = Admission(lossless=True, workers=1, backlog=4)
    rooms = [(put(admission, (0, frame)), admission.has_room)[1] for frame in range(6)]
    assert rooms == [True] * 3 + [False] * 3
    assert drain(admission) == [(0, frame, 1) for frame in range(6)]


@pytest.mark.parametrize(("is_numbered", "ahead"), [(False, 4), (True, 1)])
def test_a_lossless_user_stays_close_to_one_whose_frame_is_long(is_numbered, ahead):
    admission, served = Admission(lossless=True, workers=2, is_numbered=is_numbered), 0
    put(admission, *((user, frame) for frame in range(20) for user in (0, 1)))
    assert admission.begin(0).frame.id[:2] == (0, 0)
    while not admission.has_started() and (job := admission.begin(0)):
        admission.served(job, 0.001, 0)
        admission.left(job.frame)
        served += 1
    assert served == ahead


def test_no_frame_begins_while_the_output_is_full():
    put(admission := Admission(workers=1), (0, 0), (1, 0), (2, 0))
    for _ in range(2):
        admission.served(job := admission.begin(0), 0.001, 0)
    assert not admission.begin(0)
    assert admission.left(job.frame)
    assert admission.begin(0)


STEPS = st.tuples(st.sampled_from(["put", "put", "begin", "serve", "fail"]), st.integers(0, 2))


@given(st.lists(STEPS, max_size=60), st.booleans(), st.integers(1, 3))
def test_every_slot_is_counted_and_each_user_is_served_in_order(steps, lossless, backlog):
    admission, jobs, newest = Admission(lossless, 2, backlog), [], {}
    received = used = 0
    for frame, (step, user) in enumerate(steps):
        if step == "put":
            put(admission, (user, frame))
            received += 2
        elif step == "begin" and (job := admission.begin(0)):
            name = job.frame.id
            assert name.user not in [each.frame.id.user for each in jobs]
            assert name.frame > newest.get(name.user, -1)
            newest[name.user] = name.frame
            jobs.append(job)
        elif step == "serve" and jobs:
            admission.served(job := jobs.pop(user % len(jobs)), 0.001, 0)
            admission.left(job.frame)
            used += 2
        elif step == "fail" and jobs:
            admission.failed(jobs.pop())
        assert received == used + admission.dropped + admission.pending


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
