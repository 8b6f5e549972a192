"""The receiving end of a link, whatever its messages hold."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from ..util import checks
from .notices import Notices
from .sockets import WAIT_S, Endpoint, Listener
from .wire import WireError

log = logging.getLogger("nfbpd")
Item = TypeVar("Item")

_SILENCE_S, _TIDY_S = 3.0, 1.0

# The sockets of stopped lossless readers, by address. GNU Radio stops its blocks for `lock` too,
# and closing would discard what is on its way. The next reader of the address takes one over.
_parked: dict[str, tuple[object, Listener]] = {}


class Reader(Generic[Item]):
    """Turns messages into items. It counts and skips bad ones, and explains a silence.

    Any thread may call it. A subclass gives `_decode`.

    Args:
        sizes: a `Listener`'s arguments after the endpoint.
        idle_s: it ends after this long without a good message; 0 never does. The clock starts at
            the first message of any kind.
    """

    def __init__(
        self, endpoint: Endpoint, sizes: tuple[int, int, Sequence[bytes]], idle_s: float
    ) -> None:
        self._idle_s = checks.number("idle_s", idle_s, 0) or math.inf
        self.endpoint, self._sizes = endpoint, sizes
        # A port is claimed now. A connection waits for the first read, so no sender begins early.
        self._listener = self._open() if endpoint.bind else None
        if self._listener:
            self.endpoint = self._listener.endpoint
        self.address = self.endpoint.address
        self._malformed, self._notices = Counter[str](), Notices()
        self._lock, self._tidy_at = threading.Lock(), 0.0
        self._is_stopped, self._is_finishing = True, False
        self.resume()

    def resume(self) -> None:
        """After `stop`, let the next `read` open the socket again."""
        if self._is_stopped:
            self._heard_at, self.has_ended = math.inf, False
            self._complain_at: float | None = None
            self._is_stopped = False

    def finish(self) -> None:
        """Make the next `read` the last, which closes the socket."""
        self._is_finishing = True

    def stop(self) -> None:
        """Close the socket. A lossless one is kept, unless `finish` has been called."""
        self._is_stopped = True
        with self._lock:
            listener, self._listener = self._listener, None
        if listener and self.endpoint.lossless and not self._is_finishing:
            _parked[self.address] = (self.endpoint, self._sizes), listener
        elif listener:
            listener.close()
        self._is_finishing = False

    def read(self, wait: bool) -> list[Item]:
        """What has come. With `wait`, and if nothing has, it returns after a moment."""
        with self._lock:
            if not (self._is_stopped or self.has_ended):
                return self._read(wait)
        time.sleep(WAIT_S * wait)
        return []

    def counters(self) -> dict[str, Any]:
        """Under the names that `status.account` takes."""
        return {"malformed_by_reason": dict(self._malformed)}

    def _decode(self, message: Any) -> list[Item]:
        """Or raise `WireError`."""
        raise NotImplementedError

    def _receive(self, listener: Listener, wait: bool) -> list[Any]:
        """A live link is read well ahead, so that what is stale by now can be dropped."""
        messages: list[Any] = []
        most = self._sizes[1] if self.endpoint.lossless else listener.queue_length
        while len(messages) < most:
            if (message := listener.receive(wait and not messages)) is None:
                break
            messages.append(message)
        return messages

    def _remainder(self) -> list[Any]:
        """Messages that `_receive` has kept back."""
        return []

    def _count_of(self, message: Any) -> int:
        """That a malformed message counts for."""
        return 1

    def _read(self, wait: bool) -> list[Item]:
        if self._is_finishing:
            if self._listener:
                self._listener.close()
            self._listener, self.has_ended = None, True
            return self._decoded(self._remainder())
        listener = self._listener = self._listener or self._open()
        messages, now = self._receive(listener, wait), time.monotonic()
        if self._complain_at is None or messages:
            self._complain_at = max(self._complain_at or 0, now + _SILENCE_S)
        if now > self._tidy_at:
            self._tidy_at = now + _TIDY_S
            listener.tidy()
        if wait and not messages:
            self._bear_silence(listener, now > self._complain_at)
        items = self._decoded(messages)
        self._is_finishing |= wait and time.monotonic() > self._heard_at + self._idle_s
        return items

    def _decoded(self, messages: list[Any]) -> list[Item]:
        items: list[Item] = []
        for message in messages:
            try:
                items += self._decode(message)
                self._heard_at = time.monotonic()
            except WireError as error:
                self._notices.skipping(error.reason, error)
                self._malformed[error.reason] += self._count_of(message)
                self._heard_at = min(self._heard_at, time.monotonic())
        return items

    def _open(self) -> Listener:
        purpose, listener = _parked.pop(self.endpoint.address, (None, None))
        if listener and purpose == (self.endpoint, self._sizes):
            return listener
        if listener:
            listener.close()
        return Listener(self.endpoint, *self._sizes)

    def _bear_silence(self, listener: Listener, is_long: bool) -> None:
        if listener.mend():
            self._notices.warn(
                "connection",
                f"{self.address} was cut off: a message over {listener.max_bytes} bytes, or "
                "the other end differs in --lossless or CURVE keys; reconnecting",
            )
        elif is_long:
            self._complain_at = math.inf
            log.warning(
                "nothing has arrived on %s for %g s. Check that the sender is running, %s this "
                "address, is a %s socket (--lossless on both ends or neither), sends the users "
                "subscribed to, and has the same CURVE keys",
                *(self.address, _SILENCE_S, "connects to" if self.endpoint.bind else "binds"),
                "PUSH" if self.endpoint.lossless else "PUB",
            )
