"""Which source's number a path gets when the tracker has lost it."""

import pytest
from helpers import SMALL

from nfbpd_core import Path
from nfbpd_core.methods.refined.history.numbering import Numbering

STEP_S = 0.25 / 3e8  # the furthest that a source goes in a frame


def numbers(numbering, tracks, steps):
    """Of paths from one direction, at delays of so many steps."""
    paths = [
        Path(0.2, 10.0, 1.0, each * STEP_S, track_id=known, delay_sd_s=0.0)
        for each, known in zip(steps, numbering.known(tracks), strict=True)
    ]
    numbering.complete(tracks, paths)
    return [each.track_id for each in paths]


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([0.7, 0.1], [1, 0]),
        ([0.5, 1.4], [0, 1]),  # the nearest pair alone would leave the other path with none
        ([0.1, 3.0], [0, 2]),
    ],
)
def test_lost_sources_go_to_the_paths_that_are_nearest_in_all(steps, expected):
    numbering = Numbering(SMALL)
    assert numbers(numbering, [10, 11], [0.0, 0.8]) == [0, 1]
    assert numbers(numbering, [12, 13], steps) == expected


@pytest.mark.parametrize(("seen", "hidden", "number"), [(2, 28, 0), (2, 32, 1), (1, 3, 1)])
def test_a_source_that_was_seen_twice_is_waited_for_30_frames(seen, hidden, number):
    numbering = Numbering(SMALL)
    for _ in range(seen):
        numbers(numbering, [10], [0.0])
    for _ in range(hidden):
        numbers(numbering, [], [])
    assert numbers(numbering, [11], [1.0]) == [number]
