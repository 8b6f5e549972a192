"""Gathering slots into frames, whatever the network did to them."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from ..config import SystemConfig
from ..frames import Frame, FrameId, SlotId, usable_slots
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
    observations: np.ndarray | None = None  # of the open frame
    times: dict[int, int] = field(default_factory=dict)  # by slot, of that frame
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
        self._observing = observing_slots(config, self._combiners.first.weights)
        share = checks.number("min_share", min_share, 0, 1)
        self._min_slots = max(math.ceil(share * self._observing.sum() - 1e-9), 1)
        self._timeout_s = checks.positive("timeout_s", timeout_s)
        self._users: dict[int, _User] = {}
        self._notices = Notices()
        self.skipped: Counter[str] = Counter()
        self.held = 0

    def add(self, name: SlotId, values: np.ndarray, now: float) -> list[Frame]:
        """Take one contiguous complex64 slot; return the frames that this closes."""
        closed: list[Frame] = []
        user = self._users.get(name.user)
        if user is None:
            if not self._find_room(now):
                return self._skip("over_user_limit", f"over {limits.MAX_USERS} users at once")
            user = self._users[name.user] = _User(name.stream, name.frame, now)
            self._open(user, name)
        elif (name.stream, name.frame) != (user.stream, user.frame):
            if self._is_stale(user, name, now):
                return self._skip("late")
            closed = self._close(name.user)
            self._open(user, name)
        elif user.observations is None:
            return self._skip("duplicate" if name.slot in user.times else "late")
        elif name.slot in user.times:
            return self._skip("duplicate")
        elif name.combiner != user.checksum and self._differs(user, name):
            return self._skip("unknown_combiner", "the slots of one frame name different combiners")

        return closed + self._store(name.user, {name.slot: name.time_ns}, values, now)

    def add_run(self, first: SlotId, last_ns: int, values: np.ndarray, now: float) -> list[Frame]:
        """`add` for slots that follow each other in one frame. The last has a time of its own."""
        closed, user = self.add(first, values[0], now), self._users.get(first.user)
        rest = range(first.slot + 1, first.slot + len(values))
        times = dict.fromkeys(rest, first.time_ns) | dict.fromkeys(rest[-1:], last_ns)
        if (
            user is None
            or user.observations is None
            or (user.stream, user.frame) != (first.stream, first.frame)
            or user.checksum != first.combiner
            or not user.times.keys().isdisjoint(rest)
        ):
            for (slot, time_ns), each in zip(times.items(), values[1:], strict=True):
                closed += self.add(first._replace(slot=slot, time_ns=time_ns), each, now)
            return closed
        return closed + self._store(first.user, times, values[1:], now)

    def expire(self, now: float) -> list[Frame]:
        """Close the frames that have waited too long; `math.inf` closes all."""
        overdue = [
            key for key, user in self._users.items() if now > user.heard_at + self._timeout_s
        ]
        return [frame for key in overdue for frame in self._close(key)]

    def _store(
        self, key: int, times: dict[int, int], values: np.ndarray, now: float
    ) -> list[Frame]:
        user = self._users[key]
        assert user.observations is not None
        if times:
            copy_into(user.observations[min(times) :], values)
            user.times |= times
            user.heard_at, user.late_run = now, 0
            self.held += len(times)
        return self._close(key) if len(user.times) == len(user.observations) else []

    def _is_stale(self, user: _User, name: SlotId, now: float) -> bool:
        later_frame = name.stream == user.stream and name.frame > user.frame
        new_stream = name.stream != user.stream and name.stream not in user.retired
        if later_frame or new_stream:
            return False
        # Only "late" slots for a long while: the sender restarted under its old stream number,
        # or one corrupt header led us astray. Follow the sender.
        user.late_run += 1
        persistent = user.late_run > 2 * self._config.num_slots
        return not (persistent and now > user.heard_at + self._timeout_s)

    def _open(self, user: _User, name: SlotId) -> None:
        if name.stream != user.stream:
            user.retired.append(user.stream)
        user.stream, user.frame, user.times = name.stream, name.frame, {}
        user.observations = np.empty(self._config.frame_shape, np.complex64)
        user.checksum, user.combiner = (
            name.combiner,
            self._combiners.find(name.combiner, name.frame),
        )

    def _differs(self, user: _User, name: SlotId) -> bool:
        own = self._combiners.find(name.combiner, name.frame)
        return not (own and user.combiner and own.checksum == user.combiner.checksum)

    def _close(self, key: int) -> list[Frame]:
        user = self._users[key]
        observations, user.observations = user.observations, None
        if observations is None:
            return []
        self.held -= len(user.times)
        if not user.combiner:
            text = self._combiners.describe_unknown(user.checksum)
            return self._skip("unknown_combiner", text, len(user.times))
        if len(user.times) < len(observations):
            observations[[slot not in user.times for slot in range(len(observations))]] = np.nan
        present = usable_slots(self._config, observations)
        count = int(np.count_nonzero(present))
        if count < len(user.times):
            self._skip("not_finite", "a slot holds NaN or infinity", len(user.times) - count)
            observations[~present] = np.nan
        useful = (present & self._observing).nonzero()[0]
        if len(useful) < self._min_slots:
            return self._skip("too_few", count=count)
        if advice := silent_chains(self._config, observations[useful[0]]):
            self._notices.warn("silent", advice)
        last = int(present.nonzero()[0][-1])
        frame = Frame(
            FrameId(key, user.frame, user.stream, user.times[last]), observations, present
        )
        return [frame.through(self._combiners.unless_first(user.combiner))]

    def _find_room(self, now: float) -> bool:
        if len(self._users) >= limits.MAX_USERS:
            key, user = min(self._users.items(), key=lambda entry: entry[1].heard_at)
            if user.observations is not None or now < user.heard_at + _FORGET_S:
                return False
            del self._users[key]
        return True

    def _skip(self, reason: str, text: str = "", count: int = 1) -> list[Frame]:
        self.skipped[reason] += count
        if text:
            self._notices.skipping(reason, text)
        return []
