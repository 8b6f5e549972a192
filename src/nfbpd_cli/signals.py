"""What a command that streams does on Ctrl-C or SIGTERM."""

import os
import signal

DRAIN_S = 0.7  # after a signal, for what has been taken in to come out


def exit_at_once() -> None:
    """For set-up, which has nothing to save and may be deep in the compiler."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))


def note() -> list[int]:
    """A list that grows with each signal to stop."""
    signalled: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda each, _: signalled.append(each))
    return signalled
