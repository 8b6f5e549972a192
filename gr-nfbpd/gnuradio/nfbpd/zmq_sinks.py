"""Blocks that send slots and estimates in the wire format."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.frames import FrameId, SlotId
from nfbpd_core.model.combiner_set import announced
from nfbpd_core.stream import wire
from nfbpd_core.stream.link_wire import encode_combiner
from nfbpd_core.stream.sockets import ESTIMATE_ADDRESS, SLOT_ADDRESS, Endpoint, Sender
from nfbpd_core.util import checks

from .block import Arrays, Block, vector
from .link import make_link
from .tags import Items, SlotNames

_TIDY_S = 0.2
_LINGER_S = 0.7


class Sink(Block):
    def __init__(
        self, name: str, port: Any, endpoint: Endpoint, size: int, burst: int, wait_s: float
    ) -> None:
        super().__init__(name, [port], None)
        self._wait_s = checks.number("wait_s", wait_s, 0)
        self._sizes = size, burst
        self._sender, self._finished = Sender(endpoint, size, burst), False
        self._tidy_at = self._wait_until = 0.0
        self.address = self._sender.address
        self.sent = 0

    def flush(self, timeout_s: float) -> bool:
        """After the flowgraph stops: wait for a slow receiver, and say whether it has all."""
        self._finished = True
        return self._sender.finish(timeout_s)

    def _messages(self, items: np.ndarray) -> Iterator[bytes]:
        raise NotImplementedError

    def _open(self) -> None:
        if self._finished:
            self._sender, self._finished = Sender(self._sender.endpoint, *self._sizes), False
        self._wait_until = -1.0

    def _close(self) -> None:
        self.flush(_LINGER_S)

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        now = time.monotonic()
        if self._wait_until < 0:
            self._wait_until = now + self._wait_s
        if now < self._wait_until and not self._sender.has_receiver():
            return 0
        self._wait_until = 0.0
        count = 0
        for message in self._messages(inputs[0]):
            if not self._sender.send(message):
                break
            count += 1
        if now > self._tidy_at:
            self._sender.tidy()
            self._tidy_at = now + _TIDY_S
        self.sent += count
        self.consume(0, count)
        return 0


class zmq_slot_sink(Sink):
    """Sends each slot as one message.

    Args:
        config: the system.
        address: tcp://HOST:PORT or ipc://PATH. With a port of *, `self.address` has the real one.
        combiner: its checksum goes in each message; None leaves it unchecked.
        bind: or else connect.
        lossless: PUSH with backpressure, in place of PUB.
        wait_s: hold the first slot back this long for a subscriber to come.
        curve_key, curve_peers: our .key_secret file, and the .key files of those to trust.
    """

    def __init__(
        self,
        config: SystemConfig,
        address: str = SLOT_ADDRESS,
        *,
        combiner: Any = None,
        bind: bool = True,
        lossless: bool = False,
        wait_s: float = 10.0,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        endpoint, codec = make_link(
            config, combiner, address, bind, lossless, curve_key, curve_peers
        )
        size, port = codec.message_bytes(wire.SLOT), vector(config.slot_shape)
        super().__init__("ZMQ Slot Sink", port, endpoint, size, 8 * config.num_slots, wait_s)
        self._codec, self._names, self._told = codec, SlotNames(self, config.num_slots), 0

    def _messages(self, items: np.ndarray) -> Iterator[bytes]:
        for name, values in zip(self._names.read(len(items)), items, strict=True):
            if name.combiner not in (0, self._told) and not self._tell(name):
                return
            yield self._codec.encode_slot(name, values)

    def _tell(self, name: SlotId) -> bool:
        """Send a recording's combiner ahead of its slots, as no receiver has chosen it."""
        config = self._codec.config
        if (combiner := announced(config, name.combiner)) and combiner.is_foreign:
            message = encode_combiner(config, FrameId(0, name.frame, name.stream), combiner)
            if not self._sender.send(message):
                return False
        self._told = name.combiner
        return True


class zmq_estimate_sink(Sink):
    """Sends each estimate, with its paths, as one message. Arguments are `zmq_slot_sink`'s.

    With `paths_only`, the paths' amplitudes go in place of the channel.
    """

    def __init__(
        self,
        config: SystemConfig,
        address: str = ESTIMATE_ADDRESS,
        *,
        combiner: Any = None,
        bind: bool = True,
        lossless: bool = False,
        wait_s: float = 0.0,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
        paths_only: bool = False,
    ) -> None:
        endpoint, codec = make_link(
            config, combiner, address, bind, lossless, curve_key, curve_peers
        )
        size, port = codec.message_bytes(wire.ESTIMATE), vector(config.channel_shape)
        super().__init__("ZMQ Estimate Sink", port, endpoint, size, 8, wait_s)
        self._paths_only = checks.flag("paths_only", paths_only)
        self._codec, self._items = codec, Items(self, 0, config.channel_shape)
        if paths_only:
            codec.warm()

    def _messages(self, items: np.ndarray) -> Iterator[bytes]:
        for index in range(len(items)):
            yield self._codec.encode_estimate(
                self._items.peek(items, index).result, self._paths_only
            )
