"""Gathering slots into frames, whatever the network did to them."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..config import SystemConfig
from ..frames import Frame, FrameId, Run, SlotId, usable_slots
from ..model.combiner import observing_slots
from ..model.combiner_set import Combiner, CombinerSet
from ..util import checks, limits
from ..util.copying import copy_into
from .config_mismatch import silent_chains
from .notices import Notices

MIN_SHARE, TIMEOUT_S = 0.5, 0.5
_FORGET_S = 5.0  # a user this silent gives way to a new one, when there is no room


@dataclass
class _User:
    stream: int
    frame: int  # the open frame, or the last closed one
    heard_at: float
    arrived: int = 0  # a bit for each slot of that frame that has come
    runs: list[Run] = field(default_factory=list)  # of that frame, while it is open
    retired: deque[int] = field(default_factory=lambda: deque(maxlen=8))  # earlier streams
    late_run: int = 0
    checksum: int = 0  # of the open frame's combiner, as its first slot gave it
    combiner: Combiner | None = None


class Collector:
    """Keeps one open frame per user.

    A frame closes when it is full, when a later frame or a new stream starts, or when it has heard
    nothing for `timeout_s`. Every slot ends up in a frame that is handed out, in `held`, or in
    `skipped` under one of: duplicate, late, not_finite, too_few, over_user_limit,
    unknown_combiner.
    """

    def __init__(
        self,
        config: SystemConfig,
        min_share: float = MIN_SHARE,
        timeout_s: float = TIMEOUT_S,
        combiners: CombinerSet | None = None,
    ) -> None:
        """Only the slots whose combiner sees anything make up a share."""
        self._config, self._combiners = config, combiners or CombinerSet(config)
        observing = observing_slots(config, self._combiners.first.weights)
        self._observing = None if observing.all() else observing
        self._all_slots = (1 << config.num_slots) - 1
        share = checks.number("min_share", min_share, 0, 1)
        self._min_slots = max(math.ceil(share * observing.sum() - 1e-9), 1)
        self._timeout_s = checks.positive("timeout_s", timeout_s)
        self._users: dict[int, _User] = {}
        self._notices = Notices()
        self.skipped: Counter[str] = Counter()
        self.held = 0
        usable_slots(config, np.zeros(config.frame_shape, np.complex64))  # compiles its kernel

    def add(self, run: Run, now: float) -> list[Frame]:
        """Return the frames that this closes. A whole frame's values are kept, and not copied."""
        name, count, closed = run.first, len(run.values), []
        user, slots = self._users.get(name.user), (1 << count) - 1 << name.slot
        if user is None:
            if not self._find_room(now):
                return self._skip(
                    "over_user_limit", f"over {limits.MAX_USERS} users at once", count
                )
            user = self._users[name.user] = _User(name.stream, name.frame, now)
            self._open(user, name)
        elif self._is_later(user, name):
            closed = self._close(name.user)
            self._open(user, name)
        elif count > 1 and not self._goes_on(user, name, slots):
            return [frame for each in _split(run) for frame in self.add(each, now)]
        elif (name.stream, name.frame) != (user.stream, user.frame):
            if not self._has_restarted(user, now):
                return self._skip("late")
            closed = self._close(name.user)
            self._open(user, name)
        elif user.arrived & slots:
            return self._skip("duplicate")
        elif not user.runs:
            return self._skip("late")
        elif name.combiner != user.checksum and self._differs(user, name):
            return self._skip("unknown_combiner", "the slots of one frame name different combiners")
        return closed + self._store(user, run, slots, now)

    def expire(self, now: float) -> list[Frame]:
        """Close the frames that have waited too long; `math.inf` closes all."""
        users = self._users.items() if self.held else ()
        overdue = [key for key, user in users if now > user.heard_at + self._timeout_s]
        return [frame for key in overdue for frame in self._close(key)]

    def _store(self, user: _User, run: Run, slots: int, now: float) -> list[Frame]:
        user.runs.append(run)
        user.arrived, user.heard_at, user.late_run = user.arrived | slots, now, 0
        self.held += len(run.values)
        return self._close(run.first.user) if user.arrived == self._all_slots else []

    def _is_later(self, user: _User, name: SlotId) -> bool:
        if name.stream == user.stream:
            return name.frame > user.frame
        return name.stream not in user.retired

    def _goes_on(self, user: _User, name: SlotId, slots: int) -> bool:
        is_same = (name.stream, name.frame, name.combiner) == (
            user.stream,
            user.frame,
            user.checksum,
        )
        return is_same and bool(user.runs) and not user.arrived & slots

    def _has_restarted(self, user: _User, now: float) -> bool:
        """Only late slots for a long while: the sender restarted under its old stream number, or
        one corrupt header led us astray."""
        user.late_run += 1
        return user.late_run > 2 * self._config.num_slots and now > user.heard_at + self._timeout_s

    def _open(self, user: _User, name: SlotId) -> None:
        if name.stream != user.stream:
            user.retired.append(user.stream)
        user.stream, user.frame, user.arrived = name.stream, name.frame, 0
        user.checksum = name.combiner
        user.combiner = self._combiners.find(name.combiner, name.frame)

    def _differs(self, user: _User, name: SlotId) -> bool:
        own = self._combiners.find(name.combiner, name.frame)
        return not (own and user.combiner and own.checksum == user.combiner.checksum)

    def _close(self, key: int) -> list[Frame]:
        user = self._users[key]
        runs, count = user.runs, user.arrived.bit_count()
        if not runs:
            return []
        user.runs, self.held = [], self.held - count
        if not user.combiner:
            text = self._combiners.describe_unknown(user.checksum)
            return self._skip("unknown_combiner", text, count)
        observations = self._joined(runs)
        present = usable_slots(self._config, observations)
        flags = present.tobytes()
        if (usable := flags.count(1)) < count:
            self._skip("not_finite", "a slot holds NaN or infinity", count - usable)
            observations[~present] = np.nan
        useful = flags if self._observing is None else (present & self._observing).tobytes()
        if useful.count(1) < self._min_slots:
            return self._skip("too_few", count=usable)
        if advice := silent_chains(self._config, observations[useful.index(1)]):
            self._notices.warn("silent", advice)
        name = FrameId(key, user.frame, user.stream, _time_of(runs, flags.rindex(1)))
        return [Frame(name, observations, present, self._combiners.unless_first(user.combiner))]

    def _joined(self, runs: list[Run]) -> np.ndarray:
        """With NaN for the slots that have not come."""
        if len(runs[0].values) == self._config.num_slots:
            return runs[0].values
        observations = np.full(self._config.frame_shape, np.nan, np.complex64)
        for run in runs:
            copy_into(observations[run.first.slot :], run.values)
        return observations

    def _find_room(self, now: float) -> bool:
        if len(self._users) >= limits.MAX_USERS:
            key, user = min(self._users.items(), key=lambda entry: entry[1].heard_at)
            if user.runs or now < user.heard_at + _FORGET_S:
                return False
            del self._users[key]
        return True

    def _skip(self, reason: str, text: str = "", count: int = 1) -> list[Frame]:
        self.skipped[reason] += count
        if text:
            self._notices.skipping(reason, text)
        return []


def _split(run: Run) -> Iterator[Run]:
    for index in range(len(run.values)):
        name = run.first._replace(slot=run.first.slot + index)
        time_ns = _time_of([run], name.slot)
        yield Run(name._replace(time_ns=time_ns), time_ns, run.values[index : index + 1])


def _time_of(runs: list[Run], slot: int) -> int:
    for first, last_ns, values, _ in runs:
        if first.slot <= slot < first.slot + len(values):
            return last_ns if slot == first.slot + len(values) - 1 else first.time_ns
    raise LookupError(slot)
