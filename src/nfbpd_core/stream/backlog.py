"""What waits for a receiver that is busy, and what is dropped."""

import itertools
import math
from collections import deque
from typing import Generic, NamedTuple, TypeVar

Item = TypeVar("Item")


class _Entry(NamedTuple):
    arrival: int
    size: int


class Backlog(Generic[Item]):
    """A queue for each user. One that would grow beyond `limit` keeps only its newest item.

    Attributes:
        size: the sum of the sizes of all that waits.
    """

    def __init__(self, limit: float) -> None:
        self._limit, self._arrivals = limit, itertools.count()
        self._queues: dict[int, deque[tuple[_Entry, Item]]] = {}
        self._sizes: dict[int, int] = {}
        self.size = 0

    def fits(self, user: int, size: int = 1) -> bool:
        """Whether another item would leave the user's older ones in place."""
        return self._sizes.get(user, 0) + size <= self._limit

    def put(self, user: int, item: Item, size: int = 1) -> list[Item]:
        """Return the items that it replaces. Their user keeps its place in the order."""
        arrival, dropped = next(self._arrivals), []
        if user in self._queues and not self.fits(user, size):
            arrival = self._queues[user][0][0].arrival
            dropped = [each for _, each in self._queues.pop(user)]
            self.size -= self._sizes.pop(user)
        self._queues.setdefault(user, deque()).append((_Entry(arrival, size), item))
        self._sizes[user] = self._sizes.get(user, 0) + size
        self.size += size
        return dropped

    def users(self, lead: float = math.inf) -> list[int]:
        """Those who wait, longest first, and would overtake at most `lead` of another's items."""
        heads = sorted((queue[0][0].arrival, user) for user, queue in self._queues.items())
        limits = [each[int(lead)][0].arrival for each in self._queues.values() if len(each) > lead]
        last = min(limits, default=math.inf)
        return [user for arrival, user in heads if arrival <= last]

    def take(self, user: int) -> Item:
        """The user's oldest item."""
        entry, item = self._queues[user].popleft()
        self._sizes[user] -= entry.size
        self.size -= entry.size
        if not self._queues[user]:
            del self._queues[user], self._sizes[user]
        return item
