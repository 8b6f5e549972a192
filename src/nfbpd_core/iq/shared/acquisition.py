"""Finding a frame's start in a stretch of samples, with no knowledge of its timing."""

import copy
import math
from typing import NamedTuple

import numpy as np

from ..waveform import Waveform
from .demodulator import Demodulator, Sync
from .sync import SyncSearch

SEARCHED = 40  # symbols at which a sync may start, in one stretch
_OFDM = 0.15  # a likeness that says that symbols of our length are there
_BETTER = 1.3  # times a sync's share
_WHOLE_WEIGHT = 2.0  # of the whole stretch's likeness against a part's, since it is less noisy


class Found(NamedTuple):
    at: float  # the first window
    sync: Sync | None  # None if only its power was seen


class _Timing(NamedTuple):
    """As the prefixes of some symbols give it."""

    likeness: float
    start: int
    symbols: int
    first: int  # samples from the stretch's start to a window
    cycles: float


class Acquisition:
    """It leaves the demodulator tuned to what it has found.

    Attributes:
        loudest: the largest value that it has seen.
        was_mirrored: it has passed over a sync with I and Q swapped.
        mirrored_chains: those that had them swapped, in the last sync that it took.
    """

    def __init__(self, waveform: Waveform, buffer: Demodulator, search: SyncSearch) -> None:
        self._waveform, self._buffer, self._search = waveform, buffer, search
        self._chance_likeness = 4 / math.sqrt(SEARCHED * waveform.prefix)
        self._most_like = self.loudest = 0.0
        self.was_mirrored, self.mirrored_chains = False, list[int]()

    @property
    def has_seen_ofdm(self) -> bool:
        return self._most_like > _OFDM + self._chance_likeness

    def find(self, start: int, count: int, by_power: bool) -> Found | None:
        """The first sync in so many symbols. `by_power` allows one that the switch has cut."""
        buffer, size, timings = self._buffer, self._waveform.num_sync, self._timings(start, count)
        syncs = [found for each in timings if (found := self._first_sync(start, count, each))]
        if syncs:
            near = min(at for at, *_ in syncs) + size * buffer.step
            at, sync, timing = max((s for s in syncs if s[0] < near), key=lambda s: s[1].share)
            is_mirrored, chains = self._search.mirrored(sync.channel)
            self.was_mirrored |= is_mirrored
            if is_mirrored:
                return None
            self.mirrored_chains = np.flatnonzero(chains).tolist()
            self._tune(timing)
            buffer.offsets.learn(sync.drift)
            return Found(at, sync)
        if by_power and timings[0].likeness > self._chance_likeness:
            self._tune(timings[0])
            first = float(start + timings[0].first)
            if (index := self._search.start_by_power(buffer.symbols(first, count))) is not None:
                return Found(first + index * buffer.step, None)
        return None

    def is_mistuned(self, window: float, sync: Sync) -> bool:
        """Whether another offset suits this sync far better. A damaged one can give an alias."""
        buffer, size = self._buffer, self._waveform.num_sync
        for _, offset in self._search.starts(buffer.symbols(window, size), buffer.bar):
            other = copy.copy(buffer.offsets)
            other.retune(other.cycles + offset / self._waveform.config.num_subcarriers)
            with buffer.trying(other):
                return buffer.weigh(buffer.symbols(window, size)).share > _BETTER * sync.share
        return False

    def _timings(self, start: int, count: int) -> list[_Timing]:
        """That of the whole stretch, and of any part that differs after a pause or amid junk."""
        wave, size = self._waveform, self._waveform.num_sync
        whole, bar = self._timing(start, count), 3 / math.sqrt(size * wave.prefix)
        self._most_like = max(self._most_like, whole.likeness)
        firsts = (
            start + each * wave.length for each in (*range(0, count - size, size), count - size)
        )
        parts = [part for at in firsts if (part := self._timing(at, size)).likeness > bar]
        ranked = sorted([whole, *parts], key=lambda t: -t.likeness * _WHOLE_WEIGHT ** (t is whole))
        kept = list[_Timing]()
        for each in ranked:
            apart = (abs(math.remainder(each.first - other.first, wave.length)) for other in kept)
            if min(apart, default=math.inf) > wave.prefix * 3 / 4:
                kept.append(each)
        return kept

    def _timing(self, start: int, count: int) -> _Timing:
        wave = self._waveform
        likeness, cycles = self._buffer.likeness(
            float(start + wave.length // 2), count, wave.prefix // 4
        )
        return _Timing(float(likeness.max()), start, count, int(likeness.argmax()), cycles)

    def _tune(self, timing: _Timing) -> None:
        self._timing(timing.start, timing.symbols)  # for the converters' offsets
        self._buffer.offsets.retune(timing.cycles)

    def _first_sync(
        self, start: int, count: int, timing: _Timing
    ) -> tuple[float, Sync, _Timing] | None:
        wave, buffer, first = self._waveform, self._buffer, float(start + timing.first)
        self._tune(timing)
        symbols = buffer.symbols(first, count)
        self.loudest = max(self.loudest, float(np.abs(symbols[-1]).max()))
        for index, offset in self._search.starts(symbols, buffer.bar):
            at, cycles = first + index * buffer.step, timing.cycles + offset / len(wave.rows)
            buffer.offsets.retune(cycles)
            if (sync := buffer.weigh(buffer.symbols(at, wave.num_sync))).share > buffer.bar:
                return at, sync, timing._replace(cycles=cycles)
        return None
