"""What the sources share that turn each message into items of their own."""

import math
import time
from collections import Counter
from typing import Any

from nfbpd_core.stream.notices import Notices
from nfbpd_core.stream.sockets import Endpoint, Listener
from nfbpd_core.stream.wire import WireError
from nfbpd_core.util import checks

from .block import DONE, Arrays, Block
from .outbox import Outbox


class Listening(Block):
    """`sizes` are a message's bytes, and how many the socket holds."""

    def __init__(
        self, name: str, ports: Any, endpoint: Endpoint, sizes: tuple[int, int], idle_s: float
    ) -> None:
        super().__init__(name, None, ports)
        self.set_blkd_input_timer_value(1)  # or the scheduler sleeps 250 ms after an idle call
        self._idle_s = checks.number("idle_s", idle_s, 0) or math.inf
        self._outbox, self._notices, self._malformed = Outbox(self), Notices(), Counter[str]()
        # A port is claimed now. A connection waits for the start, so that no sender begins early.
        self._sizes, self._listener = sizes, Listener(endpoint, *sizes) if endpoint.bind else None
        self._endpoint = self._listener.endpoint if self._listener else endpoint
        self.address, self._finishing, self._heard_at = self._endpoint.address, False, math.inf

    def finish(self) -> None:
        """Close the socket, pass on what has been taken in, and then end the flowgraph."""
        self._finishing = True

    def counters(self) -> dict[str, Any]:
        """Messages that were skipped, in `malformed_by_reason`."""
        return {"malformed_by_reason": dict(self._malformed)}

    def _take(self, message: bytes) -> None:
        """Put its items in the outbox, or raise `WireError`."""
        raise NotImplementedError

    def _close(self) -> None:
        if self._listener and (self._finishing or not self._endpoint.lossless):
            self._listener.close()
            self._listener = None
        self._finishing, self._heard_at = False, math.inf

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if self._outbox:
            return self._outbox.write(outputs)
        if self._finishing:
            return DONE
        self._listener = self._listener or Listener(self._endpoint, *self._sizes)
        message, now = self._listener.receive(), time.monotonic()
        if message is None:
            self._listener.mend()
        else:
            try:
                self._take(message)
                self._heard_at = now
            except WireError as error:
                self._notices.skipping(error.reason, error)
                self._malformed[error.reason] += 1
                self._heard_at = min(self._heard_at, now)
        self._finishing |= now > self._heard_at + self._idle_s
        return self._outbox.write(outputs)
