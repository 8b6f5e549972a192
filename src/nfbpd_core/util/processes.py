"""Stopping when told: signals, and child processes that do not outlive their parent."""

import contextlib
import ctypes
import signal
import sys
import threading
from collections.abc import Iterator

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM
_PR_SET_PDEATHSIG = 1


def end_with_parent() -> None:
    """Have this process sent SIGTERM when the thread that started it ends, also by SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal to stop takes effect only after this short step."""
    pending: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()  # no other runs handlers
    handlers = {
        number: signal.signal(number, lambda each, _: pending.append(each))
        for number in (STOP_SIGNALS if is_main else ())
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for each in pending:
            signal.raise_signal(each)
