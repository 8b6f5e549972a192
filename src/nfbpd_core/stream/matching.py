"""Matching items by frame: users with each other, and estimates with the truth."""

import math
from typing import Generic, TypeVar

from .. import checks, limits
from ..frames import FrameId, Result

Item = TypeVar("Item")

_OPEN_FRAMES = 8
_REFERENCES_PER_USER = 24


class UserMatcher:
    """Groups the estimates of one frame across users, without stalling for one who is missing.

    A group leaves when every user has come or gone past it. A user who lets it wait for
    `timeout_s` is not waited for again until they return.
    """

    def __init__(self, users: int, timeout_s: float) -> None:
        self._count = checks.whole("users", users, 1, limits.MAX_USERS)
        self._timeout_s = checks.positive("timeout_s", timeout_s)
        self._open: dict[int, tuple[float, dict[int, Result]]] = {}
        self._latest: dict[int, int] = {}  # the last frame of each user who is still waited for
        self._starting = True

    @property
    def waiting(self) -> bool:
        return bool(self._open)

    def add(self, result: Result, now: float) -> list[list[Result]]:
        user, frame = result.id.user, result.id.frame
        groups = []
        if frame <= self._latest.get(user, -1):  # a restart: what is open belongs to the old run
            groups = self.ready(math.inf)
            self._latest, self._starting = {}, True
        self._latest[user] = frame
        self._open.setdefault(frame, (now, {}))[1][user] = result
        return groups + self.ready(now)

    def ready(self, now: float) -> list[list[Result]]:
        groups = []
        for frame in sorted(self._open):
            since, members = self._open[frame]
            behind = [user for user, latest in self._latest.items() if latest < frame]
            unseen = self._starting and len(self._latest) < self._count
            if len(members) < self._count and (behind or unseen):
                if now < since + self._timeout_s and len(self._open) <= _OPEN_FRAMES:
                    break
                self._starting = False
                for user in behind:
                    del self._latest[user]
            del self._open[frame]
            groups.append([members[user] for user in sorted(members)])
        return groups


class References(Generic[Item]):
    """Items, such as true channels, that are kept until another stream reaches their frame."""

    def __init__(self) -> None:
        self._by_user: dict[int, dict[int, Item]] = {}

    @property
    def full(self) -> bool:
        return any(len(items) >= _REFERENCES_PER_USER for items in self._by_user.values())

    def add(self, name: FrameId, item: Item) -> None:
        items = self._by_user.setdefault(name.user, {})
        if items and name.frame <= next(reversed(items)):
            items.clear()
        items[name.frame] = item
        if len(items) > _REFERENCES_PER_USER:
            del items[next(iter(items))]

    def reached(self, user: int, frame: int) -> bool:
        return next(reversed(self._by_user.get(user, {})), -1) >= frame

    def newest(self, user: int, frame: float) -> Item | None:
        """The user's last item up to this frame. Older ones are let go."""
        items = self._by_user.get(user, {})
        earlier = [key for key in items if key <= frame]
        for key in earlier[:-1]:
            del items[key]
        return items[earlier[-1]] if earlier else None

    def exact(self, user: int, frame: int) -> Item | None:
        """The user's item of this very frame. Older ones are let go, as by `newest`."""
        self.newest(user, frame)
        return self._by_user.get(user, {}).get(frame)
