"""The receiver: slots in, and an estimate out for each frame that it has time for."""

import gc
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..config import SystemConfig
from ..estimate import Estimate, Estimator, conditions
from ..files.recording import Recorder
from ..frames import Frame, Result, Run
from ..methods.base import Method
from ..model.combiner_set import CombinerSet
from .admission import Admission, Job
from .aimer import Aimer
from .collector import Collector
from .config_mismatch import FitWatch
from .sockets import WAIT_S
from .status import SKIPS
from .trackers import Trackers
from .workers import Tasks, Workers


class Input(Protocol):
    @property
    def has_ended(self) -> bool: ...

    def read(self, wait: bool) -> list[Run]:
        """What has come. With `wait`, and if nothing has, it returns after a moment."""


@dataclass(frozen=True)
class Ends:
    """What a receiver is connected to while it runs.

    Attributes:
        input: which the workers read. Without one, slots come by `add`.
        send: takes an estimate, or returns False after a moment if it has no room. Without it,
            estimates leave by `take`.
        listeners: each is given every estimate once, in the order that they leave.
        recorder: of the slots, in that order too.
        aimer: is told each user's uncertainty after each frame.
    """

    input: Input | None = None
    send: Callable[[Result], bool] | None = None
    listeners: Sequence[Callable[[Result], None]] = ()
    recorder: Recorder | None = None
    aimer: Aimer | None = None


class Receiver:
    """It may be stopped and started again, and keeps what it holds meanwhile."""

    def __init__(
        self,
        config: SystemConfig,
        combiners: CombinerSet,
        admission: Admission,
        min_share: float,
        timeout_s: float,
    ) -> None:
        self.config, self.admission, self._ends = config, admission, Ends()
        self.trackers: Trackers | None = None
        self._is_open = False  # its input may bring more
        self._collector = Collector(config, min_share, timeout_s, combiners)
        self._workers = Workers(admission)
        self._changed = self._workers.changed
        self._watch = FitWatch(config, combiners.first.weights)
        self._done: deque[tuple[Frame, Result]] = deque()
        self._delivering = threading.Condition(threading.Lock())  # guards that, and the outputs
        self._iq: dict[int, dict[str, float]] = {}  # the newest that came with each user's slots
        self._clock_s, self._listening_since = 0.0, time.monotonic()
        self._last, self._busy_s = Estimate(np.empty(0)), 0.0
        names = "received", "used", "estimates", "partial_estimates", "poor_fits"
        self._counts = dict.fromkeys(names, 0)

    def use(self, trackers: Trackers) -> None:
        """Before the start, and again at any time."""
        self.trackers = trackers

    def start(self, ends: Ends) -> None:
        self._ends, self._is_open = ends, ends.input is not None
        gc.freeze()  # or a collection of all that Numba has loaded would stall several frames
        if ends.recorder:
            ends.recorder.open()
        if ends.aimer:
            ends.aimer.start()
        self._workers.start(Tasks(self._serve, self._read if ends.input else None, self._retry))

    def stop(self) -> None:
        self._workers.stop()
        if self._ends.aimer:
            self._ends.aimer.stop()
        gc.unfreeze()
        if self._ends.recorder:
            self._ends.recorder.close()
        self._watch.finish()

    @property
    def is_running(self) -> bool:
        return self._workers.is_running

    @property
    def error(self) -> Exception | None:
        return self._workers.error or (self._ends.aimer.error if self._ends.aimer else None)

    @property
    def is_finished(self) -> bool:
        """It has given out as many estimates as it may."""
        return self._counts["estimates"] >= self.admission.limit

    @property
    def is_busy(self) -> bool:
        """Whether slots are on their way through, or its input may bring more."""
        with self._changed:
            return self._is_open or bool(self._collector.held or self.admission.pending)

    def add(self, runs: Iterable[Run]) -> None:
        """Take in slots while the admission has room. With none, it lets open frames time out."""
        with self._changed:
            now = time.monotonic()
            # The sender is timed only while we listen, so not over a long pause between calls.
            self._clock_s += min(max(now - self._listening_since, 0), 2 * WAIT_S)
            frames = []
            for run in runs:
                self._counts["received"] += len(run.values)
                frames += self._collector.add(run, self._clock_s)
                if run.iq:
                    self._iq[run.first.user] = run.iq
            for frame in frames + self._collector.expire(self._clock_s):
                self.admission.put(frame)
                self._changed.notify()
            self._listening_since = now if self.admission.has_room else float("inf")

    def wants_any(self) -> bool:
        """Whether a frame of all the config's users would be of use."""
        return any(map(self.admission.wants, range(self.config.num_users)))

    def skip(self, frames: int) -> None:
        """Count so many frames of each of those users, which an input has passed over."""
        slots = frames * self.config.num_slots
        with self._changed:
            for user in range(self.config.num_users):
                self._counts["received"] += slots
                self.admission.drop(user, frames, slots)

    def take(self, limit: int, timeout_s: float) -> list[Result]:
        """Estimates that are ready, waiting a while for the first. With `send`, it only waits."""
        if self._ends.send:
            time.sleep(timeout_s)
            return []
        with self._delivering:
            self._delivering.wait_for(lambda: self._done, timeout_s)
            return [self._leave() for _ in range(min(limit, len(self._done)))]

    def counters(self) -> dict[str, Any]:
        """Its share of those in `status.account`."""
        admission, skipped = self.admission, self._collector.skipped
        with self._changed:
            return self._counts | {
                **{reason: skipped[reason] for reason in SKIPS},
                "dropped": admission.dropped,
                "dropped_frames": admission.dropped_frames,
                "pending": self._collector.held + admission.pending,
                "snr_db": self._last.snr_db,
                "conditions": conditions(self._last),
                "held_back": admission.shares.held_back(),
                "busy_s": self._busy_s,
            }

    def _read(self, wait: bool) -> None:
        assert self._ends.input
        self.add(self._ends.input.read(wait))
        self._is_open = not self._ends.input.has_ended

    def _serve(self, job: Job) -> None:
        frame, trackers, ends = job.frame, self.trackers, self._ends
        try:
            assert trackers
            frame, estimator = self._reserve(trackers, frame)
            began = time.thread_time()
            result = trackers.estimate(frame, estimator)
            seconds, work = time.thread_time() - began, 0.0
            if isinstance(estimator, Method):
                work = estimator.work
                if ends.aimer:
                    ends.aimer.note(frame.id.user, estimator.uncertainty())
            if iq := self._iq.get(frame.id.user):
                result = Result(result.id, replace(result.estimate, iq=iq))
        except Exception:
            with self._changed:
                self.admission.failed(job)
            raise
        with self._delivering:
            with self._changed:
                self.admission.served(job, seconds, work)
                self._busy_s += seconds
            self._done.append((frame, result))
            if ends.recorder:
                ends.recorder.write_frame(frame, settings=vars(trackers.settings))
            for listener in ends.listeners:
                listener(result)
            self._send()

    def _reserve(self, trackers: Trackers, frame: Frame) -> tuple[Frame, Estimator]:
        if frame.order is None:
            return trackers.reserve(frame)
        try:
            return trackers.reserve(frame, self.admission.patience_s(frame.id.user))
        finally:
            with self._changed:
                self.admission.has_started()
                self._changed.notify()

    def _send(self) -> None:
        if not (send := self._ends.send):
            self._delivering.notify()
            return
        while self._done and send(self._done[0][1]):
            self._leave()

    def _retry(self) -> None:
        if self._done and self._ends.send and self._delivering.acquire(blocking=False):
            try:
                self._send()
            finally:
                self._delivering.release()

    def _leave(self) -> Result:
        frame, result = self._done.popleft()
        self._watch.note(frame, result.estimate.poor_fit)
        with self._changed:
            self._counts["used"] += frame.slots_used
            self._counts["estimates"] += 1
            self._counts["partial_estimates"] += frame.slots_used < self.config.num_slots
            self._counts["poor_fits"] += result.estimate.poor_fit
            self._last = result.estimate
            if self.admission.left(frame):
                self._changed.notify_all()
        return result
