"""The queue between a socket and a flowgraph."""

import threading
from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Item = TypeVar("Item")

_FRAMES_PER_USER = 8
_FRAMES = 256


@dataclass(eq=False)
class _Group(Generic[Item]):
    user: int
    key: Hashable
    items: deque[Item] = field(default_factory=deque)


class Inbox(Generic[Item]):
    """Holds items by frame. When full, it drops the oldest whole frame, or if lossless has no room.

    `per_frame` is the number of items in a frame.
    """

    def __init__(self, per_frame: int, lossless: bool) -> None:
        self._per_frame, self._lossless = per_frame, lossless
        self._groups: deque[_Group[Item]] = deque()
        self._newest: dict[int, _Group[Item]] = {}
        self._queued: Counter[int] = Counter()
        self._begun: dict[int, Hashable] = {}  # each user's frame that has started to leave
        self._seen: dict[int, tuple[Hashable, int]] = {}  # each user's last frame and its count
        self._due = False
        self._changed = threading.Condition()
        self.size = self.taken = self.dropped = self.dropped_frames = 0

    def wait_for_room(self, timeout_s: float) -> bool:
        if not self._lossless or self.size < 2 * self._per_frame:
            return True
        with self._changed:
            return self._changed.wait_for(lambda: self.size < 2 * self._per_frame, timeout_s)

    def put(self, user: int, key: Hashable, *items: Item) -> None:
        with self._changed:
            group = self._newest.get(user)
            if not group or group.key != key or len(group.items) >= 2 * self._per_frame:
                if not self._lossless:
                    self._make_room(user)
                group = self._newest[user] = _Group(user, key)
                self._groups.append(group)
                self._queued[user] += 1
            group.items.extend(items)
            self.size += len(items)
            # Waking the taker for every slot would cost more than the slots themselves. What
            # completes no frame leaves with the next that does, or at the taker's timeout.
            last_key, seen = self._seen.get(user, (key, 0))
            cut_short = key != last_key and seen < self._per_frame
            seen = seen * (key == last_key) + len(items)
            self._seen[user] = key, seen
            if cut_short or seen >= self._per_frame or self.size >= 2 * self._per_frame:
                self._due = True
                self._changed.notify()

    def take(self, limit: int, timeout_s: float) -> list[Item]:
        taken: list[Item] = []
        with self._changed:
            self._changed.wait_for(lambda: self._due, timeout_s)
            while self._groups and len(taken) < limit:
                group = self._groups[0]
                self._begun[group.user] = group.key
                count = min(len(group.items), limit - len(taken))
                taken += [group.items.popleft() for _ in range(count)]
                if not group.items:
                    self._remove(group)
            self.size -= len(taken)
            self.taken += len(taken)
            self._due &= self.size > 0
            self._changed.notify()
        return taken

    def _make_room(self, user: int) -> None:
        own = self._queued[user] >= _FRAMES_PER_USER
        if own or len(self._groups) >= _FRAMES:
            choices = [group for group in self._groups if group.user == user or not own]
            oldest = next((g for g in choices if self._begun.get(g.user) != g.key), choices[0])
            self._remove(oldest)
            self.size -= len(oldest.items)
            self.dropped += len(oldest.items)
            self.dropped_frames += 1

    def _remove(self, group: _Group[Item]) -> None:
        self._groups.remove(group)
        self._queued[group.user] -= 1
        if self._newest.get(group.user) is group:
            del self._newest[group.user]
