"""The ZMQ Beam Sink block."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.beamforming.hybrid import Hybrid
from nfbpd_core.beamforming.weights import DELAY_LINES
from nfbpd_core.stream.outlets import BeamOutlet
from nfbpd_core.stream.sockets import BEAM_ADDRESS

from .block import vector
from .link import make_link
from .system import as_combiner
from .tags import Items
from .zmq_sinks import Sink


class zmq_beam_sink(Sink[BeamOutlet]):
    """Estimates in; each frame's `nfbpd_core.hybrid_beams` go out as one message.

    Live, it never holds the estimates back: when it is behind, it serves the newest frame.

    Args:
        config: the system; it waits for `num_users` estimates of a frame.
        address, bind, lossless, curve_key, curve_peers: as for `zmq_slot_sink`.
        combiner, bits, delay_lines: as for `hybrid_beams`.
        timeout_s: how long a frame waits for a missing user, once.
    """

    def __init__(
        self,
        config: SystemConfig,
        address: str = BEAM_ADDRESS,
        *,
        combiner: Any = None,
        bits: int = 0,
        delay_lines: int = DELAY_LINES,
        timeout_s: float = 0.25,
        bind: bool = True,
        lossless: bool = False,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        endpoint, _ = make_link(config, None, address, bind, lossless, curve_key, curve_peers)
        hybrid = Hybrid(config, as_combiner(config, combiner), bits, delay_lines)
        outlet = BeamOutlet(endpoint, config, hybrid, timeout_s)
        super().__init__("ZMQ Beam Sink", [vector(config.channel_shape)], outlet)
        self._items = Items(self, 0, config.channel_shape)

    def _open(self) -> None:
        super()._open()
        self.outlet.start()

    def _close(self) -> None:
        try:
            self.outlet.stop()
        finally:
            super()._close()

    def _send(self, items: np.ndarray) -> Iterator[bool]:
        for index in range(len(items)):
            if has_room := self.outlet.has_room():
                self.outlet.add(self._items.peek(items, index, copy=True).result)
            yield has_room
