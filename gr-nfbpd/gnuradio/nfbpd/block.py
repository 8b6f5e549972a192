"""The base of every block: it keeps Python's failures from hanging the scheduler."""

import atexit
import functools
import logging
import math
import mmap
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import gnuradio.gr as gr
import numpy as np

from nfbpd_core.util import checks
from nfbpd_core.util.memory import check_memory

from .gateway import as_arrays, hold_thread_state, release_thread_state
from .unread import Unread
from .wiring import edges

log = logging.getLogger("nfbpd")
_failure_ends_program = threading.Event()

DONE = -1
PRODUCED = -2  # WORK_CALLED_PRODUCE
_LARGE_BUFFER = 2**29

Arrays = Sequence[np.ndarray]


def vector(shape: Sequence[int], kind: type = np.complex64) -> tuple[type, tuple[int]]:
    """A port whose item is one array of this shape."""
    _check_buffer(tuple(shape), np.dtype(kind).itemsize)
    return kind, (math.prod(shape),)


@functools.cache
def _check_buffer(shape: tuple[int, ...], value_bytes: int) -> None:
    """A buffer is a whole number of items and of pages, so an odd item makes it 512 items long."""
    item = value_bytes * math.prod(shape)
    size = math.lcm(item, mmap.PAGESIZE)
    what = f"each GNU Radio buffer of {checks.dimensions(shape)} values"
    advice = f"it holds {size // item} items, and half as many for each factor of 2 in the sizes"
    advice += "; add a guard subcarrier to make num_subcarriers even"
    check_memory(what, size, advice)
    if size > _LARGE_BUFFER and size > 16 * item:
        log.warning("%s takes %.1f GB: %s", what, size / 1e9, advice)


def optional(required: int, *ports: Any) -> Any:
    """A signature of which only the first ports must be connected."""
    return gr.py_io_signature(required, len(ports), ports)


def exit_on_failure() -> None:
    """Make a failure in any of these blocks end the program, with status 1.

    Scripts that Companion generates call this; they would otherwise exit with 0, or not at all.
    A value that a block refuses is then one line, and no traceback.
    """
    _failure_ends_program.set()
    if sys.excepthook is sys.__excepthook__:
        sys.excepthook = _explain


def _explain(kind: type[BaseException], error: BaseException, trace: Any) -> None:
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(trace)]
    if (
        isinstance(error, ValueError)
        and modules
        and modules[-1].startswith(("nfbpd_", __package__))
    ):
        print(f"nfbpd: error: {error}", file=sys.stderr)
    else:
        sys.__excepthook__(kind, error, trace)


def _exit_failed() -> None:
    sys.stdout.flush()
    os._exit(1)


class Block(gr.basic_block):
    """Subclasses override `_open`, `_work` and `_close`.

    An exception in one of them is logged and kept in `error`, and ends every running block of this
    module: the halves of a flowgraph that a socket joins would otherwise wait for each other.
    """

    _failures: ClassVar[int] = 0
    # The scheduler does not own its Python blocks, and crashes if one is collected.
    _connected: ClassVar[set["Block"]] = set()

    def __init__(self, name: str, in_sig: Any, out_sig: Any) -> None:
        gr.basic_block.__init__(self, name=name, in_sig=in_sig, out_sig=out_sig)
        for name in ("nitems_read", "nitems_written", "consume", "produce", "get_tags_in_range"):
            setattr(self, name, getattr(self.gateway, name))  # or each call looks for it
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.error: Exception | None = None
        self._unread: dict[int, Unread] = {}  # by output
        self._writers: dict[int, Unread | None] = {}  # by input, once it has had an item
        self._repeats: dict[int, int] = {}  # by input: items that it had before the last stop
        # While it runs, by port. None is a block that is not of this module.
        self._feeders: dict[int, tuple[Block | None, int]] = {}  # and its output
        self._readers: dict[int, list[Block | None]] = {}
        self._only_reader: Block | None = None  # of all its outputs
        self._only_feeder: Block | None = None  # of input 0, if it feeds nothing else
        self._failures_at_start = Block._failures

    def to_basic_block(self) -> Any:
        Block._connected.add(self)
        return super().to_basic_block()

    def start(self) -> bool:
        self.error, self._failures_at_start = None, Block._failures
        for each in self._unread.values():
            each.begin()
        self._writers, self._repeats = {}, {}
        self._guarded(self._find_neighbours)
        self._guarded(self._open)
        hold_thread_state()
        return True

    def stop(self) -> bool:
        self._guarded(self._keep_unread)
        self._guarded(self._close)
        release_thread_state()
        return True

    def add_item_tag(self, port: int, offset: int, key: Any, value: Any, note: Any = None) -> None:
        """`note` is what the value is made from, and one of these blocks reads it instead.

        With a note, `value` may be a function. That is called only for another kind of reader.
        """
        self._unread[port].note_tag(offset, key, value, note)
        if not callable(value):
            self.gateway.add_item_tag(port, offset, key, value)
        elif None in self._readers.get(port, [None]):
            self.gateway.add_item_tag(port, offset, key, value())

    def note_at(self, port: int, offset: int) -> Any:
        """The note of an input's tag, or None."""
        writer = self._writers.get(port)
        return writer.notes.get(offset) if writer else None

    @property
    def has_unread_items(self) -> bool:
        """That it wrote before the last stop, and has yet to write again."""
        return any(each.items for each in self._unread.values())

    def handle_general_work(self, room: int, counts: Any, inputs: Any, outputs: Any) -> int:
        return self.general_work(
            as_arrays(self.in_sig(), inputs, counts),
            as_arrays(self.out_sig(), outputs, [room] * len(outputs)),
        )

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        is_due = self.error or self._has_own_work() or self.has_unread_items
        return [0 if is_due else 1] * ninputs

    def general_work(self, input_items: Arrays, output_items: Arrays) -> int:
        if Block._failures != self._failures_at_start:
            return DONE
        result = DONE if self.error else self._guarded(self._step, input_items, output_items)
        # Only here has every block of the flowgraph started, so that all of them will notice.
        Block._failures += self.error is not None
        return result

    def _open(self) -> None:
        """Runs at each start of the flowgraph."""

    def _close(self) -> None:
        """Runs at each stop."""

    def _has_own_work(self) -> bool:
        """Whether `_work` must run even with no input. It must then wait a moment if idle."""
        return False

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        raise NotImplementedError

    def _find_neighbours(self) -> None:
        ours, own = {each.alias(): each for each in tuple(Block._connected)}, self.alias()
        found = edges()
        self._feeders, self._readers = {}, {}
        self._only_reader = self._only_feeder = None
        for edge in found:
            is_alone = sum(each.writer == edge.writer for each in found) == 1
            if edge.reader == own:
                self._feeders[edge.input] = ours.get(edge.writer), edge.output
            if edge.writer == own:
                self._readers.setdefault(edge.output, []).append(ours.get(edge.reader))
            if is_alone and (edge.reader, edge.input) == (own, 0):
                self._only_feeder = ours.get(edge.writer)
            if is_alone and edge.writer == own:
                self._only_reader = ours.get(edge.reader)

    def _step(self, inputs: Arrays, outputs: Arrays) -> int:
        """Work, unless a stop has left items to write again or to pass over."""
        for port, room in enumerate(outputs):
            if port not in self._unread:
                self._unread[port] = Unread(self, port)
            self._unread[port].note_output(room)
        for port, items in enumerate(inputs):
            if port not in self._writers and len(items):
                feeder, output = self._feeders.get(port, (None, 0))
                writer = self._writers[port] = feeder._unread[output] if feeder else None
                self._repeats[port] = writer.add_reader(self, port) if writer else 0
            if count := min(self._repeats.get(port, 0), len(items)):
                self._repeats[port] -= count
                self.consume(port, count)
                return 0
        if not any(self._unread[port].items for port in range(len(outputs))):
            return self._work(inputs, outputs)
        for port, room in enumerate(outputs):
            self._unread[port].write(room)
        return PRODUCED

    def _keep_unread(self) -> None:
        for port, writer in self._writers.items():
            if writer:
                writer.reader_stopped(self, port, self.nitems_read(port) + self._repeats[port])
        for each in self._unread.values():
            each.writer_stopped()

    def _guarded(self, function: Callable[..., Any], *args: Any) -> int:
        try:
            return function(*args)
        except Exception as error:
            self.error = self.error or error
            expected = isinstance(error, ValueError | OSError)
            log.error("%s failed: %s", self.name(), error, exc_info=not expected)
            if _failure_ends_program.is_set():
                _failure_ends_program.clear()
                atexit.register(_exit_failed)
                watchdog = threading.Timer(2, _exit_failed)
                watchdog.daemon = True
                watchdog.start()
                os.kill(os.getpid(), signal.SIGTERM)
            return DONE
