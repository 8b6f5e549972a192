"""The receiver's threads, with estimators that the tests control."""

import contextlib
import threading
import time

import numpy as np
import pytest
from helpers import MOVING, SMALL, change, frames

from nfbpd_cli.playback import estimated
from nfbpd_core import Estimate, Recording, make_estimator
from nfbpd_core.files.recording import Recorder
from nfbpd_core.frames import Frame, FrameId, Run, SlotId
from nfbpd_core.methods.calibration.estimator import Calibrating
from nfbpd_core.model.combiner_set import CombinerSet
from nfbpd_core.stream import admission as admission_module
from nfbpd_core.stream.admission import Admission
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.receiver import Ends, Receiver
from nfbpd_core.stream.trackers import Trackers

ONES = np.ones(SMALL.frame_shape, np.complex64)


@contextlib.contextmanager
def running(build, admission, config=SMALL, **ends):
    receiver = Receiver(config, CombinerSet(config), admission, 0.5, 0.5)
    receiver.use(Trackers(build, Settings()))
    receiver.start(Ends(**ends))
    try:
        yield receiver
    finally:
        receiver.stop()


def send(receiver, user, frame, values=ONES, stream=0):
    receiver.add([Run(SlotId(user, frame, stream=stream), 0, values.astype(np.complex64))])


def take(receiver, count):
    results, deadline = [], time.monotonic() + 120
    while len(results) < count:
        assert time.monotonic() < deadline and not receiver.error
        results += receiver.take(1, 0.05)
    return results


class Counting:
    """Numbers its calls, and meets the others at a barrier on the first."""

    def __init__(self, barrier):
        self.barrier, self.calls = barrier, 0

    def estimate(self, observations, present):
        if not self.calls:
            self.barrier.wait(60)
        self.calls += 1
        return Estimate(observations, slots_used=self.calls)


def test_users_run_in_parallel_each_in_order_with_a_state_that_a_restart_forgets():
    barrier = threading.Barrier(2)
    with running(lambda: Counting(barrier), Admission(lossless=True, workers=2)) as receiver:
        for frame, user in np.ndindex(20, 2):
            send(receiver, user, frame, stream=frame // 10)
        results = take(receiver, 40)
    for user in (0, 1):
        own = [(r.id.frame, r.estimate.slots_used) for r in results if r.id.user == user]
        assert own == [(frame, frame % 10 + 1) for frame in range(20)]


def test_a_tracker_is_told_of_the_frames_that_it_missed():
    estimator, gaps = make_estimator("ls", SMALL), []
    estimator.skip = gaps.append
    trackers = Trackers(lambda: estimator, Settings())
    for frame in (5, 6, 10, 2**40):
        trackers.reserve(Frame(FrameId(0, frame), None, None))
    assert gaps == [0, 0, 3, 0]


def test_a_live_frame_gets_its_users_limit_on_the_work():
    estimator, limits, admission = make_estimator("ls", SMALL), [], Admission()
    estimator.allow = limits.append
    admission.shares.allowance = {0: None, 1: 2.5}.get
    with running(lambda: estimator, admission) as receiver:
        for user in (0, 1):
            send(receiver, user, 0)
            take(receiver, 1)
    assert limits == [None, 2.5]


class Failing:
    def estimate(self, observations, present):
        raise ValueError("no estimate")


def test_a_failure_ends_the_workers_and_its_frame_is_counted():
    with running(Failing, Admission()) as receiver:
        send(receiver, 0, 0)
        while receiver.is_running:
            time.sleep(0.01)
    assert str(receiver.error) == "no estimate"
    assert [receiver.counters()[key] for key in ("received", "dropped", "pending")] == [8, 8, 0]


class Gated:
    """A frame of twos says that it has begun, and lasts until the gate opens."""

    def __init__(self, begun, gate):
        self._begun, self._gate = begun, gate

    def estimate(self, observations, present):
        if observations.flat[0] == 2:
            self._begun.release()
            self._gate.wait()
        return Estimate(observations)


@pytest.mark.parametrize("workers", [0, 2])
def test_endless_frames_on_every_core_stop_others_only_if_the_workers_are_given(
    workers, monkeypatch
):
    monkeypatch.setattr(admission_module, "available_cores", lambda: 2)
    begun, gate = threading.Semaphore(0), threading.Event()
    with running(lambda: Gated(begun, gate), Admission(workers=workers)) as receiver:
        try:
            for user in (1, 2):
                send(receiver, user, 0, 2 * ONES)
                assert begun.acquire(timeout=60)
            for frame in range(3):
                send(receiver, 0, frame)
                assert not receiver.take(1, 0.1) if workers else take(receiver, 1)[0].id.user == 0
        finally:
            gate.set()


def test_a_frame_that_waited_for_its_users_long_one_begins_though_no_other_comes():
    begun, gate = threading.Semaphore(0), threading.Event()
    with running(lambda: Gated(begun, gate), Admission()) as receiver:
        send(receiver, 0, 0)
        take(receiver, 1)
        send(receiver, 0, 1, 2 * ONES)
        assert begun.acquire(timeout=60)
        send(receiver, 0, 2)
        while not receiver.admission._long_frames():
            time.sleep(0.01)
        time.sleep(0.1)  # for the new worker to find nothing to do
        gate.set()
        assert [each.id.frame for each in take(receiver, 2)] == [1, 2]


def test_a_rich_user_who_falls_behind_gets_less_work_and_says_so():
    """Of every twenty frames, all of the sparse user's are served and one of the rich user's."""
    config = change(SMALL, num_antennas=256, num_subcarriers=128, num_slots=32)
    sparse, rich = (frames(config, 1, model=change(MOVING, rays=n), snr_db=25)[0] for n in (1, 30))
    made, works = [], []
    first = make_estimator("bpd-refined", config)
    with running(lambda: made.append(first.clone()) or made[-1], Admission(), config) as receiver:
        send(receiver, 0, 0, sparse.observations)
        take(receiver, 1)
        for turn in range(1, 5):
            receiver.add(Run(SlotId(1, 20 * turn + n), 0, rich.observations) for n in range(20))
            take(receiver, 1)
            works.append(made[1].work)
    (held,) = receiver.counters()["held_back"]
    assert held["user"] == 1
    assert works[-1] < works[0] / 2 and held["max_work"] < works[0] / 2


def test_a_long_measurement_of_the_calibration_holds_up_no_other_user(tmp_path, monkeypatch):
    config = change(SMALL, self_calibrate=True)
    trials = frames(config, 24, users=2, model=MOVING, snr_db=20)
    begun, gate, plain = threading.Event(), threading.Event(), Calibrating._estimate

    def first_is_long(self, frame):
        if not begun.is_set():
            begun.set()
            gate.wait()
        return plain(self, frame)

    build = Settings().build(config, None).clone
    monkeypatch.setattr(Calibrating, "_estimate", first_is_long)
    recorder = Recorder(tmp_path / "slots", "slots", config, CombinerSet(config).first.weights)
    with running(build, Admission(is_numbered=True), config, recorder=recorder) as receiver:
        try:
            send(receiver, 0, 0, trials[0].observations)
            assert begun.wait(60)
            results = []
            for frame, trial in enumerate(trials[1:12:2]):
                send(receiver, 1, frame, trial.observations)
                results += take(receiver, 1)
        finally:
            gate.set()
        results += take(receiver, 1)
        for index, trial in enumerate(trials[12:], 12):
            send(receiver, trial.user, index // 2, trial.observations)
            results += take(receiver, 1)
    assert [each.id.user for each in results[:7]] == [1] * 6 + [0]
    kept = list(Recording(tmp_path / "slots").frames())
    again = estimated(config, None, kept, [{}] * len(kept))
    for live, (_, replayed) in zip(results, again, strict=True):
        assert live.id == replayed.id
        assert np.array_equal(live.estimate.channel, replayed.estimate.channel)
