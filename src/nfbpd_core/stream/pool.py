"""Estimating several users' frames in parallel, each user's in order."""

import itertools
import os
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from queue import SimpleQueue
from typing import Any, NamedTuple

from ..estimate import Estimator, Path
from ..frames import Frame, FrameId, Result
from ..methods.base import Method
from ..methods.own import OwnEstimator
from ..model.beam_pattern import main_lobes
from ..util import checks, limits
from .aimer import Aimer
from .factory import Settings
from .shares import Shares

BACKLOG = 4
_LONGEST_GAP = 1000  # frames; a longer one says nothing of the time that has passed
_FAR_LONGER = 4.0  # times a user's own frames; such a frame does not keep that user waiting
_LOBES_EVERY = 8  # frames; they are only for displays
_THREADS_A_CORE = 4  # at most


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class _Tracker:
    estimator: Estimator
    last: FrameId
    own_combiners: int = 0  # frames that have had one
    lobes: tuple[Path, ...] = ()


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
                tracker = _Tracker(self._new_estimator(frame.id.user), frame.id)
            self._by_user[frame.id.user] = tracker
            if len(self._by_user) > limits.MAX_USERS:
                self._by_user.popitem(last=False)
        skipped, tracker.last = frame.id.frame - tracker.last.frame - 1, frame.id
        if isinstance(tracker.estimator, Method):
            tracker.estimator.skip(skipped if 0 < skipped < _LONGEST_GAP else 0)
            tracker.estimator.allow(frame.allowance)
            tracker.estimator.reserve()
        return tracker.estimator

    def _new_estimator(self, user: int) -> Estimator:
        estimator = self._build()
        if isinstance(estimator, OwnEstimator) or (
            isinstance(estimator, Method) and estimator.others
        ):
            return estimator.for_user(user)
        return estimator

    def estimate(self, frame: Frame, reserved: Estimator | None = None) -> Result:
        """Different users may be in here at once."""
        estimator = reserved or self.reserve(frame)
        own = {} if frame.combiner is None else {"combiner": frame.combiner}
        estimate = estimator.estimate(frame.observations, frame.present, **own)
        if self.aimer and isinstance(estimator, Method):
            self.aimer.note(frame.id.user, estimator.uncertainty())
        if len(estimate.paths) > (most := self.settings.max_paths or limits.LISTED_PATHS):
            estimate = replace(estimate, paths=estimate.paths[:most])
        if own and isinstance(estimator, Method) and (lobes := self._lobes(frame, estimator)):
            estimate = replace(estimate, aimed_at=lobes)
        return Result(frame.id, estimate)

    def _lobes(self, frame: Frame, estimator: Method) -> tuple[Path, ...]:
        if not (tracker := self._by_user.get(frame.id.user)) or frame.combiner is None:
            return ()
        if tracker.own_combiners % _LOBES_EVERY == 0:
            tracker.lobes = main_lobes(estimator.config, frame.combiner)
        tracker.own_combiners += 1
        return tracker.lobes


class _Job(NamedTuple):
    frame: Frame
    gap: int  # frames since its user's last one, if that user is behind; else 1


_Jobs = SimpleQueue[_Job | None]  # of one thread; None ends it


class Pool:
    """Worker threads behind bounded queues.

    Live, a user of whom more than `backlog` frames wait is *behind*: only the newest is kept, until
    one is served before the next has come. Lossless, nothing is dropped and the caller holds back
    while `has_room` is false. `trackers` may be replaced at any time. With `in_order`, all users'
    frames begin and leave in the order that they came.

    A live pool with no given number of `workers` has one for each core. But a frame that takes far
    longer than a user's own does not count for that user: another thread serves it, and the
    operating system shares the cores out. Users who are known for such frames leave one core to
    the others, and `Shares` limits their work.
    """

    def __init__(
        self, lossless: bool, workers: int = 0, backlog: int = BACKLOG, in_order: bool = False
    ) -> None:
        self._in_order, self._begun, self._is_starting = in_order, deque[Frame](), False
        self._early: dict[int, tuple[Frame, Result, Settings]] = {}
        self.is_lossless = checks.flag("lossless", lossless)
        self._size = checks.whole("workers", workers, 0, limits.MAX_THREADS) or available_cores()
        is_elastic = not (lossless or workers or in_order)
        self._most_threads = self._size * (_THREADS_A_CORE if is_elastic else 1)
        self._backlog = checks.whole("backlog", backlog, 1, 1024)
        self.trackers: Trackers | None = None
        self._waiting: dict[int, deque[tuple[int, Frame]]] = {}
        self._arrivals, self._shares = itertools.count(), Shares()
        self._active: dict[int, float] = {}  # when each of these users' frames began
        self._behind: dict[int, bool] = {}  # whether a newer frame came since one was last served
        self._served: dict[int, FrameId] = {}  # last, of the users who are behind
        self._done: deque[tuple[Frame, Result, Settings]] = deque()
        self._lock = threading.Condition(threading.Lock())  # notified of results
        self._threads: list[threading.Thread] = []
        # The thread that finished last is used first, as its data is still in a core's cache.
        self._idle: list[_Jobs] = []
        self._running = False
        self._error: Exception | None = None
        self.held = self.dropped = self.dropped_frames = 0  # the first two count slots
        self.busy_s = 0.0

    @property
    def has_room(self) -> bool:
        if not self.is_lossless:
            return True
        with self._lock:
            return sum(map(len, self._waiting.values())) < max(self._backlog, 2 * self._size)

    @property
    def held_back(self) -> list[dict[str, Any]]:
        with self._lock:
            return self._shares.held_back()

    def start(self) -> None:
        self._running, self._error = True, None

    def stop(self) -> None:
        with self._lock:
            self._running = False
            while self._idle:
                self._idle.pop().put(None)
        while self._threads:
            self._threads.pop().join()

    def submit(self, frame: Frame) -> None:
        """It begins at the next `take`, at the earliest."""
        with self._lock:
            user = frame.id.user
            queue = self._waiting.setdefault(user, deque())
            self.held += frame.slots_used
            if not self.is_lossless and len(queue) >= (
                1 if user in self._behind else self._backlog
            ):
                turn, self._behind[user] = queue[0][0], True  # the user keeps its turn
                while queue:
                    self._drop(queue.pop()[1])
                queue.append((turn, frame))
            else:
                queue.append((next(self._arrivals), frame))

    def refuses(self, user: int) -> bool:
        """Whether the user is behind and has a frame waiting. The next had better wait upstream."""
        if user not in self._behind:
            return False
        with self._lock:
            if refused := user in self._behind and user in self._waiting:
                self._behind[user] = True
        return refused

    def wake(self) -> None:
        """Make `take` look at its `unless` again."""
        with self._lock:
            self._lock.notify()

    def take(
        self, limit: int, timeout_s: float, unless: Callable[[], bool] = bool
    ) -> list[tuple[Frame, Result, Settings]]:
        """Finished frames, waiting a while for the first. A worker's exception surfaces here."""
        with self._lock:
            self._dispatch()
            self._lock.wait_for(lambda: self._done or self._error or unless(), timeout_s)
            if self._error:
                raise self._error
            taken = [self._done.popleft() for _ in range(min(limit, len(self._done)))]
            self.held -= sum(frame.slots_used for frame, *_ in taken)
            self._dispatch()
        return taken

    def _dispatch(self) -> None:
        """Begin every frame that may begin."""
        while self._waiting and self._running and (user := self._choose()) is not None:
            if not self._idle:
                self._idle.append(jobs := _Jobs())
                self._threads.append(threading.Thread(target=self._serve, args=[jobs], daemon=True))
                self._threads[-1].start()
            self._idle.pop().put(self._begin(user))

    def _choose(self) -> int | None:
        """The user with the oldest frame that may begin."""
        is_full = len(self._done) + len(self._early) >= 2 * self._size
        if is_full or self._is_starting or len(self._active) >= self._most_threads:
            return None
        now, seconds, in_the_way = time.perf_counter(), self._shares.seconds, 0.0
        if len(self._active) >= self._size:
            lengths = [max(now - began, seconds(user)) for user, began in self._active.items()]
            in_the_way = sorted(lengths)[self._size - 1]
        users = sorted(self._waiting, key=lambda user: self._waiting[user][0][0])
        long = self._shares.long_users(_FAR_LONGER) if self._most_threads > self._size else set()
        is_core_left = len(long & self._active.keys()) < max(self._size - 1, 1)
        for user in users[: 1 if self._in_order else None]:
            is_blocked = user in self._active or 0 < in_the_way < _FAR_LONGER * seconds(user)
            if not is_blocked and (is_core_left or user not in long):
                return user
        return None

    def _begin(self, user: int) -> _Job:
        frame = self._waiting[user].popleft()[1]
        if not self._waiting[user]:
            del self._waiting[user]
        last, gap = self._served.pop(user, frame.id), 1
        if user in self._behind and last.stream == frame.id.stream:
            gap = min(max(frame.id.frame - last.frame, 1), _LONGEST_GAP)
        if self._behind.pop(user, False):
            self._behind[user], self._served[user] = False, frame.id
        frame.allowance, self._active[user] = self._shares.allowance(user), time.perf_counter()
        self._begun.append(frame)
        self._is_starting = self._in_order
        return _Job(frame, gap)

    def _serve(self, jobs: _Jobs) -> None:
        while job := jobs.get():
            self._estimate(job, jobs)

    def _estimate(self, job: _Job, jobs: _Jobs) -> None:
        (frame, gap), trackers = job, self.trackers
        try:
            assert trackers is not None
            estimator = self._reserve(trackers, frame)
            done = frame, trackers.estimate(frame, estimator), trackers.settings
            work = estimator.work if isinstance(estimator, Method) else 0.0
        except Exception as error:  # the frame is given up, so the pool can be started again
            with self._lock:
                self._begun = deque(each for each in self._begun if each is not frame)
                self._drop(frame)
                self._error = error
                self._release(frame, jobs)
            return
        with self._lock:
            seconds = time.perf_counter() - self._active[frame.id.user]
            self._shares.note(frame.id.user, gap, seconds, work)
            self.busy_s, self._early[id(frame)] = self.busy_s + seconds, done
            self._release(frame, jobs)

    def _reserve(self, trackers: Trackers, frame: Frame) -> Estimator:
        try:
            return trackers.reserve(frame)
        finally:
            if self._in_order:
                with self._lock:
                    self._is_starting = False
                    self._dispatch()

    def _release(self, frame: Frame, jobs: _Jobs) -> None:
        """Free the frame's user and its thread, and pass on the results whose turn it is."""
        del self._active[frame.id.user]
        waiting = deque[Frame]()
        for each in self._begun:
            if id(each) in self._early and not (self._in_order and waiting):
                self._done.append(self._early.pop(id(each)))
            else:
                waiting.append(each)
        self._begun = waiting
        if self._running:
            self._idle.append(jobs)
        else:
            jobs.put(None)
        self._dispatch()
        self._lock.notify()

    def _drop(self, frame: Frame) -> None:
        self.held -= frame.slots_used
        self.dropped += frame.slots_used
        self.dropped_frames += 1
