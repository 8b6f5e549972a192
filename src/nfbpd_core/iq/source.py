"""The one interface of streams, captures and 5G stacks: frames of slots, and their counters."""

import logging
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..config import SystemConfig
from ..frames import FrameId, Run, SlotId
from .synchroniser import Loss, Notice, State

log = logging.getLogger("nfbpd")


class Heard(NamedTuple):
    id: FrameId
    slots: np.ndarray  # (K, P, M, N_RF), as if each user had sent the config's pilots alone
    data: np.ndarray  # (data_symbols, M, N_RF), subcarriers ascending
    combiner: int = 0  # as a `SlotId` has it

    def runs(self) -> list[Run]:
        """Each user's slots."""
        _, frame, stream, time_ns = self.id
        return [
            Run(SlotId(user, frame, 0, stream, time_ns, self.combiner), time_ns, own)
            for user, own in enumerate(np.ascontiguousarray(self.slots, np.complex64))
        ]


class FrameSource(ABC):
    """Its `state` is that of the lock, and `warned` has the kinds of warning that it has given."""

    def __init__(self, config: SystemConfig) -> None:
        self.config = config
        self.state = State.SEARCHING
        self.warned: set[str] = set()
        self._stream = secrets.randbits(32)
        self._no_data = np.empty((0, *config.slot_shape), np.complex64)
        names = "frames", "locks", "missed_frames", *(each.value for each in Loss)
        self._counts = dict.fromkeys(names, 0)

    @abstractmethod
    def receive(self, pieces: Iterable[Any]) -> Iterator[Heard]:
        """All the frames of a whole capture."""

    @abstractmethod
    def why_no_frame(self) -> str: ...

    def counters(self) -> dict[str, Any]:
        """`frames` were given out; of `missed_frames` nothing came; the others are `Loss`es."""
        return dict(self._counts)

    def describe(self) -> str:
        """What follows the count of frames in a summary."""
        return ""

    def mute(self, kinds: Iterable[str]) -> None:
        self.warned.update(kinds)

    def _note(self, event: State | Loss | Notice) -> None:
        if isinstance(event, State):
            self.state = event
            if event is State.LOCKED:
                self._counts["locks"] += 1
        elif isinstance(event, Loss):
            self._counts[event.value] += 1
        elif event.message and event.kind not in self.warned:
            self.warned.add(event.kind)
            log.warning("%s", event.message)


def by_user(texts: list[str]) -> str:
    if len(set(texts)) == 1:
        return f"; {texts[0]}"
    return "".join(f"\nuser {user}: {text}" for user, text in enumerate(texts))
