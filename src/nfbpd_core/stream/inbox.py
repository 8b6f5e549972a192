"""The queue between a socket and a flowgraph."""

from collections import Counter, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

Items = Any  # what has a length and can be sliced: a `Run`, or a list

_FRAMES_PER_USER = 8
_FRAMES = 256


@dataclass(eq=False)
class _Group:
    user: int
    key: Hashable
    parts: deque[Items] = field(default_factory=deque)
    size: int = 0


class Inbox:
    """Holds items by frame. When full, it drops the oldest whole frame, or if lossless has no room.

    `per_frame` is the number of items in a frame.
    """

    def __init__(self, per_frame: int, lossless: bool) -> None:
        self._per_frame, self._lossless = per_frame, lossless
        self._groups: deque[_Group] = deque()
        self._newest: dict[int, _Group] = {}
        self._queued: Counter[int] = Counter()
        self._begun: dict[int, Hashable] = {}  # each user's frame that has started to leave
        self.size = self.taken = self.dropped = self.dropped_frames = 0

    @property
    def has_room(self) -> bool:
        return not self._lossless or self.size < 4 * self._per_frame

    def put(self, user: int, key: Hashable, items: Items) -> None:
        group = self._newest.get(user)
        if not group or group.key != key or group.size >= 2 * self._per_frame:
            if not self._lossless:
                self._make_room(user)
            group = self._newest[user] = _Group(user, key)
            self._groups.append(group)
            self._queued[user] += 1
        group.parts.append(items)
        group.size += len(items)
        self.size += len(items)

    def take(self, limit: int, refuses: Callable[[int], bool] | None = None) -> list[Items]:
        """Parts with at most `limit` items in all. Only the first may have been cut to fit.

        Of a user whom the taker `refuses`, only the newest frames stay, for another time.
        """
        taken, room = list[Items](), limit
        refused = {
            user for user in self._newest if refuses and not self._lossless and refuses(user)
        }
        for group in list(self._groups):
            if group.user in refused and self._begun.get(group.user) != group.key:
                newest = self._newest[group.user]
                if self._queued[group.user] > 1 + (newest.size < self._per_frame):
                    self._drop(group)
                continue
            while group.size and (room == limit or len(group.parts[0]) <= room):
                self._begun[group.user], part = group.key, group.parts.popleft()
                if len(part) > room:
                    group.parts.appendleft(part[room:])
                    part = part[:room]
                taken.append(part)
                room, group.size = room - len(part), group.size - len(part)
            if group.size:
                break
            self._remove(group)
        self.size -= limit - room
        self.taken += limit - room
        return taken

    def _make_room(self, user: int) -> None:
        own = self._queued[user] >= _FRAMES_PER_USER
        if own or len(self._groups) >= _FRAMES:
            choices = [group for group in self._groups if group.user == user or not own]
            oldest = next((g for g in choices if self._begun.get(g.user) != g.key), choices[0])
            self._drop(oldest)

    def _drop(self, group: _Group) -> None:
        self._remove(group)
        self.size -= group.size
        self.dropped += group.size
        self.dropped_frames += 1

    def _remove(self, group: _Group) -> None:
        self._groups.remove(group)
        self._queued[group.user] -= 1
        if self._newest.get(group.user) is group:
            del self._newest[group.user]
