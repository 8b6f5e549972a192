"""The driver of every synchroniser: the lock, skipping, the radio's time and frame numbers."""

import math
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..config import SystemConfig
from ..frames import FrameId, Gap
from .clipping import ClipWatch
from .combiner_log import CombinerLog
from .offsets import MOST_PPM
from .source import FrameSource, Heard, by_user
from .synchroniser import (
    Events,
    FrameStart,
    Loss,
    Notice,
    Reading,
    State,
    SwitchTiming,
    Synchroniser,
    UserOffsets,
)

_RATE_TOLERANCE = 1e-4  # of a radio's sample rate; the clock's correction covers this much
_ON_TIME = 0.01  # of a frame
# Frames that may be skipped in a row, and their samples; a drifting clock moves them by a few.
_MOST_SKIPPED, _SKIPPED_SAMPLES = 31, 2**18


def checked_rate(config: SystemConfig, rate_hz: float | Fraction) -> Fraction:
    if not abs(rate_hz - config.bandwidth_hz) <= _RATE_TOLERANCE * config.bandwidth_hz:
        raise ValueError(
            f"the radio's sample rate is {float(rate_hz):.9g} Hz, but bandwidth_hz is "
            f"{config.bandwidth_hz:.9g}; a radio rounds the rate to a divisor of its clock, so "
            "choose one that it has"
        )
    return Fraction(rate_hz)


class FrontEnd(FrameSource):
    """Makes frames of slots from N_RF streams of samples.

    Attributes:
        log: of the array's combiners, by the samples' indices.
        switch: as last measured, or None; on the radio's clock, if that is known.
    """

    def __init__(self, config: SystemConfig, synchroniser: Synchroniser, log: CombinerLog) -> None:
        super().__init__(config)
        self._counts |= {"samples": 0, "gaps": 0}
        self._synchroniser = synchroniser
        self._buffer = synchroniser.buffer
        self.frame_samples = synchroniser.frame_samples
        self.start_repeats = synchroniser.start_repeats
        self.log = log
        self.switch: SwitchTiming | None = None
        self._clipping = ClipWatch(config.num_rf_chains)
        self._rate_hz = Fraction(config.bandwidth_hz)
        self._timed = Fraction(0), 0  # the last time that was given, and its sample's index
        self._started: tuple[int, int] | None = None  # the last frame's number, and its index
        self._has_gap = False  # since then
        self._newest: FrameId | None = None  # that was given out
        self._newest_offsets: UserOffsets = []
        self._explained = 0  # frame numbers since then that were lost, or passed in a pause
        self._is_wanted: Callable[[], bool] | None = None
        self._skipped = 0  # frames, since the last one that was looked at
        self._most_skipped = max(min(_MOST_SKIPPED, _SKIPPED_SAMPLES // self.frame_samples), 1)

    def add(
        self,
        samples: np.ndarray | Sequence[np.ndarray],
        time_s: Fraction | None = None,
        combiner: int | None = None,
        is_wanted: Callable[[], bool] | None = None,
    ) -> Iterator[Heard]:
        """Take samples (any, N_RF), or each chain's in a list.

        Args:
            time_s: of the first sample.
            combiner: the checksum of one that the array has taken up with it.
            is_wanted: is asked before each frame, which may be skipped if it says no.
        """
        buffer = self._buffer
        self._is_wanted = is_wanted
        if time_s is not None:
            yield from self._set_time(time_s)
        if combiner is not None:
            self.log.note(buffer.clock + buffer.end, combiner)
        count = len(samples if isinstance(samples, np.ndarray) else samples[0])
        self._counts["samples"] += count
        done = 0
        while (done := done + self._pass_over(count - done)) < count:
            if buffer.is_full:
                buffer.discard(min(self._synchroniser.first_needed(self.state), buffer.end))
            most = self._synchroniser.next_piece(self.state)
            most = most or (self.frame_samples if is_wanted else count)
            taken = buffer.append(samples, done, min(count - done, most))
            done += len(taken)
            self._note(Notice("clipping", self._clipping.add(taken)))
            yield from self._run(is_final=False)

    def flush(self) -> Iterator[Heard]:
        """No more samples are coming for now, so a whole frame need not wait for them."""
        self._buffer.pad()
        yield from self._run(is_final=True)
        yield from self._take(self._synchroniser.finish())

    def receive(self, pieces: Iterable[np.ndarray | Gap]) -> Iterator[Heard]:
        for piece in pieces:
            yield from self._interrupt(piece.lost) if isinstance(piece, Gap) else self.add(piece)
        self._note(Notice("clipping", self._clipping.describe()))
        yield from self.flush()

    def set_rate(self, rate_hz: float | Fraction) -> None:
        """The sample rate that the radio says it has."""
        self._rate_hz = checked_rate(self.config, rate_hz)

    def warm(self) -> None:
        self._synchroniser.warm()

    @property
    def holds_a_frame(self) -> bool:
        """Whether `flush` may have one to give."""
        return self._synchroniser.holds_a_frame(self.state)

    @property
    def skipped_frames(self) -> int:
        return self._counts[Loss.SKIPPED.value]

    def counters(self) -> dict[str, Any]:
        """The offsets are those of the newest frame: user 0's, and in `users` each one's, or None
        for one that is not heard."""
        rate_hz = self.config.bandwidth_hz
        users = [
            each and {"frequency_offset_hz": each[0] * rate_hz, "clock_offset_ppm": each[1] * 1e6}
            for each in self._newest_offsets or self._synchroniser.offsets()
        ]
        return {
            **self._counts,
            "locked": self.state is State.LOCKED,
            **next(filter(None, users), {"frequency_offset_hz": 0.0, "clock_offset_ppm": 0.0}),
            "users": users,
            "switch_late_samples": self.switch and self.switch.late_samples,
        }

    def describe(self) -> str:
        config = self.config
        offsets = [
            f"frequency offset {each['frequency_offset_hz']:.6g} Hz, clock offset "
            f"{'at least ' if abs(each['clock_offset_ppm']) > MOST_PPM - 0.01 else ''}"
            f"{each['clock_offset_ppm']:.1f} ppm"
            if each
            else "not heard"
            for each in self.counters()["users"]
        ]
        is_found = (config.timing == "free" or config.srs) and config.switch_start_sample is None
        if not (is_found and self.switch):
            return by_user(offsets)
        start = self.switch.first_sample % self.start_repeats
        unit = "radio frame" if config.srs else "slot"
        return f"{by_user(offsets)}\n{unit} 0 begins at sample {start}"

    def why_no_frame(self) -> str:
        if (count := self._counts["samples"]) < self.frame_samples:
            return f"there are {count} samples, but one frame has {self.frame_samples}"
        return self._synchroniser.diagnose(self._counts)

    def _run(self, is_final: bool) -> Iterator[Heard]:
        """Take steps until one waits for samples."""
        while events := list(self._step(is_final)):
            self._skipped = 0
            yield from self._take(iter(events))

    def _step(self, is_final: bool) -> Events:
        if self.state is State.SEARCHING:
            return self._synchroniser.search(is_final)
        if self.state is State.ORDERING:
            return self._synchroniser.order(is_final)
        self._skip_frames(self._buffer.end)
        return self._synchroniser.track(is_final, not self._is_wanted or self._is_wanted())

    def _take(self, events: Events) -> Iterator[Heard]:
        for event in events:
            if isinstance(event, Reading):
                yield self._give(event)
            elif isinstance(event, FrameStart):
                self._number(event)
            elif isinstance(event, SwitchTiming):
                self.switch = event.later(self._buffer.clock)
            else:
                self._note(event)

    def _note(self, event: State | Loss | Notice) -> None:
        super()._note(event)
        if isinstance(event, Loss):
            self._explained += 1

    def _skip_frames(self, end: int) -> None:
        """Those that begin before this index and are not wanted."""
        while (
            self._is_wanted
            and self.state is State.LOCKED
            and self._skipped < self._most_skipped
            and self._synchroniser.may_skip(end)
            and not self._is_wanted()
        ):
            self._skipped += 1
            self._note(Loss.SKIPPED)
            if start := self._synchroniser.skip():
                self._number(start)

    def _pass_over(self, coming: int) -> int:
        """How many of the samples that come next are not needed. They count as taken."""
        if not ((self._is_wanted or self._synchroniser.needs_only_pilots) and coming):
            return 0
        end = self._buffer.end
        self._skip_frames(end + coming)
        gone = min(max(self._synchroniser.first_needed(self.state) - end, 0), coming)
        if gone:
            self._buffer.discard(end + gone)
        return gone

    def _number(self, start: FrameStart) -> None:
        first = start.first - self._buffer.clock if self._buffer.is_timed else start.sample
        frame, since = self._started or (0, first)
        steps = (start.sample - since) / start.length
        whole = max(math.floor(steps + 0.5), 1 if self._started else 0)
        if self._started and not self._has_gap and abs(steps - whole) > _ON_TIME:
            self._explained += whole - 1
        self._started = frame + whole, start.sample
        self._has_gap = False

    def _give(self, reading: Reading) -> Heard:
        assert self._started
        end = self._buffer.clock + reading.end
        time_ns = end * 10**9 // self._rate_hz if self._buffer.is_timed else time.time_ns()
        name = FrameId(0, self._started[0] % 2**64, self._stream, time_ns % 2**64)
        if self._newest and self._newest.stream == name.stream:
            skipped = name.frame - self._newest.frame - 1
            self._counts["missed_frames"] += max(skipped - self._explained, 0)
        self._counts["frames"] += 1
        self._newest = name
        self._newest_offsets = reading.offsets
        self._explained = 0
        data = self._no_data if reading.data is None else reading.data
        return Heard(name, reading.slots, data, self.log.checksum_at(reading.middle))

    def _set_time(self, time_s: Fraction) -> Iterator[Heard]:
        """A radio gives its time again after a retune too, when nothing was lost."""
        buffer = self._buffer
        clock = round(time_s * self._rate_hz)
        if not buffer.is_timed:
            buffer.set_clock(clock)
            self.log.set_clock(buffer.clock)
            self.switch = self.switch and self.switch.later(buffer.clock)
        else:
            elapsed = round((time_s - self._timed[0]) * self._rate_hz)
            if lost := elapsed - (buffer.end - self._timed[1]):
                yield from self._interrupt(lost, clock - buffer.clock)
        self._timed = time_s, buffer.end

    def _interrupt(self, lost: int, index: int | None = None) -> Iterator[Heard]:
        """`index` is the next sample's, if the radio has said it."""
        yield from self.flush()
        self._counts["gaps"] += 1
        if self.state is State.LOCKED:
            self._note(Loss.BROKEN)
        if lost < 0:  # the radio has started again
            self._stream = secrets.randbits(32)
            self._started = None
        self._has_gap = True
        self._buffer.restart(self._buffer.end + lost if index is None else index)
        self.state = self._synchroniser.restart(self.state)
