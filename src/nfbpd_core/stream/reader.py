"""Draining a socket, so that a busy flowgraph never leaves stale data in it.

Whoever asks for messages reads the socket, which saves a hand-over. A thread stands in while nobody
asks.
"""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from ..frames import FrameId, Result, SlotId
from ..model.combiner_set import announce
from ..util import checks
from .inbox import Inbox
from .link_wire import decode_combiner
from .notices import Notices
from .runs import Gatherer, Joined, Run
from .sockets import Endpoint, Listener, largest_message
from .wire import COMBINER, FRAME, KINDS, SLOT, Codec, WireError, topic

log = logging.getLogger("nfbpd")

_ANNOUNCEMENT = topic(COMBINER, 0)
_SILENCE_S, _TIDY_S = 3.0, 1.0
_AWAY_S = 0.02  # after which the thread stands in
_REFUSED_MS = 2  # before frames that were refused are offered again
_STRAGGLING = 4  # frames; one further back than this begins a new count
_WILD = 2**20  # frames; a longer jump is a new count or a corrupt header, not a loss

# The sockets of stopped lossless readers, by address. GNU Radio stops its blocks for `lock` too,
# and closing would discard what is on its way. The next reader of the address takes one over.
_parked: dict[str, tuple[object, Listener]] = {}


class Reader:
    """Delivers runs of slots, or lists of one estimate. Malformed messages are counted and skipped.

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
        topics += [topic(COMBINER, 0)] * (bool(users) and kind == SLOT)
        self._endpoint = endpoint
        self._sizes = codec.message_bytes(FRAME if kind == SLOT else kind), 8 * per_frame, topics
        self._codec, most = codec, largest_message(self._sizes[0])
        self._gatherer = Gatherer(codec, per_frame, most) if kind == SLOT else None
        # A port is claimed now. A connection waits for `start`, so that no sender begins early.
        self._listener = self._open() if endpoint.bind else None
        if self._listener:
            self._endpoint = self._listener.endpoint
        self.address = self._endpoint.address
        self.inbox = Inbox(per_frame, endpoint.lossless)
        self.received = self.frames = self.missing_frames = 0
        self._newest: dict[int, tuple[int, int]] = {}  # each user's stream and frame
        self.malformed: Counter[str] = Counter()
        self._notices = Notices()
        self._error: Exception | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._reading = threading.Lock()
        self._asked_at = self._tidy_at = 0.0
        self._complain_at = math.inf

    def take(
        self, limit: int, timeout_s: float, refuses: Callable[[int], bool] | None = None
    ) -> list[Any]:
        """What waits, oldest first. The first call starts the thread."""
        if self._error:
            raise self._error
        if not self._stopping.is_set():
            if self._thread is None:
                self._complain_at = time.monotonic() + _SILENCE_S
                self._thread = threading.Thread(target=self._run, name="nfbpd-reader", daemon=True)
                self._thread.start()
            self._asked_at = math.inf
            self._read(timeout_s)
        until = time.monotonic() + timeout_s
        while True:
            with self._reading:
                parts, listener = self.inbox.take(limit, refuses), self._listener
                if parts or not (self.inbox.size and listener) or time.monotonic() > until:
                    self._asked_at = time.monotonic()
                    return parts
                # All are refused. A source that returned now would be left to sleep for many ms.
                has_come = listener.wait(_REFUSED_MS)
            if has_come:
                self._read(_AWAY_S, even_if_held=True)

    def stop(self, for_good: bool = False) -> None:
        """Stop reading. What is in the inbox can still be taken."""
        self._stopping.set()
        if self._thread:
            self._thread.join()
        for each in self._gatherer.flush() if self._gatherer else ():
            self._accept(each)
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
            while not self._stopping.wait(_AWAY_S):
                while time.monotonic() > self._asked_at + _AWAY_S and self._read(0):
                    if self._stopping.is_set():
                        return
        except Exception as error:
            self._error = error

    def _read(self, timeout_s: float, even_if_held: bool = False) -> bool:
        """Take in what has come, waiting if the inbox is empty; say whether anything had."""
        with self._reading:
            listener = self._listener = self._listener or self._open()
            if (now := time.monotonic()) > self._tidy_at:
                self._tidy_at = now + _TIDY_S
                listener.tidy()
            if not self.inbox.has_room:
                return False
            wait_s = 0 if self.inbox.size and not even_if_held else timeout_s
            if self._gatherer:
                due = self._gatherer.receive(listener, wait_s)
            else:
                message = listener.receive(wait_s > 0)
                due = [] if message is None else [Joined(message, [])]
            for each in due:
                self._accept(each)
            if wait_s and not due:
                self._bear_silence(listener)
            return bool(due)

    def _bear_silence(self, listener: Listener) -> None:
        if listener.mend():
            self._notices.warn(
                "connection",
                f"{self.address} was cut off: a message over {listener.max_bytes} bytes, or "
                "the other end differs in --lossless or CURVE keys; reconnecting",
            )
        elif time.monotonic() > self._complain_at:
            self._complain_at = math.inf
            self._explain_silence()

    def _accept(self, joined: Joined) -> None:
        try:
            if self._gatherer and joined.data.startswith(_ANNOUNCEMENT):
                announce(decode_combiner(self._codec.config, joined.data))
            elif self._gatherer:
                run = joined.decode(self._codec)
                self._put(run.first, run)
            else:
                result = self._codec.decode_estimate(joined.data)
                self._put(result.id, [result])
        except WireError as error:
            self._notices.skipping(error.reason, error)
            self._count(count := max(len(joined.times_ns), 1))
            self.malformed[error.reason] += count

    def _count(self, items: int) -> None:
        self.received += items
        self._complain_at = max(self._complain_at, time.monotonic() + _SILENCE_S)

    def _put(self, name: SlotId | FrameId, items: Run | list[Result]) -> None:
        self._count(len(items))
        key = name.stream, name.frame
        if key != self._newest.get(name.user):
            self._count_frame(name.user, *key)
        self.inbox.put(name.user, key, items)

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
