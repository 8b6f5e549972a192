"""An array's end of the live loop: the combiners that a receiver publishes."""

from ..config import SystemConfig
from ..model.combiner_set import Combiner
from .link_wire import combiner_bytes, decode_combiner
from .notices import Notices
from .sockets import Endpoint, Listener
from .wire import WireError


class CombinerListener:
    """Bad messages are explained once, and skipped."""

    def __init__(self, config: SystemConfig, endpoint: Endpoint) -> None:
        self._config, self._listener = config, Listener(endpoint, combiner_bytes(config), 4)
        self._notices, self._checksum = Notices(), 0
        self.close = self._listener.close

    def newest(self, wait: bool = False) -> Combiner | None:
        """Of those that have come since the last call, unless it is a repeat."""
        self._listener.mend()
        message = None
        while (later := self._listener.receive(wait and message is None)) is not None:
            message = later
        try:
            combiner = None if message is None else decode_combiner(self._config, message)
        except WireError as error:
            self._notices.skipping(error.reason, error)
            return None
        if not combiner or combiner.checksum == self._checksum:
            return None
        self._checksum = combiner.checksum
        return combiner
