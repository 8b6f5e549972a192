"""Keeping a block with no output at work. The scheduler calls a sink only while it has input."""

from typing import Any

import numpy as np


class Linger:
    """Leaves the last item of input 0 in its buffer, while the block takes it for consumed."""

    def __init__(self, block: Any) -> None:
        self._block, self.kept = block, 0
        block.consume, block.nitems_read = self._consume, self._items_read

    def fresh(self, items: np.ndarray) -> np.ndarray:
        return items[self.kept :]

    def end(self) -> None:
        block = self._block
        block.consume, block.nitems_read = block.gateway.consume, block.gateway.nitems_read
        block.consume(0, self.kept)

    def _consume(self, port: int, count: int) -> None:
        if count:
            self._block.gateway.consume(port, count - 1 + self.kept)
            self.kept = 1

    def _items_read(self, port: int) -> int:
        return self._block.gateway.nitems_read(port) + self.kept
