"""The one place that decides which frames a receiver estimates, when, and with how much work."""

import math
import os
import threading
from collections import Counter
from dataclasses import dataclass, field

from ..frames import Frame
from ..util import checks, limits
from .backlog import Backlog
from .shares import Shares

BACKLOG = 1
_LEAD = 3  # frames by which a lossless user may pass another, so that their beams can be matched
# A frame is long if it takes so many times as long as another user's, and at least so long.
_FAR_LONGER, LONG_S = 4.0, 0.03


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(eq=False)
class Job:
    frame: Frame
    gap: int  # 1, and the user's frames that were dropped since its last
    began_at: float
    is_long: bool = False  # it no longer counts as one of the `workers`
    thread: int = field(default_factory=threading.get_native_id)


class Admission:
    """Users are served in the order that their frames came, each one frame at a time.

    Live, a user's newest frame replaces those that wait, once there are `backlog` of them. Unless
    the `workers` are given, a long frame does not count as one of them, and `Shares` limits its
    work. Lossless, nothing is dropped, and the input must wait while there is no room.

    It is not thread-safe.

    Args:
        workers: 0 is one for each core.
        frames: the most that begin; 0 is no limit.
        is_numbered: users share state, so frames get an `order`, and each begins only after
            `has_started` for the last. Lossless, they also keep the order that they came in.

    Attributes:
        pending, dropped: slots. Those that are pending wait, are estimated, or have yet to leave.
    """

    def __init__(
        self,
        lossless: bool = False,
        workers: int = 0,
        backlog: int = BACKLOG,
        frames: int = 0,
        is_numbered: bool = False,
    ) -> None:
        self.is_lossless = checks.flag("lossless", lossless)
        self.workers = checks.whole("workers", workers, 0, limits.MAX_THREADS) or available_cores()
        self.backlog = checks.whole("backlog", backlog, 1, 1024)
        self.limit = checks.whole("frames", frames, 0) or math.inf
        self._is_elastic = not (lossless or workers)
        self._is_numbered, self._is_starting = is_numbered, False
        self._lead = (0 if is_numbered else _LEAD) if lossless else math.inf
        self._waiting = Backlog[Frame](math.inf if lossless else backlog)
        self._active: dict[int, Job] = {}
        self._missed = Counter[int]()  # each user's dropped frames, since one last began
        self._begun = self._leaving = 0
        self.shares = Shares()
        self.pending = self.dropped = self.dropped_frames = 0

    @property
    def has_room(self) -> bool:
        return not self.is_lossless or self._waiting.size < max(self.backlog, 2 * self.workers)

    def wants(self, user: int) -> bool:
        """Whether another frame would replace none. An input may skip one that is not wanted."""
        return self._waiting.fits(user)

    def put(self, frame: Frame) -> None:
        self.pending += frame.slots_used
        for each in self._waiting.put(frame.id.user, frame):
            self.pending -= each.slots_used
            self.drop(frame.id.user, 1, each.slots_used)

    def drop(self, user: int, frames: int, slots: int) -> None:
        """Count frames that will not be estimated."""
        self._missed[user] += frames
        self.dropped_frames += frames
        self.dropped += slots

    def begin(self, now: float) -> Job | None:
        """The next frame, if one may begin. The caller must be a worker that is free."""
        is_blocked = self._is_starting or self._leaving >= 2 * self.workers
        if is_blocked or not self._waiting.size or self._begun >= self.limit:
            return None
        long_s = self._long_s()
        for user in self._waiting.users(self._lead):
            is_long = self.shares.seconds(user) > long_s
            if user in self._active or (is_long and self._long_frames() >= self.workers):
                continue
            order = self._begun if self._is_numbered else None
            allowance = self.shares.allowance(user)
            frame = self._waiting.take(user)._replace(allowance=allowance, order=order)
            self._is_starting = self._is_numbered
            self._begun += 1
            self._active[user] = Job(frame, 1 + self._missed.pop(user, 0), now, is_long)
            return self._active[user]
        return None

    def patience_s(self, user: int) -> float:
        """How long a frame of another user may keep this one's waiting."""
        if self.is_lossless:
            return math.inf
        return _FAR_LONGER * (self.shares.seconds(user) or LONG_S)

    def has_started(self) -> None:
        self._is_starting = False

    def overrun(self, now: float) -> Job | None:
        """A frame that has proved long. A user who waits for the first time is quick."""
        is_new = any(
            user not in self._active and not self.shares.seconds(user)
            for user in self._waiting.users()
        )
        long_s = LONG_S if is_new and self._is_elastic else self._long_s()
        for job in self._active.values() if self._long_frames() < 3 * self.workers else ():
            if not job.is_long and now > job.began_at + long_s:
                job.is_long = True
                return job
        return None

    def served(self, job: Job, seconds: float, work: float) -> None:
        """Its estimate is made, and waits to leave."""
        del self._active[job.frame.id.user]
        self.shares.note(job.frame.id.user, job.gap, seconds, work)
        self._leaving += 1

    def left(self, frame: Frame) -> bool:
        """Say whether frames had to wait for that."""
        self._leaving -= 1
        self.pending -= frame.slots_used
        return self._leaving + 1 >= 2 * self.workers

    def failed(self, job: Job) -> None:
        user, slots = job.frame.id.user, job.frame.slots_used
        del self._active[user]
        self._begun -= 1
        self.pending -= slots
        self.drop(user, 1, slots)

    def _long_s(self) -> float:
        least_s = self.shares.least_seconds() if self._is_elastic else math.inf
        return max(_FAR_LONGER * least_s, LONG_S)

    def _long_frames(self) -> int:
        return sum(job.is_long for job in self._active.values())
