"""Estimating several users' frames in parallel, each user's in order."""

import contextlib
import itertools
import os
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..estimate import Estimator
from ..frames import Frame, FrameId, Result
from ..methods.base import Method
from ..util import checks, limits
from .aimer import Aimer
from .factory import Settings

BACKLOG = 4
_LONGEST_GAP = 1000  # frames; a longer one says nothing of the time that has passed


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class _Tracker:
    estimator: Estimator
    last: FrameId


class Trackers:
    """One estimator per user, begun afresh when that user's sender restarts.

    The `aimer` is told each user's uncertainty after each frame.
    """

    def __init__(
        self, build: Callable[[], Estimator], settings: Settings, aimer: Aimer | None = None
    ) -> None:
        self._build, self.settings, self.aimer = build, settings, aimer
        self._by_user: OrderedDict[int, _Tracker] = OrderedDict()
        self._lock = threading.Lock()

    def reserve(self, frame: Frame) -> Estimator:
        """The frame's estimator. What users share follows the order of these calls."""
        with self._lock:
            tracker = self._by_user.pop(frame.id.user, None)
            if tracker is None or tracker.last.stream != frame.id.stream:
                tracker = _Tracker(self._build(), frame.id)
            self._by_user[frame.id.user] = tracker
            if len(self._by_user) > limits.MAX_USERS:
                self._by_user.popitem(last=False)
        skipped, tracker.last = frame.id.frame - tracker.last.frame - 1, frame.id
        if isinstance(tracker.estimator, Method):
            tracker.estimator.skip(skipped if 0 < skipped < _LONGEST_GAP else 0)
            tracker.estimator.reserve()
        return tracker.estimator

    def estimate(self, frame: Frame, reserved: Estimator | None = None) -> Result:
        """Different users may be in here at once."""
        estimator = reserved or self.reserve(frame)
        own = {} if frame.combiner is None else {"combiner": frame.combiner}
        estimate = estimator.estimate(frame.observations, frame.present, **own)
        if self.aimer and isinstance(estimator, Method):
            self.aimer.note(frame.id.user, estimator.uncertainty())
        if len(estimate.paths) > (most := self.settings.max_paths or limits.LISTED_PATHS):
            estimate = replace(estimate, paths=estimate.paths[:most])
        return Result(frame.id, estimate)


class Pool:
    """Worker threads behind bounded queues.

    Live, a user of whom more than `backlog` frames wait is *behind*: only the newest is kept, until
    one is served before the next has come. Lossless, nothing is dropped and the caller holds back
    while `has_room` is false. `trackers` may be replaced at any time. With `in_order`, all users'
    frames begin and leave in the order that they came.
    """

    def __init__(
        self, lossless: bool, workers: int = 0, backlog: int = BACKLOG, in_order: bool = False
    ) -> None:
        self._in_order, self._begun = in_order, deque[Frame]()
        self._starting = threading.Lock() if in_order else contextlib.nullcontext()
        self._early: dict[int, tuple[Frame, Result, Settings]] = {}
        self._lossless = checks.flag("lossless", lossless)
        self._size = checks.whole("workers", workers, 0, limits.MAX_THREADS) or available_cores()
        self._backlog = checks.whole("backlog", backlog, 1, 1024)
        self.trackers: Trackers | None = None
        self._waiting: dict[int, deque[tuple[int, Frame]]] = {}
        self._arrivals = itertools.count()
        self._active: set[int] = set()
        self._behind: dict[int, bool] = {}  # whether a newer frame came since one was last served
        self._done: deque[tuple[Frame, Result, Settings]] = deque()
        lock = threading.Lock()
        self._work, self._results = threading.Condition(lock), threading.Condition(lock)
        self._threads: list[threading.Thread] = []
        self._running = False
        self._error: Exception | None = None
        self.held = self.dropped = self.dropped_frames = 0  # the first two count slots
        self.busy_s = 0.0

    @property
    def has_room(self) -> bool:
        if not self._lossless:
            return True
        with self._work:
            return sum(map(len, self._waiting.values())) < max(self._backlog, 2 * self._size)

    def start(self) -> None:
        self._running, self._error = True, None

    def stop(self) -> None:
        with self._work:
            self._running = False
            self._work.notify_all()
        while self._threads:
            self._threads.pop().join()

    def submit(self, frame: Frame) -> None:
        with self._work:
            user = frame.id.user
            queue = self._waiting.setdefault(user, deque())
            self.held += frame.slots_used
            if not self._lossless and len(queue) >= (1 if user in self._behind else self._backlog):
                turn, self._behind[user] = queue[0][0], True  # the user keeps its turn
                while queue:
                    self._drop(queue.pop()[1])
                queue.append((turn, frame))
            else:
                queue.append((next(self._arrivals), frame))
            self._work.notify()

    def refuses(self, user: int) -> bool:
        """Whether the user is behind and has a frame waiting. The next had better wait upstream."""
        with self._work:
            if refused := user in self._behind and user in self._waiting:
                self._behind[user] = True
        return refused

    def wake(self) -> None:
        """Make `take` look at its `unless` again."""
        with self._results:
            self._results.notify()

    def take(
        self, limit: int, timeout_s: float, unless: Callable[[], bool] = bool
    ) -> list[tuple[Frame, Result, Settings]]:
        """Finished frames, waiting a while for the first. A worker's exception surfaces here."""
        with self._results:
            # Threads come with the users, so that one user's data stays in one core's cache.
            if len(self._threads) < min(self._size, len(self._active | self._waiting.keys())):
                self._threads.append(threading.Thread(target=self._serve, daemon=True))
                self._threads[-1].start()
            self._results.wait_for(lambda: self._done or self._error or unless(), timeout_s)
            if self._error:
                raise self._error
            was_full = len(self._done) + len(self._early) >= 2 * self._size
            taken = [self._done.popleft() for _ in range(min(limit, len(self._done)))]
            self.held -= sum(frame.slots_used for frame, *_ in taken)
            if was_full:
                self._work.notify_all()
        return taken

    def _next(self) -> Frame | None:
        """The oldest frame of a user who is not being served; None once stopped."""
        with self._work:
            while self._running:
                users = [user for _, user in sorted((q[0][0], u) for u, q in self._waiting.items())]
                free = [
                    user
                    for user in users[: 1 if self._in_order else None]
                    if user not in self._active
                ]
                if free and len(self._done) + len(self._early) < 2 * self._size:
                    user = free[0]
                    frame = self._waiting[user].popleft()[1]
                    if not self._waiting[user]:
                        del self._waiting[user]
                    if self._behind.pop(user, False):
                        self._behind[user] = False
                    self._active.add(user)
                    self._begun.append(frame)
                    return frame
                self._work.wait()
        return None

    def _serve(self) -> None:
        while True:
            try:
                with self._starting:
                    if not (frame := self._next()):
                        return
                    assert self.trackers is not None
                    trackers, began = self.trackers, time.perf_counter()
                    estimator = trackers.reserve(frame)
                done = frame, trackers.estimate(frame, estimator), trackers.settings
            except Exception as error:
                assert frame
                self._fail(frame, error)
                continue
            with self._results:
                self.busy_s += time.perf_counter() - began
                self._early[id(frame)] = done
                self._release(frame)

    def _fail(self, frame: Frame, error: Exception) -> None:
        """Give the frame up, so that the pool is whole when it is started again."""
        with self._results:
            self._begun = deque(each for each in self._begun if each is not frame)
            self._drop(frame)
            self._error = error
            self._release(frame)

    def _release(self, frame: Frame) -> None:
        """Free the frame's user, and pass on the results whose turn it is."""
        self._active.remove(frame.id.user)
        waiting = deque[Frame]()
        for each in self._begun:
            if id(each) in self._early and not (self._in_order and waiting):
                self._done.append(self._early.pop(id(each)))
            else:
                waiting.append(each)
        self._begun = waiting
        self._results.notify()
        if len(self._waiting) > 1 or self._in_order:
            self._work.notify()

    def _drop(self, frame: Frame) -> None:
        self.held -= frame.slots_used
        self.dropped += frame.slots_used
        self.dropped_frames += 1
