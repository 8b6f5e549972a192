"""The ZMQ Combiner Sink block."""

from collections.abc import Sequence
from typing import Any

from nfbpd_core import SystemConfig
from nfbpd_core.model.combiner_set import announced
from nfbpd_core.stream.notices import Notices
from nfbpd_core.stream.outlets import CombinerOutlet
from nfbpd_core.stream.sockets import COMBINER_ADDRESS

from .link import make_link
from .tags import COMBINER, read_number
from .zmq_sinks import Sink


class zmq_combiner_sink(Sink[CombinerOutlet]):
    """Publishes each combiner that a Channel Estimator's port `combiner` names, for the array.

    It is always live, since an array wants only the newest.

    Args:
        config: the system.
        address, bind, curve_key, curve_peers: as for `zmq_slot_sink`.
    """

    def __init__(
        self,
        config: SystemConfig,
        address: str = COMBINER_ADDRESS,
        *,
        bind: bool = True,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        endpoint, _ = make_link(config, None, address, bind, False, curve_key, curve_peers)
        super().__init__("ZMQ Combiner Sink", None, CombinerOutlet(endpoint, config))
        self._config, self._notices = config, Notices()
        self.message_port_register_in(COMBINER)
        self.set_msg_handler(COMBINER, self.publish)

    def publish(self, message: Any) -> None:
        if combiner := announced(self._config, read_number(message, "combiner") or 0):
            self._guarded(self.outlet.publish, combiner, read_number(message, "frame") or 0)
        else:
            text = "ZMQ Combiner Sink skips a message that names no combiner"
            self._notices.warn("message", text)
