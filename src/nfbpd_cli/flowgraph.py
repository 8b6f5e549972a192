"""Running a flowgraph from a command: signals, failures and a prompt end."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from . import signals
from .diagnosis import gnuradio_problem

_TICK_S = 0.05


def import_blocks() -> tuple[Any, Any]:
    """`gnuradio.gr` and `gnuradio.nfbpd`, or an error that says what to install."""
    if problem := gnuradio_problem():
        raise OSError(f"{problem.cause}. {problem.fix}")
    import gnuradio.gr as gr
    from gnuradio import nfbpd

    return gr, nfbpd


def run(
    top: Any,
    blocks: Sequence[Any],
    finish: Callable[[], None],
    tick: Callable[[], None] = lambda: None,
) -> int:
    """Run until done, failed or signalled; return the exit status.

    `finish` asks the sources to end. `tick` is called often.
    """
    signalled = signals.note()
    top.start()
    waiter = threading.Thread(target=top.wait, daemon=True)
    waiter.start()

    def failed() -> bool:
        return any(block.error for block in blocks)

    try:
        while waiter.is_alive() and not signalled and not failed():
            waiter.join(_TICK_S)
            tick()
        if waiter.is_alive():
            finish()
            waiter.join(signals.DRAIN_S)
    finally:
        top.stop()
        waiter.join()
    for sink in (block for block in blocks if hasattr(type(block), "flush")):
        while not (signalled or failed() or sink.flush(_TICK_S)):
            pass
    return int(failed())
