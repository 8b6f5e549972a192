"""The ZMQ Combiner Sink block."""

import secrets
import time
from collections.abc import Sequence
from typing import Any

from nfbpd_core import SystemConfig
from nfbpd_core.frames import FrameId
from nfbpd_core.model.combiner_set import announced
from nfbpd_core.stream.link_wire import combiner_bytes, encode_combiner
from nfbpd_core.stream.notices import Notices
from nfbpd_core.stream.sockets import COMBINER_ADDRESS, Sender

from .block import Block
from .link import make_link
from .tags import COMBINER, read_number


class zmq_combiner_sink(Block):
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
        super().__init__("ZMQ Combiner Sink", None, None)
        self._sender: Sender | None = Sender(endpoint, combiner_bytes(config), 4)
        self._config, self._endpoint, self._notices = config, self._sender.endpoint, Notices()
        self.address, self.sent, self._stream = self._sender.address, 0, secrets.randbits(32)
        self.message_port_register_in(COMBINER)
        self.set_msg_handler(COMBINER, self.publish)

    def publish(self, message: Any) -> None:
        self._guarded(self._send, message)

    def _send(self, message: Any) -> None:
        combiner = announced(self._config, read_number(message, "combiner") or 0)
        if not (combiner and self._sender):
            self._notices.warn(
                "message", "ZMQ Combiner Sink skips a message that names no combiner"
            )
            return
        name = FrameId(0, read_number(message, "frame") or 0, self._stream, time.time_ns())
        self._sender.tidy()
        self.sent += self._sender.send(encode_combiner(self._config, name, combiner))

    def _open(self) -> None:
        self._sender = self._sender or Sender(self._endpoint, combiner_bytes(self._config), 4)

    def _close(self) -> None:
        if self._sender:
            self._sender.close()
        self._sender = None
