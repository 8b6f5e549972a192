"""The base of blocks that look up each item of one stream in another, by user and frame."""

import time
from typing import Any

from nfbpd_core.frames import FrameId
from nfbpd_core.stream.matching import References

from .block import Arrays, Block, vector
from .tags import Item, Items

_POLL_MS = 4
_PATIENCE_S = 1.0


class Join(Block):
    """Input 0 leads. Input 1 holds the references, which may run ahead of it or behind.

    A forecast cannot ask for "either input", and an input that is done and empty ends the block.
    So it asks for input 0, but for nothing every few milliseconds, and leaves the last reference
    in the buffer. Neither input can hold the other back for longer than `_PATIENCE_S`, once.
    """

    def __init__(
        self, name: str, leading: tuple[int, ...], reference: tuple[int, ...], out_sig: Any
    ) -> None:
        super().__init__(name, [vector(leading), vector(reference)], out_sig)
        self.set_blkd_input_timer_value(_POLL_MS + 1)
        self._leading, self._following = Items(self, 0, leading), Items(self, 1, reference)
        self._references: References[Item] = References()
        self._stored: int | None = None  # references, counted as the scheduler counts them
        self._last: FrameId | None = None  # of those
        self._worked_at = 0.0
        self._led_at = self._matched_at = time.monotonic()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [int(time.monotonic() < self._worked_at + _POLL_MS / 1000), 0]

    def _open(self) -> None:
        self._led_at = self._matched_at = float("inf")
        self._stored = None  # the scheduler counts afresh

    def _is_ready(self, item: Item) -> bool:
        """Whether the item's references have come, or never will."""
        return self._references.reached(item.id.user, item.id.frame)

    def _store(self, reference: Item) -> None:
        self._references.add(reference.id, reference)

    def _join(self, item: Item, outputs: Arrays) -> int:
        """Handle one leading item; return the number of items written."""
        raise NotImplementedError

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        now = time.monotonic()
        item = self._leading.peek(inputs[0]) if len(inputs[0]) else None
        self._led_at = now if item else min(self._led_at, now)
        self._take_references(inputs[1], item, now)
        produced = 0
        if item and self._is_ready(item):
            self._matched_at = float("inf")
        elif item:
            self._matched_at = min(self._matched_at, now)
            if now < self._matched_at + _PATIENCE_S:
                item = None
                time.sleep(0.001)
        if item:
            produced = self._join(item, outputs)
            self.consume(0, 1)
        self._worked_at = time.monotonic()
        return produced

    def _take_references(self, values: Any, item: Item | None, now: float) -> None:
        first = self.nitems_read(1)
        if self._stored is None and not len(values):
            return
        if self._stored is None:
            kept = self._following.peek(values).id == self._last
            self._stored = first + kept
        while self._stored < first + len(values):
            wanted = not self._is_ready(item) if item else now > self._led_at + _PATIENCE_S
            if self._references.full and not wanted:
                break
            reference = self._following.peek(values, self._stored - first, copy=True)
            self._store(reference)
            self._last = reference.id
            self._stored += 1
        self.consume(1, max(self._stored - first - 1, 0))
