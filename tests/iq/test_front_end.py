"""What the driver does for every timing: the lock's states, and the radio's clock."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from bench_radio import LINK, Bench
from panel import FREE, Lab

from nfbpd_core.frames import Gap
from nfbpd_core.iq import make_front_end
from nfbpd_core.iq.synchroniser import State


def system(timing):
    if timing == "shared":
        return LINK, None, Bench(LINK).frames(12, snr_db=15, offset=0.3, ppm=20)[300:]
    lab = Lab(FREE)
    return lab.config, lab.combiner, lab.free([3.0], frames=12)


def states(front_end, capture):
    seen = [front_end.state]
    for piece in np.array_split(capture, 200):
        list(front_end.add(piece))
        seen.append(front_end.state)
    return [state for state, _ in itertools.groupby(seen)]


@pytest.mark.parametrize("timing", ["shared", "free"])
def test_it_searches_until_it_locks_and_again_when_the_signal_has_gone(timing):
    config, combiner, capture = system(timing)
    front_end = make_front_end(config, combiner)
    found = states(front_end, capture)
    assert found in ([State.SEARCHING, State.LOCKED], list(State))
    assert front_end.counters()["locked"]
    list(front_end.receive([Gap(-1)]))
    assert states(front_end, 0 * capture)[-1] is State.SEARCHING
    assert states(front_end, capture)[-1] is State.LOCKED
    assert front_end.counters()["locks"] >= 2


@pytest.mark.parametrize("timing", ["shared", "free"])
@pytest.mark.parametrize("is_late", [False, True])
def test_a_clock_of_the_epochs_size_changes_no_slot(timing, is_late):
    """A float cannot hold such a sample's index. The first time may come after the lock."""
    config, combiner, capture = system(timing)
    plain, timed = (make_front_end(config, combiner) for _ in range(2))
    first, second = np.array_split(capture, 2)
    start_s = Fraction(1_800_000_000)
    later_s = start_s + len(first) / Fraction(config.bandwidth_hz)
    expected = [*plain.add(first), *plain.add(second)]
    found = [*timed.add(first, None if is_late else start_s), *timed.add(second, later_s)]
    assert len(found) == len(expected) > 5
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours.slots, theirs.slots)
    assert found[-1].id.time_ns == pytest.approx(start_s * 10**9, abs=10**9)
