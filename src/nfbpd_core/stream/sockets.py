"""ZMQ sockets that never block for long, keep their queues bounded and close cleanly."""

import array
import contextlib
import errno
import fcntl
import os
import re
import socket as system_socket
import stat
import termios
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from ..util import limits
from .curve import Curve

SLOT_ADDRESS = "tcp://127.0.0.1:5555"
ESTIMATE_ADDRESS = "tcp://127.0.0.1:5556"
BEAM_ADDRESS = "tcp://127.0.0.1:5557"
SWITCH_ADDRESS = "tcp://127.0.0.1:5558"
COMBINER_ADDRESS = "tcp://127.0.0.1:5559"
ANY_PORT = "tcp://127.0.0.1:*"

WAIT_S = 0.05  # the longest that a call waits, so that its thread can be stopped
_WAIT_MS, _NOW = round(1000 * WAIT_S), int(zmq.NOBLOCK)
# A host that loses power sends no goodbye. TCP's probes find that within six seconds. ZMQ's own
# heartbeats will not do: a lossless receiver that holds back does not read their answers.
_IDLE_S, _PROBES, _CONNECT_MS = 2, 4, 2000
_QUEUE_BYTES = 2**23  # in each socket's queue
_MIN_MESSAGE_LIMIT = 2**26
_ADDRESS = re.compile(r"tcp://\S+:(\d{1,5}|\*)|ipc://.+")


@dataclass(frozen=True)
class Endpoint:
    """One end of a link. Live is PUB/SUB; lossless is PUSH/PULL, with backpressure."""

    address: str
    bind: bool
    lossless: bool = False
    curve: Curve | None = None

    def __post_init__(self) -> None:
        match = _ADDRESS.fullmatch(self.address) if isinstance(self.address, str) else None
        if not match or int((match[1] or "0").replace("*", "0")) > 65535:
            raise ValueError(
                f"address is {self.address!r}, but must look like {SLOT_ADDRESS} or ipc://PATH"
            )
        if not self.bind and match[1] and "*" in self.address:
            raise ValueError(f"cannot connect to {self.address}: name a host and a port, or bind")


def largest_message(usual_bytes: int) -> int:
    return max(_MIN_MESSAGE_LIMIT, usual_bytes + limits.MAX_JSON_BYTES)


class _Socket:
    def __init__(
        self, endpoint: Endpoint, kind: int, message_bytes: int, burst: int, events: int
    ) -> None:
        self.endpoint = endpoint
        # A context of its own, so that closing can wait for this queue alone.
        self._socket = zmq.Context().socket(kind)
        self._socket.linger = 0
        self._socket.sndtimeo = self._socket.rcvtimeo = _WAIT_MS
        self._socket.hwm = self.queue_length = max(min(_QUEUE_BYTES // message_bytes, 4096), burst)
        self.max_bytes = largest_message(message_bytes)
        self._socket.maxmsgsize = self.max_bytes
        self._socket.ipv6 = "[" in endpoint.address
        self._socket.tcp_keepalive = self._socket.tcp_keepalive_intvl = 1
        self._socket.tcp_keepalive_idle, self._socket.tcp_keepalive_cnt = _IDLE_S, _PROBES
        self._socket.connect_timeout = _CONNECT_MS  # or tries at a dark host grow minutes apart
        curve = endpoint.curve
        authenticator = curve.protect(self._socket, endpoint.bind) if curve else None
        self._monitor = _monitor(self._socket, events)
        # Left to the garbage collector, the context can go first and wait for its sockets forever.
        self.close = weakref.finalize(self, _release, self._socket, self._monitor, authenticator)
        self.close.atexit = False

    def _open(self) -> None:
        address = self.endpoint.address
        try:
            if self.endpoint.bind:
                _refuse_to_replace(address)
                _bind(self._socket, address)
            else:
                self._socket.connect(address)
        except (zmq.ZMQError, OSError) as error:
            self.close()
            verb = "bind" if self.endpoint.bind else "connect to"
            reason = os.strerror(error.errno or 0)
            raise ValueError(f"cannot {verb} {address}: {reason}; try another address") from None
        if address.endswith(":*"):  # from now on, and after a restart, it is this port
            address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
            self.endpoint = replace(self.endpoint, address=address)

    @property
    def address(self) -> str:
        return self.endpoint.address

    def _events(self) -> Iterator[tuple[int, int]]:
        while self._monitor.get(zmq.EVENTS) & zmq.POLLIN:  # type: ignore[operator]
            event = recv_monitor_message(self._monitor)
            yield int(event["event"]), int(event["value"])


def _monitor(socket: zmq.Socket, events: int) -> zmq.Socket:
    """Its queue has no limit: a full one would block libzmq's thread, and with it closing."""
    socket.monitor("inproc://monitor", events)
    monitor = socket.context.socket(zmq.PAIR)
    monitor.rcvhwm = 0
    monitor.connect("inproc://monitor")
    return monitor


def _bind(socket: zmq.Socket, address: str) -> None:
    """libzmq binds to numbers and interfaces, but not to the name of a host."""
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        if error.errno != errno.ENODEV or not address.startswith("tcp://"):
            raise
        host, _, port = address.removeprefix("tcp://").rpartition(":")
        try:
            number = system_socket.gethostbyname(host)
        except (OSError, UnicodeError):
            raise error from None
        socket.bind(f"tcp://{number}:{port}")


def _release(
    socket: zmq.Socket, monitor: zmq.Socket, authenticator: ThreadAuthenticator | None
) -> None:
    if authenticator:
        authenticator.stop()
    socket.disable_monitor()
    monitor.close(0)
    socket.close()
    socket.context.term()


def _refuse_to_replace(address: str) -> None:
    """libzmq deletes whatever is at an ipc path: a user's file, or another program's socket."""
    path = address.removeprefix("ipc://")
    if path == address or not os.path.exists(path):
        return
    if not stat.S_ISSOCK(os.stat(path).st_mode):
        raise OSError(errno.EEXIST, path)
    with system_socket.socket(system_socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) in (0, errno.EAGAIN):  # one that was left behind refuses
            raise OSError(errno.EADDRINUSE, path)


class Sender(_Socket):
    """`burst` is the number of messages that must fit in the queue however large they are.

    Attributes:
        lost: live messages that a subscriber had no room for. While there are several, ZMQ shows
            only the first of each stall.
    """

    def __init__(self, endpoint: Endpoint, message_bytes: int, burst: int) -> None:
        kind = zmq.PUSH if endpoint.lossless else zmq.XPUB
        joins = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED
        super().__init__(endpoint, kind, message_bytes, burst, joins)
        if not endpoint.lossless:
            self._socket.xpub_nodrop = 1
        # By descriptor. Over a lossless ipc link, each has a copy of its connection.
        self._peers: dict[int, system_socket.socket | None] = {}
        self._subscribed, self.lost = False, 0
        self._closing = threading.Thread(target=self._deliver_and_close, daemon=True)
        self._open()

    @property
    def has_peers(self) -> bool:
        """As of the last `tidy`."""
        return bool(self._peers)

    def has_receiver(self) -> bool:
        """Whether a message sent now would reach anyone; waits a moment for that."""
        if self.endpoint.lossless:
            return bool(self._socket.poll(_WAIT_MS, zmq.POLLOUT))
        if not self._subscribed and self._socket.poll(_WAIT_MS):
            self._subscribed = True
        return self._subscribed

    def send(self, message: bytes) -> bool:
        """False if a lossless link has no room yet."""
        try:
            self._socket.send(message, 0 if self.endpoint.lossless else _NOW)
        except zmq.Again:
            if self.endpoint.lossless:
                return False
            self.lost += 1
            self.tidy()
            if len(self._peers) > 1:  # the others get it, and all that follow while that one stalls
                self._socket.xpub_nodrop = 0
                self._socket.send(message)
                self._socket.xpub_nodrop = 1
        return True

    def tidy(self) -> None:
        """Take in notices of peers, which would pile up otherwise. Call it now and then."""
        while self._socket.get(zmq.EVENTS) & zmq.POLLIN:  # type: ignore[operator]
            self._subscribed |= self._socket.recv()[:1] == b"\1"
        for event, descriptor in self._events():
            if held := self._peers.pop(descriptor, None):
                held.close()
            if event != zmq.EVENT_DISCONNECTED:
                self._peers[descriptor] = self._hold(descriptor)

    def _hold(self, descriptor: int) -> system_socket.socket | None:
        if self.endpoint.lossless and self.address.startswith("ipc://"):
            with contextlib.suppress(OSError):
                unix = system_socket.AF_UNIX, system_socket.SOCK_STREAM
                return system_socket.fromfd(descriptor, *unix)
        return None

    def finish(self, timeout_s: float) -> bool:
        """Close once the queue is delivered; say whether that happened within the timeout."""
        if self._closing.ident is None:
            self._closing.start()
        self._closing.join(timeout_s)
        return not self._closing.is_alive()

    def _deliver_and_close(self) -> None:
        self.tidy()
        self._socket.linger = -1 if self.endpoint.lossless else 500
        self.close()
        # Over ipc, a libzmq receiver that is behind discards what it has not read once the
        # sender hangs up. So a copy of each connection stays open until all has been read.
        for peer in filter(None, self._peers.values()):
            unread = array.array("i", [1])
            with peer, contextlib.suppress(OSError):
                while fcntl.ioctl(peer, termios.TIOCOUTQ, unread) == 0 and unread[0]:
                    time.sleep(0.01)


class Listener(_Socket):
    """`topics` are the subscriptions of a live link; none means everything."""

    def __init__(
        self, endpoint: Endpoint, message_bytes: int, burst: int, topics: Sequence[bytes] = ()
    ) -> None:
        kind = zmq.PULL if endpoint.lossless else zmq.SUB
        losses = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        super().__init__(endpoint, kind, message_bytes, burst, losses)
        if not endpoint.lossless:
            for topic in topics or [b""]:
                self._socket.subscribe(topic)
        self._lost_at: float | None = None
        self._open()
        self.handle: int = self._socket.underlying  # for libzmq's own functions, until closed

    def receive(self, wait: bool = True) -> bytes | None:
        """The next message, or None: at once, or with `wait` after a moment of silence."""
        try:
            return self._socket.recv(0 if wait else _NOW)
        except zmq.Again:
            return None

    def receive_in_place(self, wait: bool) -> memoryview | None:
        """The same without a copy, which pays for large messages."""
        try:
            return self._socket.recv(0 if wait else _NOW, copy=False).buffer
        except zmq.Again:
            return None

    def tidy(self) -> None:
        """Take in notices of the connection, which would pile up otherwise."""
        for event, _ in self._events():
            self._lost_at = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None

    def mend(self) -> bool:
        """Reconnect if libzmq has given up, as it does on a message over `max_bytes` or a peer of
        the wrong type. Call it after silence; it says whether it had to."""
        self.tidy()
        if self.endpoint.bind or self._lost_at is None or time.monotonic() < self._lost_at + 0.3:
            return False
        self._lost_at = None
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self.endpoint.address)
        self._socket.connect(self.endpoint.address)
        return True
