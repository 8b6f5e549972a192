"""The sending ends of a receiver: estimates, beams, combiners and switching times."""

import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable

from ..beamforming.hybrid import Hybrid
from ..config import SystemConfig
from ..frames import FrameId, Result
from ..iq.commands import SwitchSchedule
from ..iq.synchroniser import SwitchTiming
from ..model.combiner_set import Combiner
from ..util import checks
from .link_wire import beams_bytes, combiner_bytes, encode_beams, encode_combiner, encode_switch
from .matching import UserMatcher
from .notices import Notices
from .sockets import WAIT_S, Endpoint, Sender
from .wire import ESTIMATE, Codec

_TIDY_S = 0.2
_LAST_S = 2.0  # after a stop, for the beams of the frames that have come
_PUBLISH_S = 0.02  # at least, between switching times that say nothing new


class Outlet:
    """A socket that any thread may send on, and that can be opened again after `flush`.

    Args:
        sizes: a `Sender`'s arguments after the endpoint.
        wait_s: the first message is refused for so long, or until a subscriber has come.

    Attributes:
        sent: messages that it has taken.
    """

    def __init__(self, endpoint: Endpoint, sizes: tuple[int, int], wait_s: float = 0.0) -> None:
        self._wait_s, self._sizes = checks.number("wait_s", wait_s, 0), sizes
        self._sender, self._lock = Sender(endpoint, *sizes), threading.Lock()
        self._is_closed, self._tidy_at = False, 0.0
        self._wait_until: float | None = None
        self.address, self.sent, self._lost = self._sender.address, 0, 0

    @property
    def undelivered(self) -> int:
        """Those of the `sent` that a subscriber is known to have had no room for."""
        return self._lost + self._sender.lost

    def open(self) -> None:
        with self._lock:
            if self._is_closed:
                self._lost = self.undelivered
                self._sender = Sender(self._sender.endpoint, *self._sizes)
            self._is_closed, self._wait_until = False, None

    def flush(self, timeout_s: float) -> bool:
        """Close once the queue is delivered; say whether that happened within the timeout."""
        self._is_closed = True
        with self._lock:
            return self._sender.finish(timeout_s)

    def offer(self, encode: Callable[[], bytes]) -> bool:
        """Send a message, or say after a moment that it cannot yet. For nobody, none is made."""
        with self._lock:
            if not self._is_closed:
                is_taken = self._offer(encode)
                self.sent += is_taken
                return is_taken
        time.sleep(WAIT_S)
        return False

    def _offer(self, encode: Callable[[], bytes]) -> bool:
        sender, now = self._sender, time.monotonic()
        if self._wait_until is None:
            self._wait_until = now + self._wait_s
        if now < self._wait_until and not sender.has_receiver():
            return False
        self._wait_until = 0.0
        if now > self._tidy_at or not sender.has_peers:
            sender.tidy()
            self._tidy_at = now + _TIDY_S
        return sender.send(encode()) if sender.has_peers or sender.endpoint.lossless else True


class EstimateOutlet(Outlet):
    """With `paths_only`, the paths' amplitudes go in place of the channel."""

    def __init__(
        self, endpoint: Endpoint, codec: Codec, paths_only: bool = False, wait_s: float = 0.0
    ) -> None:
        self._codec, self._paths_only = codec, checks.flag("paths_only", paths_only)
        size = codec.message_bytes(ESTIMATE) // (codec.config.num_subcarriers if paths_only else 1)
        super().__init__(endpoint, (size, 8), wait_s)
        self._notices = Notices()
        if paths_only:
            codec.warm()

    def send(self, result: Result) -> bool:
        is_taken = self.offer(lambda: self._codec.encode_estimate(result, self._paths_only))
        if self._sender.lost:
            text = f"a consumer on {self.address} does not keep up, and is losing estimates"
            self._notices.warn("stalled", f"{text}; --lossless would wait for it")
        return is_taken


class BeamOutlet(Outlet):
    """Sends each frame's beams from a thread of its own. Live, it serves only the newest frame.

    Args:
        timeout_s: how long a frame waits for a missing user, once.
    """

    def __init__(
        self, endpoint: Endpoint, config: SystemConfig, hybrid: Hybrid, timeout_s: float = 0.25
    ) -> None:
        self._hybrid, self._count = hybrid, config.num_users
        self._matcher = UserMatcher(config.num_users, timeout_s)
        super().__init__(endpoint, (beams_bytes(config), 8))
        self._groups: deque[list[Result]] = deque(maxlen=None if endpoint.lossless else 1)
        self._changed, self._thread = threading.Condition(), threading.Thread()
        self._users, self._notices, self._stop_at = set[int](), Notices(), math.inf
        self._error: Exception | None = None

    def start(self) -> None:
        self._hybrid.warm()
        self._stop_at, self._error = math.inf, None
        self._thread = threading.Thread(target=self._run, name="nfbpd-beams", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop_at = time.monotonic() + _LAST_S
        if self._thread.is_alive():
            self._thread.join()
        if self._error:
            raise self._error

    def has_room(self) -> bool:
        """Lossless, it waits a moment for the last frame to be served."""
        with self._changed:
            is_live = self._groups.maxlen is not None
            return is_live or self._changed.wait_for(lambda: not self._groups, WAIT_S)

    def add(self, result: Result) -> None:
        if self._error:
            raise self._error
        with self._changed:
            self._groups += self._matcher.add(result, time.monotonic())
            if self._groups:
                self._changed.notify_all()
        self._users.add(result.id.user)
        if len(self._users) > self._count:
            text = f"more than {self._count} users send; set num_users to serve them together"
            self._notices.warn("users", text)

    def _run(self) -> None:
        try:
            while time.monotonic() < self._stop_at and (self._groups or self._stop_at == math.inf):
                with self._changed:
                    self._changed.wait_for(lambda: self._groups, WAIT_S)
                    self._groups += self._matcher.ready(time.monotonic())
                    group = self._groups.popleft()[: self._count] if self._groups else None
                    self._changed.notify_all()
                while group and not self._send(group) and time.monotonic() < self._stop_at:
                    pass
        except Exception as error:
            self._error = error

    def _send(self, group: list[Result]) -> bool:
        estimates, users = [each.estimate for each in group], [each.id.user for each in group]
        return self.offer(lambda: encode_beams(group[0].id, self._hybrid.beams(estimates, users)))


class CombinerOutlet(Outlet):
    """It is always live, since an array wants only the newest."""

    def __init__(self, endpoint: Endpoint, config: SystemConfig) -> None:
        super().__init__(endpoint, (combiner_bytes(config), 4))
        self._config, self._stream = config, secrets.randbits(32)

    def publish(self, combiner: Combiner, number: int) -> None:
        name = FrameId(0, number, self._stream, time.time_ns())
        self.offer(lambda: encode_combiner(self._config, name, combiner))


class SwitchOutlet(Outlet):
    """Tells an array when its next frame begins. With `lists_beams`, also the slots' beams."""

    def __init__(
        self, endpoint: Endpoint, config: SystemConfig, schedule: SwitchSchedule, lists_beams: bool
    ) -> None:
        super().__init__(endpoint, (2**16, 8))
        self._config, self._schedule, self._lists_beams = config, schedule, lists_beams
        self.open()

    def open(self) -> None:
        super().open()
        self._stream, self._first, self._published_at = secrets.randbits(32), -1, 0.0
        self._timing = self._schedule.timing

    def publish(self, now: int, timing: SwitchTiming | None = None, is_aimed: bool = False) -> None:
        """`now` is the index of the newest sample, and `timing` as last measured."""
        schedule = self._schedule
        if timing:
            schedule.follow(timing)
        first, is_new = schedule.frame_after(now + schedule.lead), schedule.timing != self._timing
        if first == self._first or not (
            is_new or time.monotonic() > self._published_at + _PUBLISH_S
        ):
            return
        self._first, self._published_at, self._timing = first, time.monotonic(), schedule.timing
        details = {"edges": schedule.edges.tolist(), **schedule.timing._asdict()}
        details["first_sample"] = first
        if schedule.beams is not None and self._lists_beams and not is_aimed:
            details["beams"] = schedule.beams.tolist()
        self.offer(lambda: encode_switch(self._config, self._stream, first, details))
