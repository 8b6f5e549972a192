"""Keeping what one of our blocks wrote and the next had not read when the flowgraph stopped.

GNU Radio empties every buffer at a restart, and so also at `unlock`. It tells a Python block
nothing of its neighbours, so a reader finds its writer by the address of their first item.
"""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np


class Unread:
    """Of one output. It holds views of the scheduler's buffer, and copies only at a stop.

    Attributes:
        listeners: called once the number of items in `announced` has been written.
        refuses: says of a user that a reader would only drop another frame.
        notes: by offset, what its tags were made from.
    """

    _by_address: ClassVar[dict[int, "Unread"]] = {}

    def __init__(self, block: Any, port: int) -> None:
        self._block, self._port = block, port
        self._views: deque[tuple[int, np.ndarray]] = deque()  # with the offset of their first item
        self._tags: deque[tuple[int, Any, Any]] = deque()
        self._readers: dict[tuple[Any, int], int | None] = {}  # how far each got, once it stopped
        self._ahead: dict[tuple[Any, int], int] = {}  # of the slowest, in the items kept
        self._end: int | None = None
        self._address = self._size = 0
        self._buffer: object = None
        self._lock = threading.Lock()
        self.refuses: Callable[[int], bool] | None = None
        self.notes: dict[int, Any] = {}
        self.announced, self.listeners = 0, list[Callable[[], None]]()
        self.items: deque[tuple[np.ndarray, list[tuple[Any, Any]]]] = deque()

    @classmethod
    def behind(cls, first_items: np.ndarray) -> "Unread | None":
        """The output that feeds an input, or None if it is not one of ours."""
        return cls._by_address.get(first_items.ctypes.data)

    def note_output(self, output: np.ndarray) -> None:
        """Call it before each piece of work."""
        offset, views = self._block.nitems_written(self._port), self._views
        if not views:
            self._address = output.ctypes.data
            self._size = self._block.max_output_buffer(self._port)
            # Holding the buffer keeps the views valid, and its address from being used again.
            self._buffer = self._block.detail().output(self._port)
            self._by_address[self._address] = self
        elif views[-1][0] == offset:
            views.pop()
        views.append((offset, output))
        while len(views) > 1 and views[1][0] <= offset - self._size:
            views.popleft()
        while self._tags and self._tags[0][0] < offset - self._size:
            self.notes.pop(self._tags.popleft()[0], None)

    def note_tag(self, offset: int, key: Any, value: Any, note: Any) -> None:
        self._tags.append((offset, key, value))
        if self._readers:
            self.notes[offset] = note

    @property
    def has_several_readers(self) -> bool:
        return len(self._readers) > 1

    @property
    def backlog(self) -> int:
        """Items that the slowest of these blocks has yet to read."""
        written = self._block.nitems_written(self._port)
        with self._lock:
            return max((written - each.nitems_read(at) for each, at in self._readers), default=0)

    def announce(self) -> None:
        self.announced = self._block.nitems_written(self._port)
        for listener in self.listeners:
            listener()

    def add_reader(self, block: Any, port: int) -> int:
        """Return how many of the first items this reader has had before the stop."""
        with self._lock:
            self._readers[block, port], self.refuses = None, None  # another may want every frame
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
            for key, value in tags:
                self._block.add_item_tag(self._port, first + index, key, value)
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
        tags: dict[int, list[tuple[Any, Any]]] = {}
        for offset, key, value in self._tags:
            tags.setdefault(offset, []).append((key, value))
        for start, view in reversed(self._views):
            for offset in reversed(range(max(start, first), end)):
                self.items.appendleft((np.array(view[offset - start]), tags.get(offset, [])))
            end = min(start, end)
        self._forget()

    def _forget(self) -> None:
        if self._by_address.get(self._address) is self:
            del self._by_address[self._address]
        self._views.clear()
        self._tags.clear()
        self.notes.clear()
        self._readers.clear()
        self.announced, self.listeners, self.refuses = 0, [], None
        self._end = self._buffer = None
