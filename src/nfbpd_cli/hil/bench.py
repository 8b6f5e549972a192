"""Playing frames to a device, and matching its estimates to the truth by user and frame."""

import itertools
import logging
import queue
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nfbpd_core import Emulator
from nfbpd_core.sim.emulator import EmulatedFrame
from nfbpd_core.stream.sockets import Listener, Sender
from nfbpd_core.stream.wire import Codec, WireError

from .feeds import SlotFeed

log = logging.getLogger("nfbpd")

_KNOCK_S, _KNOCK_GROWTH = 0.25, 1.5  # a slow device must not drown in knocks
_LEAST_PATIENCE_S, _PATIENCE = 1.0, 4.0  # the second in the longest latencies so far
_MAX_WAITING_BYTES = 2**30  # of true channels; beyond it the oldest counts as lost


@dataclass
class Outcome:
    """One frame. It has no `latency_s` if no estimate came, nor `nmse` if its truth is zeros."""

    user: int
    frame: int
    nmse: float | None = None
    latency_s: float | None = None
    empty_subcarriers: int = 0  # whose truth is all zeros, so that they are not judged


@dataclass
class Run:
    outcomes: list[Outcome] = field(default_factory=list)
    answered: bool = False
    ignored: Counter[str] = field(default_factory=Counter)  # messages, by reason


class Bench:
    def __init__(
        self,
        emulator: Emulator,
        feed: SlotFeed,
        codec: Codec,
        sender: Sender,
        listener: Listener,
        timeout_s: float,
    ) -> None:
        self._emulator, self._codec, self._sender = emulator, codec, sender
        self._listener, self._timeout_s = listener, timeout_s
        self._feed = feed
        self._arrivals: queue.Queue[tuple[float, bytes]] = queue.Queue(64)
        self._stopping = threading.Event()
        self._waiting: dict[tuple[int, int], tuple[Outcome, np.ndarray, float]] = {}
        self._first = 0  # the frame number at which measuring starts
        self._knocked_at: list[float] = []
        self._heard_at = self._slowest_s = 0.0
        self._run = Run()

    def run(self, frames: int, rate_hz: float) -> Run:
        """With a rate of 0, each round of the users waits for its estimates."""
        # A thread notes arrival times, so that our own work is not charged to the device.
        listening = threading.Thread(target=self._listen, daemon=True)
        listening.start()
        users = self._emulator.users
        try:
            first_round = self._feed.next_round()
            if self._knock(first_round):
                later = (self._feed.next_round() for _ in range(frames - 1))
                self._play(itertools.chain([first_round], later), rate_hz)
        finally:
            self._stopping.set()
            listening.join()
        unsent = range(len(self._run.outcomes), frames * users)
        self._run.outcomes += [Outcome(index % users, index // users) for index in unsent]
        return self._run

    def _knock(self, frames: list[EmulatedFrame]) -> bool:
        """Repeat an unmeasured frame until one is answered: both links are then up."""
        deadline = time.monotonic() + self._timeout_s
        while not self._run.answered and time.monotonic() < deadline:
            if self._sender.has_receiver():
                self._first += 1
                self._knocked_at.append(self._send(frames, 0, self._first - 1, deadline))
                pause_s = min(_KNOCK_S * _KNOCK_GROWTH ** (self._first - 1), self._timeout_s / 4)
                self._collect(time.monotonic() + pause_s, lambda: self._run.answered)
        return self._run.answered

    def _play(self, rounds: Any, rate_hz: float) -> None:
        due = time.monotonic()
        for frames in rounds:
            if rate_hz:
                self._collect(due, lambda: False)
                due += 1 / rate_hz
            for frame in frames:
                outcome = Outcome(frame.user, frame.frame)
                self._run.outcomes.append(outcome)
                number = self._first + frame.frame
                sent_at = self._send(frames, frame.user, number, time.monotonic() + self._timeout_s)
                self._waiting[frame.user, number] = outcome, frame.channel, sent_at
                if len(self._waiting) * frame.channel.nbytes > _MAX_WAITING_BYTES:
                    del self._waiting[next(iter(self._waiting))]
            if not rate_hz:
                keys = [(frame.user, self._first + frame.frame) for frame in frames]
                slow_s = min(_PATIENCE * self._slowest_s, self._timeout_s / 2)
                self._await(keys, min(max(slow_s, _LEAST_PATIENCE_S), self._timeout_s))
            if self._waiting and self._silence_s() > self._timeout_s:
                log.warning("the device has been silent for %g s; giving up", self._timeout_s)
                return
        self._await(list(self._waiting), self._timeout_s)

    def _silence_s(self) -> float:
        """Since the last estimate, or since the first frame after it was sent."""
        unanswered = [at for _, _, at in self._waiting.values() if at > self._heard_at]
        return time.monotonic() - min(unanswered, default=time.monotonic())

    def _await(self, keys: list[tuple[int, int]], patience_s: float) -> None:
        """Wait for these, for as long as estimates keep coming."""
        heard = -1.0
        while heard != self._heard_at and any(key in self._waiting for key in keys):
            heard = self._heard_at
            self._collect(time.monotonic() + patience_s, lambda h=heard: self._heard_at != h)

    def _send(self, frames: list[EmulatedFrame], user: int, number: int, deadline: float) -> float:
        """Return when the last message left."""
        sent_at = time.monotonic()
        for message in self._feed.messages(frames, user, number):
            sent_at = time.monotonic()
            while not self._sender.send(message) and sent_at < deadline:
                self._collect(0, lambda: False)
                sent_at = time.monotonic()
        self._sender.tidy()
        return sent_at

    def _listen(self) -> None:
        arrival = None
        while not self._stopping.is_set():
            if arrival is None and (message := self._listener.receive()) is not None:
                arrival = time.monotonic(), message
            try:
                if arrival:
                    self._arrivals.put(arrival, timeout=0.05)
                else:
                    self._listener.mend()
            except queue.Full:
                continue
            arrival = None

    def _collect(self, deadline: float, enough: Any) -> None:
        while not enough():
            try:
                self._match(*self._arrivals.get(timeout=max(deadline - time.monotonic(), 0)))
            except queue.Empty:
                return
            if time.monotonic() > deadline + 1:  # a device that floods us with something else
                return

    def _match(self, arrived_at: float, message: bytes) -> None:
        try:
            name, estimate = self._codec.decode_estimate(message)
        except WireError as error:
            if error.reason not in self._run.ignored:
                log.warning("skipping: %s", error)
            self._run.ignored[error.reason] += 1
            return
        if entry := self._waiting.pop((name.user, name.frame), None):
            outcome, truth, sent_at = entry
            outcome.nmse = self._feed.nmse(estimate.channel, truth, name.user)
            outcome.empty_subcarriers = int((~truth.any(axis=1)).sum())
            outcome.latency_s = arrived_at - sent_at
            self._heard_at, self._slowest_s = arrived_at, max(self._slowest_s, outcome.latency_s)
        elif name.frame < self._first:
            self._run.answered, self._heard_at = True, arrived_at
            self._slowest_s = max(self._slowest_s, arrived_at - self._knocked_at[name.frame])
        else:
            self._run.ignored["unexpected"] += 1
