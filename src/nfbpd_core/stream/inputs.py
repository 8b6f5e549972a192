"""Readers of slots, estimates, samples, and a 5G stack's messages."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ..config import SystemConfig
from ..frames import FrameId, Result, Run, SlotId
from ..iq.nr.stacks import StackReceiver
from ..iq.source import FrameSource, Heard
from ..model.combiner_set import announce
from ..util import checks
from .link_wire import SAMPLES_BYTES, decode_combiner, decode_samples
from .reader import Reader
from .runs import Gatherer, Joined
from .sockets import Endpoint, Listener, largest_message
from .wire import COMBINER, ESTIMATE, FRAME, KINDS, SLOT, Codec, WireError, topic

Item = TypeVar("Item")

_ANNOUNCEMENT = topic(COMBINER, 0)
_STRAGGLING = 4  # frames; one further back than this begins a new count
_WILD = 2**20  # frames; a longer jump is a new count or a corrupt header, not a loss
_NUMBERS = struct.Struct("<HH")  # of a stack's radio frame and slot
_STACK_ITEMS = 64  # in a message, and messages in the socket's queue


def _topics(endpoint: Endpoint, kind: int, users: Sequence[int]) -> list[bytes]:
    if users and endpoint.lossless:
        raise ValueError("a lossless link (PUSH/PULL) cannot select users; use live mode")
    users = [checks.whole("user", user, 0, 2**16 - 1) for user in users]
    topics = [topic(each, user) for user in users for each in KINDS[kind]]
    return [*topics, _ANNOUNCEMENT] if users and kind == SLOT else topics


class _FrameReader(Reader[Item]):
    """Of what is numbered by user and frame. It counts the frames, and the gaps between them."""

    def __init__(self, endpoint: Endpoint, sizes: Any, idle_s: float) -> None:
        super().__init__(endpoint, sizes, idle_s)
        self._newest: dict[int, tuple[int, int]] = {}  # each user's stream and frame
        self._passed = self._frames = self._missing_frames = 0

    def counters(self) -> dict[str, Any]:
        counts, passed = super().counters(), self._passed
        return counts | {
            "received": passed + sum(counts["malformed_by_reason"].values()),
            "passed": passed,
            "frames": self._frames,
            "missing_frames": self._missing_frames,
        }

    def _count(self, name: SlotId | FrameId, items: int) -> None:
        self._passed += items
        stream, last = self._newest.get(name.user, (None, 0))
        step = name.frame - last
        if name.stream != stream or abs(step) >= _WILD:
            step = 1
        if not -_STRAGGLING < step <= 0:
            self._newest[name.user] = name.stream, name.frame
            self._frames += 1
            self._missing_frames += max(step - 1, 0)


class SlotReader(_FrameReader[Run]):
    """`users` are those to subscribe to; none is all."""

    def __init__(
        self, endpoint: Endpoint, codec: Codec, users: Sequence[int] = (), idle_s: float = 0.0
    ) -> None:
        size, topics = codec.message_bytes(FRAME), _topics(endpoint, SLOT, users)
        self._codec, self._gatherer = codec, Gatherer(codec, largest_message(size))
        super().__init__(endpoint, (size, 8 * codec.config.num_slots, topics), idle_s)

    def _receive(self, listener: Listener, wait: bool) -> list[Joined]:
        return self._gatherer.receive(listener, wait)

    def _remainder(self) -> list[Joined]:
        return self._gatherer.flush()

    def _count_of(self, message: Joined) -> int:
        return message.slots

    def _decode(self, message: Joined) -> list[Run]:
        if message.data[: len(_ANNOUNCEMENT)] == _ANNOUNCEMENT:
            announce(decode_combiner(self._codec.config, bytes(message.data)))
            return []
        run = message.decode(self._codec)
        self._count(run.first, len(run.values))
        return [run]


class EstimateReader(_FrameReader[Result]):
    def __init__(
        self, endpoint: Endpoint, codec: Codec, users: Sequence[int] = (), idle_s: float = 0.0
    ) -> None:
        sizes = codec.message_bytes(ESTIMATE), 8, _topics(endpoint, ESTIMATE, users)
        super().__init__(endpoint, sizes, idle_s)
        self._codec = codec

    def _decode(self, message: bytes) -> list[Result]:
        result = self._codec.decode_estimate(message)
        self._count(result.id, 1)
        return [result]


class SampleReader(Reader[tuple[int, np.ndarray, int]]):
    """Its items are those of `decode_samples`."""

    def __init__(self, endpoint: Endpoint, config: SystemConfig, idle_s: float = 0.0) -> None:
        super().__init__(endpoint, (SAMPLES_BYTES, 8, ()), idle_s)
        self._config = config

    def _decode(self, message: bytes) -> list[tuple[int, np.ndarray, int]]:
        return [decode_samples(self._config, message)]


class StackReader(Reader[Run]):
    """A message is one NR slot's, after the numbers of its radio frame and slot. Without those, it
    is the next in line, or several as from a stock ZMQ sink."""

    def __init__(self, endpoint: Endpoint, stack: StackReceiver, idle_s: float = 0.0) -> None:
        super().__init__(endpoint, (_STACK_ITEMS * stack.item_bytes, _STACK_ITEMS, ()), idle_s)
        self._stack = stack

    def counters(self) -> dict[str, Any]:
        return with_source(super().counters(), self._stack)

    def _decode(self, message: bytes) -> list[Run]:
        runs = [run for heard in self._frames(memoryview(message)) for run in heard.runs()]
        if (counts := self._stack.counters())["broken_frames"] > 2 and not counts["frames"]:
            self._notices.warn("none", f"no frame in the NR slots: {self._stack.why_no_frame()}")
        return runs

    def _frames(self, message: memoryview) -> Iterator[Heard]:
        stack, size = self._stack, self._stack.item_bytes
        if len(message) == size + _NUMBERS.size:
            try:
                number = stack.check_number(*_NUMBERS.unpack_from(message))
            except ValueError as error:
                raise WireError("index", str(error)) from None
            yield from stack.add(stack.decode(message[_NUMBERS.size :]), number)
        elif len(message) % size or not message:
            raise WireError(
                "length",
                f"it has {len(message)} bytes, but an NR slot has {size}, and its numbers "
                f"{_NUMBERS.size} more",
            )
        else:
            for at in range(0, len(message), size):
                yield from stack.add(stack.decode(message[at : at + size]))


def with_source(counts: dict[str, Any], source: FrameSource) -> dict[str, Any]:
    """A reader's counters, and those of the source behind it as a `SlotReader` would count."""
    config, found = source.config, source.counters()
    frames = (found["frames"] + found["skipped_frames"]) * config.num_users
    lost = found["broken_frames"] + found["missed_frames"] + found["out_of_step_frames"]
    return counts | {
        "received": frames * config.num_slots + sum(counts["malformed_by_reason"].values()),
        "passed": frames * config.num_slots,
        "frames": frames,
        "missing_frames": lost * config.num_users,
    }
