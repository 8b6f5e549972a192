"""The base of every block: it keeps Python's failures from hanging the scheduler."""

import atexit
import logging
import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import gnuradio.gr as gr
import numpy as np

log = logging.getLogger("nfbpd")

DONE = -1
PRODUCED = -2  # WORK_CALLED_PRODUCE
WAIT_S = 0.05  # the longest that a block waits before the scheduler can stop it

Arrays = Sequence[np.ndarray]


def vector(shape: Sequence[int], kind: type = np.complex64) -> tuple[type, tuple[int]]:
    """A port whose item is one array of this shape."""
    return kind, (math.prod(shape),)


def optional(required: int, *ports: Any) -> Any:
    """A signature of which only the first ports must be connected."""
    return gr.py_io_signature(required, len(ports), ports)


def exit_on_failure() -> None:
    """Make a failure in any of these blocks end the program, with status 1.

    Scripts that Companion generates call this; they would otherwise exit with 0, or not at all.
    """
    Block.ends_program = True


def _exit_failed() -> None:
    sys.stdout.flush()
    os._exit(1)


class Block(gr.basic_block):
    """Subclasses override `_open`, `_work` and `_close`.

    An exception in one of them is logged and kept in `error`, and ends every running block of this
    module: the halves of a flowgraph that a socket joins would otherwise wait for each other.
    """

    ends_program: ClassVar[bool] = False
    _failures: ClassVar[int] = 0
    # The scheduler does not own its Python blocks, and crashes if one is collected.
    _connected: ClassVar[set["Block"]] = set()

    def __init__(self, name: str, in_sig: Any, out_sig: Any) -> None:
        gr.basic_block.__init__(self, name=name, in_sig=in_sig, out_sig=out_sig)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.error: Exception | None = None
        self._failures_at_start = Block._failures

    def to_basic_block(self) -> Any:
        Block._connected.add(self)
        self._failures_at_start = Block._failures
        return super().to_basic_block()

    def start(self) -> bool:
        self._guarded(self._open)
        return True

    def stop(self) -> bool:
        self._guarded(self._close)
        return True

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if self._has_own_work() else 1] * ninputs

    def general_work(self, input_items: Arrays, output_items: Arrays) -> int:
        if Block._failures != self._failures_at_start:
            return DONE
        return self._guarded(self._work, input_items, output_items)

    def _open(self) -> None:
        """Runs at each start of the flowgraph."""

    def _close(self) -> None:
        """Runs at each stop."""

    def _has_own_work(self) -> bool:
        """Whether `_work` must run even with no input. It must then wait a moment if idle."""
        return False

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        raise NotImplementedError

    def _guarded(self, function: Callable[..., Any], *args: Any) -> int:
        try:
            return function(*args)
        except Exception as error:
            self.error = self.error or error
            expected = isinstance(error, ValueError | OSError)
            log.error("%s failed: %s", self.name(), error, exc_info=not expected)
            Block._failures += 1
            if Block.ends_program:
                Block.ends_program = False
                atexit.register(_exit_failed)
                watchdog = threading.Timer(2, _exit_failed)
                watchdog.daemon = True
                watchdog.start()
                os.kill(os.getpid(), signal.SIGTERM)
            return DONE
