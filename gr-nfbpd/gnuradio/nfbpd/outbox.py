"""Items that a block has made and its outputs have no room for yet."""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from .block import PRODUCED, Arrays, Block

Tag = tuple[Any, ...]  # the index of its item, and the last arguments of `add_item_tag`


class Outbox:
    def __init__(self, block: Block) -> None:
        self._block = block
        self._parts: dict[int, deque[tuple[np.ndarray, Sequence[Tag]]]] = defaultdict(deque)

    def __bool__(self) -> bool:
        return any(self._parts.values())

    def put(self, port: int, items: np.ndarray, tags: Sequence[Tag] = ()) -> None:
        self._parts[port].append((items, tags))

    def write(self, outputs: Arrays) -> int:
        """Return what `_work` should. Items for an output that is not connected are let go."""
        if not self:
            return 0
        for port, parts in self._parts.items():
            if port >= len(outputs):
                parts.clear()
                continue
            room, first = outputs[port], self._block.nitems_written(port)
            while parts and len(room):
                items, tags = parts.popleft()
                count = min(len(items), len(room))
                room[:count] = items[:count].reshape(room[:count].shape)
                for index, *rest in (tag for tag in tags if tag[0] < count):
                    self._block.add_item_tag(port, first + index, *rest)
                if count < len(items):
                    later = [(at - count, *rest) for at, *rest in tags if at >= count]
                    parts.appendleft((items[count:], later))
                room, first = room[count:], first + count
            self._block.produce(port, len(outputs[port]) - len(room))
        return PRODUCED
