import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nfbpd_core import SystemConfig
from nfbpd_core.frames import Run, SlotId
from nfbpd_core.stream.collector import Collector

CONFIG = SystemConfig(4, 1, 4, 4)


def stamped(name):
    return np.array(name[:4], np.complex64)[:, None] + 1j


def alone(name, values):
    return Run(name, name.time_ns, values[None].astype(np.complex64))


def feed(collector, names, now=0.0):
    return [frame for name in names for frame in collector.add(alone(name, stamped(name)), now)]


def whole(frame, slots=range(4), **fields):
    return [SlotId(frame=frame, slot=slot, time_ns=slot, **fields) for slot in slots]


NAMES = st.builds(
    SlotId, st.integers(0, 1), st.integers(0, 2), st.integers(0, 3), st.integers(0, 1)
)


@given(st.lists(st.tuples(NAMES, st.booleans(), st.sampled_from([0, 0, 0, 0.6])), max_size=120))
def test_any_traffic_is_counted_and_never_mixed(events):
    collector, frames, now = Collector(CONFIG), [], 0.0
    for count, (name, spoilt, pause) in enumerate(events, 1):
        now += pause
        frames += collector.expire(now)
        factor = np.nan if spoilt and count % 3 == 0 else 1
        frames += collector.add(alone(name, stamped(name) * factor), now)
        used = sum(frame.present.sum() for frame in frames)
        assert used + collector.held + collector.skipped.total() == count
    for name, observations, present in frames + collector.expire(math.inf):
        assert present.sum() >= 2
        assert np.isnan(observations[~present]).all()
        for slot in np.flatnonzero(present):
            assert np.array_equal(
                observations[slot], stamped((name.user, name.frame, slot, name.stream))
            )
    assert collector.held == 0


@given(
    st.lists(st.lists(st.integers(0, 3), max_size=9), max_size=8), st.randoms(use_true_random=False)
)
def test_loss_duplication_and_order_within_frames_lose_nothing_more(arrivals, rng):
    queues = [
        [n for f, slots in enumerate(arrivals) for n in whole(f, slots, user=user)]
        for user in (0, 1)
    ]
    names = []
    while any(queues):
        names.append(rng.choice([queue for queue in queues if queue]).pop(0))
    collector = Collector(CONFIG)
    frames = feed(collector, names) + collector.expire(math.inf)
    expected = [
        (f, set(slots), max(slots)) for f, slots in enumerate(arrivals) if len(set(slots)) >= 2
    ]
    for user in (0, 1):
        got = [
            (f.id.frame, set(np.flatnonzero(f.present)), f.id.time_ns)
            for f in frames
            if f.id.user == user
        ]
        assert got == expected


@given(st.lists(st.tuples(NAMES, st.integers(1, 4)), max_size=30))
def test_a_run_is_the_same_as_its_slots(runs):
    by_run, by_slot = Collector(CONFIG), Collector(CONFIG)
    for first, length in runs:
        names = [first._replace(slot=slot) for slot in range(first.slot, 4)][:length]
        got = by_run.add(Run(first, first.time_ns, np.array(list(map(stamped, names)))), 0)
        for ours, theirs in zip(got, feed(by_slot, names), strict=True):
            assert ours.id == theirs.id
            assert np.array_equal(ours.observations, theirs.observations, equal_nan=True)
        assert (by_run.held, by_run.skipped) == (by_slot.held, by_slot.skipped)


def test_a_frame_closes_on_a_later_one_or_on_the_timeout():
    collector = Collector(CONFIG, timeout_s=1)
    assert not feed(collector, whole(7, [2, 3])) + collector.expire(0.9)
    assert [frame.id.frame for frame in feed(collector, whole(8, [0, 1, 2]), 0.9)] == [7]
    assert not feed(collector, whole(7, [0]), 0.9) + collector.expire(1.8)
    assert [frame.id.frame for frame in collector.expire(2)] == [8]
    assert not feed(collector, whole(8, [3, 0]), 2)
    assert collector.skipped == {"late": 2, "duplicate": 1}


def test_a_restart_begins_afresh_and_stragglers_do_not_undo_it():
    names = whole(90, [0, 1], stream=1) + whole(0, [0, 1], stream=2) + whole(90, [2], stream=1)
    frames = feed(Collector(CONFIG), names + whole(0, [2, 3], stream=2))
    assert [(f.id.stream, f.id.frame, f.present.sum()) for f in frames] == [(1, 90, 2), (2, 0, 4)]


def test_one_wild_frame_number_does_not_silence_a_user_for_good():
    collector = Collector(CONFIG)
    feed(collector, whole(2**60, [0]))
    frames = [frame for number in range(10) for frame in feed(collector, whole(number), number / 5)]
    assert [frame.id.frame for frame in frames] == list(range(3, 10))


def test_users_over_the_limit_are_refused_until_one_falls_silent():
    collector = Collector(CONFIG)
    assert len(feed(collector, [name for user in range(70) for name in whole(0, user=user)])) == 64
    assert collector.skipped == {"over_user_limit": 24}
    assert len(feed(collector, whole(1, user=69), 10)) == 1


def test_a_silent_chain_is_pointed_out_once(caplog):
    collector = Collector(SystemConfig(4, 2, 4, 1))
    for frame in range(3):
        collector.add(alone(SlotId(frame=frame), np.array([[1, 0]] * 4)), 0)
    assert caplog.text.count("dead_rf_chains = [1]") == 1
