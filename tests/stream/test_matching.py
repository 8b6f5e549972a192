"""Matching users' estimates by frame."""

import pytest

from nfbpd_core.frames import FrameId, Result
from nfbpd_core.stream.matching import UserMatcher


@pytest.fixture
def add():
    matcher = UserMatcher(3, timeout_s=1)

    def add(user, frame, now=0):
        groups = matcher.add(Result(FrameId(user, frame), None), now)
        return [(group[0].id.frame, [each.id.user for each in group]) for group in groups]

    return add


def test_users_are_matched_by_frame(add):
    assert add(2, 0) + add(2, 1) + add(0, 0) == []
    assert add(1, 0) == [(0, [0, 1, 2])]
    assert add(0, 1) == []
    assert add(1, 2) == [(1, [0, 2])]  # user 1 has gone past frame 1


def test_a_missing_user_is_waited_for_once_and_may_return(add):
    assert add(0, 0) + add(1, 0) + add(0, 1) == []
    assert add(1, 1, now=2) == [(0, [0, 1]), (1, [0, 1])]
    assert add(0, 2, 2) + add(1, 2, 2) == [(2, [0, 1])]
    assert add(2, 3, 2) + add(0, 3, 2) + add(1, 3, 2) == [(3, [0, 1, 2])]


def test_frames_from_before_a_restart_are_not_matched_with_later_ones(add):
    assert add(0, 0) + add(0, 1) + add(0, 0) + add(1, 0) == []
    assert add(2, 0) == [(0, [0]), (1, [0]), (0, [0, 1, 2])]


@pytest.mark.parametrize("period_s", [0.01, 5])
@pytest.mark.parametrize("pause", [0, 30])
@pytest.mark.parametrize("restarting", [0, 1, 2])
def test_a_user_who_counts_afresh_is_still_served_with_the_others(add, restarting, pause, period_s):
    served = []
    for frame in range(100):
        for user in range(3):
            own = frame - 40 - pause if user == restarting and frame >= 40 else frame
            served += add(user, own, (frame + user / 50) * period_s) if own >= 0 else []
    assert [users for _, users in served[-25:]] == [[0, 1, 2]] * 25
