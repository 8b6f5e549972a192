"""A live stream of samples, through a front end and into a receiver."""

import itertools
import logging
import time
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..config import SystemConfig
from ..estimate import IQ_KEYS
from ..frames import Run
from ..iq.front_end import FrontEnd
from ..iq.source import Heard
from .inputs import SampleReader, with_source
from .outlets import SwitchOutlet
from .receiver import Receiver

log = logging.getLogger("nfbpd")

_IDLE_S = 0.2  # without samples, after which a whole frame waits no longer for the next sync
_INFO_EVERY = 4  # frames, between those that bring the front end's state
_PATIENCE = 50  # frames' worth of samples without a frame, after which the causes are listed


class Piece(NamedTuple):
    """The arguments of `FrontEnd.add`."""

    samples: Any  # (any, N_RF), or each chain's in a list
    time_s: Fraction | None = None
    combiner: int | None = None

    @property
    def length(self) -> int:
        return len(self.samples if isinstance(self.samples, np.ndarray) else self.samples[0])

    def cut(self, part: slice) -> Any:
        is_whole = isinstance(self.samples, np.ndarray)
        return self.samples[part] if is_whole else [each[part] for each in self.samples]


class Marker:
    """Gives numbered samples a time at the start and after a gap, and each new combiner."""

    def __init__(self, config: SystemConfig) -> None:
        self._rate_hz, self._combiner = Fraction(config.bandwidth_hz), 0
        self.next = -1  # the index of the sample that should come next

    def mark(self, first: int, samples: np.ndarray, combiner: int) -> Piece:
        if not len(samples):
            return Piece(samples)
        has_gap = first != self.next
        is_new = combiner != self._combiner or (combiner and has_gap)
        self.next, self._combiner = first + len(samples), combiner
        time_s = first / self._rate_hz if has_gap else None
        return Piece(samples, time_s, combiner if is_new else None)


def iq_state(user: int, counters: dict[str, Any]) -> dict[str, float]:
    """An estimate's `iq`, from a front end's counters."""
    unheard = {"frequency_offset_hz": None, "clock_offset_ppm": None}
    known: dict[str, Any] = counters | (counters["users"][user] or unheard)
    return {key: float(known[key]) for key in IQ_KEYS if known[key] is not None}


class Demodulator:
    """Drives a front end with samples as they come."""

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end, self._given_out = front_end, itertools.count()
        self._heard_at, self._is_flushed, self._has_explained = 0.0, True, False

    @property
    def holds_a_frame(self) -> bool:
        """That `add` will give if no more samples come."""
        return not self._is_flushed and self.front_end.holds_a_frame

    def add(self, pieces: Sequence[Piece], live: Receiver | None = None) -> list[Heard]:
        """The frames that these complete, or with none those that have waited long enough.

        For a `live` receiver that alone takes the frames, it skips all that would be dropped.
        """
        front_end = self.front_end
        if not pieces:
            if self._is_flushed or time.monotonic() < self._heard_at + _IDLE_S:
                return []
            self._is_flushed = True
            return list(front_end.flush())
        frames, skipped = list[Heard](), front_end.skipped_frames
        # Only the newest frames wait. So many samples hold them whole, wherever they begin.
        newest = (live.admission.backlog + 1) * front_end.frame_samples if live else float("inf")
        stale = sum(each.length for each in pieces) - newest
        for piece in pieces:
            if live and stale > 0:
                count = int(min(stale, piece.length))
                stale -= count
                frames += front_end.add(piece.cut(slice(count)), *piece[1:], lambda: False)
                piece = Piece(piece.cut(slice(count, None)))
            frames += front_end.add(*piece, live.wants_any if live else None)
        if live and front_end.skipped_frames > skipped:
            live.skip(front_end.skipped_frames - skipped)
        self._heard_at, self._is_flushed = time.monotonic(), False
        self.explain(_PATIENCE * front_end.frame_samples)
        return frames

    def hold_back(self) -> None:
        """Samples wait for the caller, so that this is no silence."""
        self._heard_at = time.monotonic()

    def runs(self, frames: Iterable[Heard]) -> list[Run]:
        """Each user's slots. Now and then they bring the front end's state."""
        runs = []
        for heard in frames:
            own = heard.runs()
            if next(self._given_out) % _INFO_EVERY == 0:
                counters = self.front_end.counters()
                own = [run._replace(iq=iq_state(run.first.user, counters)) for run in own]
            runs += own
        return runs

    def explain(self, samples: int = 1) -> None:
        """Say once why there has been no frame, if there has been none in so many samples."""
        if self._has_explained:
            return
        counts = self.front_end.counters()
        self._has_explained = counts["frames"] > 0 or counts["samples"] >= samples
        if self._has_explained and not counts["frames"]:
            log.warning("the IQ receiver has found no frame: %s", self.front_end.why_no_frame())


class SampleInput:
    """A receiver's input: it demodulates a socket's samples, and tells the array their timing."""

    def __init__(
        self,
        reader: SampleReader,
        front_end: FrontEnd,
        receiver: Receiver,
        switch: SwitchOutlet | None = None,
    ) -> None:
        self._reader, self._demodulator, self._switch = reader, Demodulator(front_end), switch
        self._live = None if receiver.admission.is_lossless else receiver
        self._marker, self.has_ended = Marker(front_end.config), False
        self.address, self.finish = reader.address, reader.finish
        front_end.warm()

    def read(self, wait: bool) -> list[Run]:
        pieces = [self._marker.mark(*each) for each in self._reader.read(wait)]
        demodulator = self._demodulator
        frames = demodulator.add(pieces, self._live)
        if self._switch and pieces:
            self._switch.publish(self._marker.next, demodulator.front_end.switch)
        self.has_ended = self._reader.has_ended and not demodulator.holds_a_frame
        return demodulator.runs(frames)

    def stop(self) -> None:
        self._reader.stop()
        self._demodulator.explain()

    def counters(self) -> dict[str, Any]:
        front_end = self._demodulator.front_end
        found = front_end.counters()
        state = {key: found[key] for key in ("locked", "users", "switch_late_samples")}
        return with_source(self._reader.counters(), front_end) | {"iq": state}
