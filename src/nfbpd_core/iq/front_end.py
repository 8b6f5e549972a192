"""What every front end shares: the sample buffer, the radio's time, gaps and frame numbers."""

import logging
import math
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..config import SystemConfig
from ..frames import FrameId, Gap, Run, SlotId
from .clipping import ClipWatch
from .combiner_log import CombinerLog

log = logging.getLogger("nfbpd")

_RATE_TOLERANCE = 1e-4  # of a radio's sample rate; the clock's correction covers this much
_ON_TIME = 0.01  # of a frame
# Frames that may be skipped in a row, and their samples; a drifting clock moves them by a few.
_MOST_SKIPPED, _SKIPPED_SAMPLES = 31, 2**18


class Heard(NamedTuple):
    id: FrameId
    slots: np.ndarray  # (K, P, M, N_RF), as if each user had sent the config's pilots alone
    data: np.ndarray  # (data_symbols, M, N_RF), subcarriers ascending
    combiner: int = 0  # as a `SlotId` has it

    def runs(self) -> list[Run]:
        """Each user's slots."""
        _, frame, stream, time_ns = self.id
        return [
            Run(SlotId(user, frame, 0, stream, time_ns, self.combiner), time_ns, own)
            for user, own in enumerate(np.ascontiguousarray(self.slots, np.complex64))
        ]


class SwitchTiming(NamedTuple):
    """Samples are counted on the radio's clock, or else from the first that came."""

    first_sample: int  # of a recent frame: where slot 0's setting should begin
    frame_samples: float  # from there to the next frame's
    late_samples: int  # by how much the array's switch misses that


def checked_rate(config: SystemConfig, rate_hz: float | Fraction) -> Fraction:
    if not abs(rate_hz - config.bandwidth_hz) <= _RATE_TOLERANCE * config.bandwidth_hz:
        raise ValueError(
            f"the radio's sample rate is {float(rate_hz):.9g} Hz, but bandwidth_hz is "
            f"{config.bandwidth_hz:.9g}; a radio rounds the rate to a divisor of its clock, so "
            "choose one that it has"
        )
    return Fraction(rate_hz)


def as_wired(config: SystemConfig, samples: np.ndarray) -> None:
    """Undo the config's `swap_iq` in (any, N_RF), and clear its dead chains."""
    if config.swap_iq:
        samples.real, samples.imag = samples.imag.copy(), samples.real.copy()
    if dead := config.dead_rf_chains:
        samples[:, list(dead)] = 0


def swap_advice(config: SystemConfig) -> str:
    return (
        "I and Q are swapped, or the spectrum is mirrored; "
        f"set swap_iq = {str(not config.swap_iq).lower()}"
    )


class FrontEnd(ABC):
    """Turns N_RF streams of samples into frames of slots.

    A subclass finds its frames among `_samples[:_count]`. Sample i of those has the index
    `_origin` + i. The DC offset stands in `margin` samples before a start and after an end.

    Attributes:
        frame_samples: nominally.
        warned: the kinds of warning that it has given, and gives no more.
        log: of the array's combiners, by the samples' indices.
        switch: as last measured, or None.
        is_wanted: if set, it is asked before each frame, which may be skipped if it says no.
        needs_only_pilots: it needs no sample between its pilot symbols.
    """

    needs_only_pilots = False

    def __init__(
        self, config: SystemConfig, combiner: Any, frame_samples: int, need: int, margin: int
    ) -> None:
        """`need` is the most samples that must be looked at together."""
        self.config, self.frame_samples, self._margin = config, frame_samples, margin
        self.log = CombinerLog(config, combiner)
        self._samples = np.zeros((need + 2 * margin, config.num_rf_chains), np.complex64)
        self._stream, self._rate_hz = secrets.randbits(32), Fraction(config.bandwidth_hz)
        self._timed: tuple[Fraction, int] | None = None  # the last time that was given, and where
        self._last: tuple[int, int] | None = None  # a frame's number, and its index
        names = (
            "samples",
            "frames",
            "locks",
            "broken_frames",
            "gaps",
            "out_of_step_frames",
            "missed_frames",
            "skipped_frames",
        )
        self._counts, self.warned = dict.fromkeys(names, 0), set[str]()
        self.switch: SwitchTiming | None = None
        self._count, self._origin = margin, -margin
        self._first_index = 0  # of the first sample that came
        self._clipping, self._is_padded, self._has_gap = (
            ClipWatch(config.num_rf_chains),
            False,
            False,
        )
        self._newest: FrameId | None = None  # that was given out
        self._newest_offsets: list[tuple[float, float] | None] = []
        self.is_wanted: Callable[[], bool] | None = None
        self._skipped = 0  # frames, since the last one that was looked at
        self._most_skipped = max(min(_MOST_SKIPPED, _SKIPPED_SAMPLES // frame_samples), 1)
        self._explained = 0  # frame numbers that were dropped, or passed in a pause

    @abstractmethod
    def warm(self) -> None:
        """Compile the kernels now, and not when samples are waiting."""

    @property
    @abstractmethod
    def holds_a_frame(self) -> bool:
        """Whether `flush` may have one to give."""

    def counters(self) -> dict[str, Any]:
        """The offsets are those of the newest frame: user 0's, and in `users` each one's, or None
        for one that is not heard."""
        rate_hz = self.config.bandwidth_hz
        users = [
            each and {"frequency_offset_hz": each[0] * rate_hz, "clock_offset_ppm": each[1] * 1e6}
            for each in self._newest_offsets or self._offsets()
        ]
        return {
            **self._counts,
            "locked": self._is_locked,
            **next(filter(None, users), {"frequency_offset_hz": 0.0, "clock_offset_ppm": 0.0}),
            "users": users,
            "switch_late_samples": self.switch and self.switch.late_samples,
        }

    @property
    def skipped_frames(self) -> int:
        return self._counts["skipped_frames"]

    @property
    def start_repeats(self) -> int:
        """Values of `switch_start_sample` that are so far apart mean the same."""
        return self.frame_samples

    def set_rate(self, rate_hz: float | Fraction) -> None:
        """The sample rate that the radio says it has."""
        self._rate_hz = checked_rate(self.config, rate_hz)

    def add(
        self,
        samples: np.ndarray | Sequence[np.ndarray],
        time_s: Fraction | None = None,
        combiner: int | None = None,
    ) -> Iterator[Heard]:
        """Take samples (any, N_RF), or each chain's in a list. `time_s` is the first one's.

        `combiner` is the checksum of one that the array has taken up with the first.
        """
        if time_s is not None:
            yield from self._set_time(time_s)
        if combiner is not None:
            self.log.note(self._origin + self._count, combiner)
        is_whole, done = isinstance(samples, np.ndarray), 0
        count = len(samples if is_whole else samples[0])
        self._counts["samples"] += count
        while (done := done + self._pass_over(count - done)) < count:
            room = self._make_room()[: min(count - done, self._piece)]
            if is_whole:
                room[:] = samples[done : done + len(room)]
            else:
                for chain, each in enumerate(samples):
                    room[:, chain] = each[done : done + len(room)]
            done += len(room)
            as_wired(self.config, room)
            self._warn("clipping", self._clipping.add(room))
            self._count += len(room)
            if self._count >= 2 * self._margin:
                self._pad_start()
            yield from self._frames(is_final=False)

    def receive(self, pieces: Iterable[np.ndarray | Gap]) -> Iterator[Heard]:
        """All the frames of a whole capture."""
        for piece in pieces:
            yield from self._interrupt(piece.lost) if isinstance(piece, Gap) else self.add(piece)
        self._warn("clipping", self._clipping.describe())
        yield from self.flush()

    def flush(self) -> Iterator[Heard]:
        """No more samples are coming for now, so a whole frame need not wait for them."""
        self._pad(self._count, max(self._count - self._margin, self._margin))
        self._pad_start()
        yield from self._frames(is_final=True)

    def why_no_frame(self) -> str:
        if (count := self._counts["samples"]) < self.frame_samples:
            return f"there are {count} samples, but one frame has {self.frame_samples}"
        return self._diagnose()

    @abstractmethod
    def _frames(self, is_final: bool) -> Iterator[Heard]:
        """Those that the samples so far complete."""

    @abstractmethod
    def _skip_frames(self, end: int) -> int:
        """Pass over frames that begin before `end` in the buffer, if `_skips` says so of each.

        It returns the position of the first sample that is still needed.
        """

    @abstractmethod
    def _move_back(self, samples: int) -> None:
        """Its positions in the buffer."""

    @abstractmethod
    def _unlock(self) -> None:
        """Begin anew at the buffer's next sample."""

    @property
    @abstractmethod
    def _is_locked(self) -> bool: ...

    @abstractmethod
    def _offsets(self) -> list[tuple[float, float] | None]:
        """Each user's `Offsets.cycles` and `stretch`."""

    @abstractmethod
    def _diagnose(self) -> str:
        """What was seen in place of a frame, and the likely causes."""

    @property
    def _given(self) -> list[int]:
        """`switch_start_sample` on the radio's clock, and from the first sample."""
        start = self.config.switch_start_sample
        return [] if start is None else list(dict.fromkeys([start, start + self._first_index]))

    def _warn(self, kind: str, text: str) -> None:
        if text and kind not in self.warned:
            self.warned.add(kind)
            log.warning("%s", text)

    def _number(self, index: int, length: float, first: int = 0) -> int:
        """Of a frame at this index. On the radio's clock, frame 0 is at `first`."""
        frame, since = self._last or (0, first if self._timed else index)
        steps = (index - since) / length
        whole = max(math.floor(steps + 0.5), bool(self._last))
        if self._last and not self._has_gap and abs(steps - whole) > _ON_TIME:
            self._explained += whole - 1
        self._last, self._has_gap = (frame + whole, index), False
        return frame + whole

    def _count_dropped(self, kind: str = "broken_frames") -> None:
        self._counts[kind] += 1
        self._explained += 1

    def _skips(self) -> bool:
        """Whether to skip a frame, and if so count it."""
        if not self.is_wanted or self._skipped >= self._most_skipped or self.is_wanted():
            return False
        self._skipped += 1
        self._count_dropped("skipped_frames")
        return True

    def _count_given(self, name: FrameId, offsets: list[tuple[float, float] | None]) -> None:
        if self._newest and self._newest.stream == name.stream:
            skipped = name.frame - self._newest.frame - 1
            self._counts["missed_frames"] += max(skipped - self._explained, 0)
        self._counts["frames"] += 1
        self._newest, self._newest_offsets, self._explained = name, offsets, 0

    def _name(self, frame: int, end: int) -> FrameId:
        """`end` is the index at which its pilots end."""
        time_ns = end * 10**9 // self._rate_hz if self._timed else time.time_ns()
        return FrameId(0, frame % 2**64, self._stream, time_ns % 2**64)

    def _set_time(self, time_s: Fraction) -> Iterator[Heard]:
        """A radio gives its time again after a retune too, when nothing was lost."""
        here, index = self._origin + self._count, round(time_s * self._rate_hz)
        if self._timed is None:
            self._move_origin(index - here)
        elif gap := round((time_s - self._timed[0]) * self._rate_hz) - (here - self._timed[1]):
            yield from self._interrupt(gap)
            self._origin = index - self._count
        self._timed = time_s, self._origin + self._count

    def _interrupt(self, lost: int) -> Iterator[Heard]:
        yield from self.flush()
        self._counts["gaps"] += 1
        if self._is_locked:
            self._count_dropped()
        if lost < 0:  # the radio has started again
            self._stream, self._last = secrets.randbits(32), None
        self._is_padded, self._has_gap = False, True
        self._count, self._origin = self._margin, self._origin + self._count + lost - self._margin
        self._unlock()

    def _pad_start(self) -> None:
        if not self._is_padded:
            self._pad(0, self._margin)
            self._is_padded = self._count >= 2 * self._margin

    def _pad(self, at: int, source: int) -> None:
        """Fill a margin with the median of the samples from `source` on."""
        near = np.nan_to_num(self._samples[source : min(source + self._margin, self._count)])
        parts = np.median(near.view(np.float32), axis=0) if len(near) else np.zeros(2, np.float32)
        self._samples[at : at + self._margin] = parts.view(np.complex64)

    def _move_origin(self, samples: int) -> None:
        self._origin += samples
        self._first_index += samples
        self._last = self._last and (self._last[0], self._last[1] + samples)

    @property
    def _piece(self) -> int:
        """The most samples to take in before the next frame may be skipped."""
        return self.frame_samples if self.is_wanted else len(self._samples)

    def _pass_over(self, coming: int) -> int:
        """How many of the samples that come next are not needed. They count as taken."""
        if not ((self.is_wanted or self.needs_only_pilots) and coming):
            return 0
        gone = min(max(self._skip_frames(self._count + coming) - self._count, 0), coming)
        if gone:
            self._move_back(gone + self._count)
            self._count, self._origin = 0, self._origin + gone + self._count
        return gone

    def _make_room(self) -> np.ndarray:
        samples = self._samples
        if self._count >= len(samples) - self._margin:
            gone = min(self._skip_frames(0), self._count)
            self._move_back(gone)
            samples[: self._count - gone] = samples[gone : self._count]
            self._count, self._origin = self._count - gone, self._origin + gone
        return samples[self._count : len(samples) - self._margin]
