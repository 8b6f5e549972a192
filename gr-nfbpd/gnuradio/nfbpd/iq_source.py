"""The ZMQ IQ Source block."""

from collections.abc import Sequence

from nfbpd_core import SystemConfig
from nfbpd_core.stream.link_wire import SAMPLES_BYTES, decode_samples
from nfbpd_core.stream.sockets import SLOT_ADDRESS

from .link import make_link
from .listening import Listening
from .samples import BUFFER, Chains, streams


class zmq_iq_source(Listening):
    """Receives samples, and gives each RF chain's with `rx_time` tags.

    Arguments are `zmq_slot_source`'s.
    """

    def __init__(
        self,
        config: SystemConfig,
        address: str = SLOT_ADDRESS,
        *,
        bind: bool = False,
        lossless: bool = False,
        idle_s: float = 0.0,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        endpoint, _ = make_link(config, None, address, bind, lossless, curve_key, curve_peers)
        ports = streams(config.num_rf_chains)
        super().__init__("ZMQ IQ Source", ports, endpoint, (SAMPLES_BYTES, 8), idle_s)
        for port in range(config.num_rf_chains):
            self.set_min_output_buffer(port, BUFFER)
        self._config, self._chains = config, Chains(config, self._outbox)

    def _take(self, message: bytes) -> None:
        self._chains.put(*decode_samples(self._config, message))
