"""A thread that drains a socket, so that a busy flowgraph never leaves stale data in it."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from .. import checks
from .inbox import Inbox
from .notices import Notices
from .sockets import Endpoint, Listener
from .wire import FRAME, KINDS, SLOT, Codec, WireError, topic

log = logging.getLogger("nfbpd")

_SILENCE_S, _TIDY_S = 3.0, 1.0
_STRAGGLING = 4  # frames; one further back than this begins a new count
_WILD = 2**20  # frames; a longer jump is a new count or a corrupt header, not a loss

# The sockets of stopped lossless readers, by address. GNU Radio stops its blocks for `lock` too,
# and closing would discard what is on its way. The next reader of the address takes one over.
_parked: dict[str, tuple[object, Listener]] = {}


class Reader:
    """Delivers (name, content) pairs through `inbox`; malformed messages are counted and skipped.

    Args:
        per_frame: slots or estimates in a frame.
        users: those to subscribe to; none is all.
    """

    def __init__(
        self, endpoint: Endpoint, codec: Codec, kind: int, per_frame: int, users: Sequence[int]
    ) -> None:
        if users and endpoint.lossless:
            raise ValueError("a lossless link (PUSH/PULL) cannot select users; use live mode")
        users = [checks.whole("user", user, 0, 2**16 - 1) for user in users]
        topics = [topic(each, user) for user in users for each in KINDS[kind]]
        self._endpoint = endpoint
        self._sizes = codec.message_bytes(FRAME if kind == SLOT else kind), 8 * per_frame, topics
        self._decode: Callable[[bytes], list[Any]] = (
            codec.decode_slots if kind == SLOT else lambda each: [codec.decode_estimate(each)]
        )
        # A port is claimed now. A connection waits for `start`, so that no sender begins early.
        self._listener = self._open() if endpoint.bind else None
        if self._listener:
            self._endpoint = self._listener.endpoint
        self.address = self._endpoint.address
        self.inbox: Inbox[Any] = Inbox(per_frame, endpoint.lossless)
        self.received = self.frames = self.missing_frames = 0
        self._newest: dict[int, tuple[int, int]] = {}  # each user's stream and frame
        self.malformed: Counter[str] = Counter()
        self._notices = Notices()
        self._error: Exception | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def take(self, limit: int, timeout_s: float) -> list[Any]:
        """Waiting messages, oldest first. The first call starts the thread."""
        if self._error:
            raise self._error
        if self._thread is None and not self._stopping.is_set():
            self._thread = threading.Thread(target=self._run, name="nfbpd-reader", daemon=True)
            self._thread.start()
        return self.inbox.take(limit, timeout_s)

    def stop(self, for_good: bool = False) -> None:
        """Stop reading. What is in the inbox can still be taken."""
        self._stopping.set()
        if self._thread:
            self._thread.join()
        listener, self._listener = self._listener, None
        if listener and self._endpoint.lossless and not for_good and not self._error:
            _parked[self.address] = (self._endpoint, self._sizes), listener
        elif listener:
            listener.close()

    def _open(self) -> Listener:
        purpose, listener = _parked.pop(self._endpoint.address, (None, None))
        if listener and purpose == (self._endpoint, self._sizes):
            return listener
        if listener:
            listener.close()
        return Listener(self._endpoint, *self._sizes)

    def resume(self) -> None:
        """Let the next `take` open the socket again."""
        if self._stopping.is_set():
            self._thread = self._error = None
            self._stopping.clear()

    def _run(self) -> None:
        try:
            self._listener = self._listener or self._open()
            self._listen(self._listener)
        except Exception as error:
            self._error = error

    def _listen(self, listener: Listener) -> None:
        complain_at: float | None = time.monotonic() + _SILENCE_S
        tidy_at = 0.0
        while not self._stopping.is_set():
            if time.monotonic() > tidy_at:
                tidy_at = time.monotonic() + _TIDY_S
                listener.tidy()
            if not self.inbox.wait_for_room(0.05):
                continue
            message = listener.receive()
            if message is not None:
                complain_at = complain_at and time.monotonic() + _SILENCE_S
                self._accept(message)
            elif listener.mend():
                self._notices.warn(
                    "connection",
                    f"{self.address} was cut off: a message over {listener.max_bytes} bytes, or "
                    "the other end differs in --lossless or CURVE keys; reconnecting",
                )
            elif complain_at and time.monotonic() > complain_at:
                complain_at = None
                self._explain_silence()

    def _accept(self, message: bytes) -> None:
        try:
            items = self._decode(message)
        except WireError as error:
            self._notices.skipping(error.reason, error)
            self.received += 1
            self.malformed[error.reason] += 1
        else:
            self.received += len(items)
            name = items[0][0]
            key = name.stream, name.frame
            if key != self._newest.get(name.user):
                self._count_frame(name.user, *key)
            self.inbox.put(name.user, key, *items)

    def _count_frame(self, user: int, stream: int, frame: int) -> None:
        last_stream, last = self._newest.get(user, (None, 0))
        step = frame - last if stream == last_stream and abs(frame - last) < _WILD else 1
        if -_STRAGGLING < step < 0:
            return
        self._newest[user] = stream, frame
        self.frames += 1
        self.missing_frames += max(step - 1, 0)

    def _explain_silence(self) -> None:
        bind, lossless = self._endpoint.bind, self._endpoint.lossless
        log.warning(
            "nothing has arrived on %s for %g s. Check that the sender is running, %s this "
            "address, is a %s socket (--lossless on both ends or neither), sends the users "
            "subscribed to, and has the same CURVE keys",
            *(self.address, _SILENCE_S, "connects to" if bind else "binds"),
            "PUSH" if lossless else "PUB",
        )
