"""Keeping what one of our blocks wrote and the next had not read when the flowgraph stopped.

GNU Radio empties every buffer at a restart, and so also at `unlock`.
"""

import threading
from collections import deque
from typing import Any

import numpy as np


class Unread:
    """Of one output. It holds views of the scheduler's buffer, and copies only at a stop.

    Attributes:
        notes: by offset, what its tags were made from.
    """

    def __init__(self, block: Any, port: int) -> None:
        self._block, self._port = block, port
        self._views: deque[tuple[int, np.ndarray]] = deque()  # with the offset of their first item
        self._tags: deque[tuple[int, tuple[Any, ...]]] = deque()  # the key, the value and the note
        self._readers: dict[tuple[Any, int], int | None] = {}  # how far each got, once it stopped
        self._ahead: dict[tuple[Any, int], int] = {}  # of the slowest, in the items kept
        self._end: int | None = None
        self._size = 0
        self._buffer: object = None
        self._lock = threading.Lock()
        self.notes: dict[int, Any] = {}
        self.items: deque[tuple[np.ndarray, list[tuple[Any, ...]]]] = deque()

    def note_output(self, output: np.ndarray) -> None:
        """Call it before each piece of work."""
        offset, views = self._block.nitems_written(self._port), self._views
        if not views:
            self._size = self._block.max_output_buffer(self._port)
            # Holding the buffer keeps the views valid.
            self._buffer = self._block.detail().output(self._port)
        elif views[-1][0] == offset:
            views.pop()
        views.append((offset, output))
        while len(views) > 1 and views[1][0] <= offset - self._size:
            views.popleft()
        while self._tags and self._tags[0][0] < offset - self._size:
            self.notes.pop(self._tags.popleft()[0], None)

    def note_tag(self, offset: int, key: Any, value: Any, note: Any) -> None:
        self._tags.append((offset, (key, value, note)))
        if note:
            self.notes[offset] = note

    @property
    def backlog(self) -> int:
        """Items that the slowest of these blocks has yet to read."""
        written = self._block.nitems_written(self._port)
        with self._lock:
            return max((written - each.nitems_read(at) for each, at in self._readers), default=0)

    def add_reader(self, block: Any, port: int) -> int:
        """Return how many of the first items this reader has had before the stop."""
        with self._lock:
            self._readers[block, port] = None
            return self._ahead.pop((block, port), 0)

    def reader_stopped(self, block: Any, port: int, offset: int) -> None:
        with self._lock:
            self._readers[block, port] = offset
            self._keep()

    def writer_stopped(self) -> None:
        with self._lock:
            self._end = self._block.nitems_written(self._port) if self._views else None
            self._keep()

    def write(self, output: np.ndarray) -> None:
        """After a start: put back as much as there is room for."""
        count, first = min(len(output), len(self.items)), self._block.nitems_written(self._port)
        for index in range(count):
            output[index], tags = self.items.popleft()
            for tag in tags:
                self._block.add_item_tag(self._port, first + index, *tag)
        self._block.produce(self._port, count)

    def begin(self) -> None:
        """At a start, when any view that is left may be of a buffer that is gone."""
        with self._lock:
            self._forget()

    def _keep(self) -> None:
        read = {reader: at for reader, at in self._readers.items() if at is not None}
        if self._end is None or not read or len(read) < len(self._readers):
            return
        first, end = min(read.values()), self._end
        self._ahead = {reader: at - first for reader, at in read.items()}
        tags: dict[int, list[tuple[Any, ...]]] = {}
        for offset, tag in self._tags:
            tags.setdefault(offset, []).append(tag)
        for start, view in reversed(self._views):
            for offset in reversed(range(max(start, first), end)):
                self.items.appendleft((np.array(view[offset - start]), tags.get(offset, [])))
            end = min(start, end)
        self._forget()

    def _forget(self) -> None:
        self._views.clear()
        self._tags.clear()
        self.notes.clear()
        self._readers.clear()
        self._end = self._buffer = None
