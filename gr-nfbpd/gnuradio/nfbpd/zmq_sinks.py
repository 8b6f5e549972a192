"""Blocks that send slots and estimates in the wire format."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.frames import FrameId, SlotId
from nfbpd_core.model.combiner_set import announced
from nfbpd_core.stream import wire
from nfbpd_core.stream.link_wire import encode_combiner
from nfbpd_core.stream.outlets import EstimateOutlet, Outlet
from nfbpd_core.stream.sockets import ESTIMATE_ADDRESS, SLOT_ADDRESS

from .block import Arrays, Block, vector
from .link import make_link
from .tags import Items, SlotNames

AnyOutlet = TypeVar("AnyOutlet", bound=Outlet)

_LINGER_S = 0.7


class Sink(Block, Generic[AnyOutlet]):
    def __init__(self, name: str, ports: Any, outlet: AnyOutlet) -> None:
        super().__init__(name, ports, None)
        self.outlet, self.address = outlet, outlet.address

    @property
    def sent(self) -> int:
        return self.outlet.sent

    def flush(self, timeout_s: float) -> bool:
        """After the flowgraph stops: wait for a slow receiver, and say whether it has all."""
        return self.outlet.flush(timeout_s)

    def _send(self, items: np.ndarray) -> Iterator[bool]:
        """Offer each to the outlet in turn, and give its answer."""
        raise NotImplementedError

    def _open(self) -> None:
        self.outlet.open()

    def _close(self) -> None:
        self.flush(_LINGER_S)

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        self.consume(0, sum(itertools.takewhile(bool, self._send(inputs[0]))))
        return 0


class zmq_slot_sink(Sink[Outlet]):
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
        outlet = Outlet(endpoint, (codec.message_bytes(wire.SLOT), 8 * config.num_slots), wait_s)
        super().__init__("ZMQ Slot Sink", [vector(config.slot_shape)], outlet)
        self._codec, self._names = codec, SlotNames(self, config.num_slots)
        self._told = self._announcements = 0

    @property
    def sent(self) -> int:
        return self.outlet.sent - self._announcements

    def _send(self, items: np.ndarray) -> Iterator[bool]:
        for name, values in zip(self._names.read(len(items)), items, strict=True):
            is_known = name.combiner in (0, self._told) or self._tell(name)
            yield is_known and self.outlet.offer(partial(self._codec.encode_slot, name, values))

    def _tell(self, name: SlotId) -> bool:
        """Send a recording's combiner ahead of its slots, as no receiver has chosen it."""
        config = self._codec.config
        if (combiner := announced(config, name.combiner)) and combiner.is_foreign:
            frame = FrameId(0, name.frame, name.stream)
            if not self.outlet.offer(partial(encode_combiner, config, frame, combiner)):
                return False
            self._announcements += 1
        self._told = name.combiner
        return True


class zmq_estimate_sink(Sink[EstimateOutlet]):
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
        outlet = EstimateOutlet(endpoint, codec, paths_only, wait_s)
        super().__init__("ZMQ Estimate Sink", [vector(config.channel_shape)], outlet)
        self._items = Items(self, 0, config.channel_shape)

    def _send(self, items: np.ndarray) -> Iterator[bool]:
        for index in range(len(items)):
            yield self.outlet.send(self._items.peek(items, index).result)
