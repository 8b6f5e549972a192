"""The front end for SRS: it finds the radio frame, and follows the handsets' timing."""

import math
import statistics
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...config import SystemConfig
from ..front_end import FrontEnd, Heard, SwitchTiming, swap_advice
from .frames import LIKELY_CAUSES, UNCLEAR_ORDER, Framer, Slots
from .handsets import MOST_OFFSET, Handsets
from .search import Search
from .waveform import NrWaveform

_SEARCHED_SAMPLES, _SEARCHED_SYMBOLS = 2**18, 32  # at most, and at least
_FIRST_KINDS, _LATER_KINDS = 16, 4  # of symbol, that a block is searched for
_UPDATE_S, _ORDER_S = 0.25, 2.0  # between measurements of the offsets, and of the slots' order
_DRIFTS = 9  # frames, over which the clock's offset is a median


class NrReceiver(FrontEnd):
    """Once locked, it looks at no sample outside the SRS symbols."""

    needs_only_pilots = True

    def __init__(self, config: SystemConfig, combiner: Any = None) -> None:
        self.waveform = wave = NrWaveform(config)
        self._pattern, self._framer = wave.pattern, Framer(wave, config.slot_shape)
        self._symbol = config.num_subcarriers + 2 * wave.carrier.prefix  # the longest is shorter
        least = _SEARCHED_SYMBOLS * self._symbol
        self._searched = max(min(wave.num_samples, _SEARCHED_SAMPLES), least)
        super().__init__(config, combiner, wave.num_samples, 2 * self._searched, 0)
        self._handsets = Handsets(wave, wave.early)
        self._radio_frame_0: int | None = None  # the index of its first sample
        self._is_heard = np.zeros(config.num_users, bool)
        self._drifts = deque([0.0], _DRIFTS)
        self._unheard: np.ndarray | None = None  # the loudest block that held no SRS
        self._loudest, self._has_found = 0.0, False
        self._delay, self._middle = math.nan, 0  # of the last frame: its mean delay, and its time
        self._next = 0, int(self._pattern.body(0))  # a symbol, and its body: asked for often
        self._search_from(0)

    def warm(self) -> None:
        self._framer.warm(self.log.combiners.first.weights)

    @property
    def holds_a_frame(self) -> bool:
        return self._radio_frame_0 is None and self._count - self._from >= self._symbol

    @property
    def start_repeats(self) -> int:
        return math.lcm(self.waveform.schedule_samples, self._pattern.samples)

    @property
    def _is_locked(self) -> bool:
        return self._radio_frame_0 is not None and self._framer.is_ordered

    def _offsets(self) -> list[tuple[float, float] | None]:
        cycles, stretch = (
            self._handsets.offsets / self.config.num_subcarriers,
            statistics.median(self._drifts),
        )
        return [
            (float(cycles[user.handset]), stretch) if is_heard else None
            for user, is_heard in zip(self._pattern.users, self._is_heard, strict=True)
        ]

    def _diagnose(self) -> str:
        if self._has_found:
            return (
                f"an SRS was heard, but no whole frame of {self.config.num_slots} symbols "
                "followed; check period_slots, first_symbol, symbols, repetition and b_hop, that "
                "the capture is long enough, and that no samples are lost"
            )
        if self._unheard is None:
            return "the samples are all zeros, or not finite"
        if Search(self.waveform, self._unheard.conj()).find([], _FIRST_KINDS) is not None:
            return swap_advice(self.config)
        return (
            f"the samples hold no such SRS. Likely causes: {LIKELY_CAUSES}; the radio is "
            "over half a subcarrier from the middle of the carrier; the sample rate, the format "
            "or num_rf_chains is wrong"
        )

    def _search_from(self, position: int) -> None:
        self._from, self._radio_frame_0, self._kinds = position, None, _FIRST_KINDS

    def _unlock(self) -> None:
        """On the radio's clock, the timing outlasts a gap."""
        if self._radio_frame_0 is None or not self._timed:
            self._search_from(self._count)
            return
        framer, slots = self._framer, self.config.num_slots
        if (index := self._index_at(self._count)) < framer.first:  # the radio has started again
            self._search_from(self._count)
            return
        framer.begin(index + (framer.first - index) % slots * framer.is_ordered, framer.is_ordered)

    def _move_origin(self, samples: int) -> None:
        super()._move_origin(samples)
        self._radio_frame_0 = None if self._radio_frame_0 is None else self._radio_frame_0 + samples

    def _move_back(self, samples: int) -> None:
        self._from = max(self._from - samples, 0)

    @property
    def _piece(self) -> int:
        if self._radio_frame_0 is None:
            return self._searched
        return max(self._window + self.config.num_subcarriers - self._count, 1)

    @property
    def _window(self) -> int:
        """Where the next symbol's begins in the buffer."""
        assert self._radio_frame_0 is not None
        if self._next[0] != (index := self._framer.next):
            self._next = index, int(self._pattern.body(index))
        return self._radio_frame_0 + self._next[1] - self.waveform.early - self._origin

    def _index_at(self, position: int) -> int:
        """Of the first symbol whose window begins there or later."""
        assert self._radio_frame_0 is not None
        return self._pattern.index_after(
            self._origin + position + self.waveform.early - self._radio_frame_0
        )

    def _skip_frames(self, end: int) -> int:
        if self._radio_frame_0 is None:
            return self._from
        framer = self._framer
        while framer.is_ordered and not framer.filled and self._window < end and self._skips():
            framer.begin(framer.first + self.config.num_slots, True)
        return self._window

    def _frames(self, is_final: bool) -> Iterator[Heard]:
        count = self.config.num_subcarriers
        while self._radio_frame_0 is not None or self._find_timing(is_final):
            if (start := self._skip_frames(self._count)) + count > self._count:
                return
            # After a step back in timing, a window may begin before the buffer.
            if self._framer.put(self._samples[start : start + count] if start >= 0 else 0):
                yield from self._finish()

    def _find_timing(self, is_final: bool) -> bool:
        while self._count - self._from >= (2 * self._symbol if is_final else self._searched):
            samples = self._samples[self._from : min(self._from + self._searched, self._count)]
            index = self._origin + self._from
            found = Search(self.waveform, samples).find(
                [s - index for s in self._given], self._kinds
            )
            if found is not None:
                self._radio_frame_0, self._has_found = index + found, True
                self._framer.begin(self._index_at(self._from), False)
                return True
            if (
                level := float(np.abs(np.nan_to_num(samples[::64], posinf=0)).mean())
            ) > self._loudest:
                self._loudest, self._unheard = level, samples.copy()
            self._from, self._kinds = self._from + len(samples) - self._symbol, _LATER_KINDS
        return False

    def _finish(self) -> Iterator[Heard]:
        """With P symbols in a row."""
        assert self._radio_frame_0 is not None
        framer, was_ordered = self._framer, self._framer.is_ordered
        middle = self._radio_frame_0 + int(
            self._pattern.body(framer.first + len(framer.symbols) // 2)
        )
        now_s = (middle - self._radio_frame_0) / self.config.bandwidth_hz
        if not was_ordered:
            self._update_at, self._order_at, self._delay = -math.inf, -math.inf, math.nan
        if now_s >= self._update_at:
            self._handsets.measure(framer.symbols, framer.first, anew=not was_ordered)
            self._update_at = now_s + _UPDATE_S
        found = self._slots(middle)
        if was_ordered and (found.is_heard > self._is_heard).any():
            self._handsets.measure(framer.symbols, framer.first, anew=True)
            found = self._slots(middle)
        delay, span = self._mean_delay(found), self._pattern.delay_span
        if not (found.is_whole and -span / 2 < delay < span):
            if was_ordered:
                self._count_dropped()
            self._search_from(min(max(self._window + self._symbol - self._gap, 0), self._count))
            return
        self._note_users(found)
        if now_s >= self._order_at:
            self._order_at = now_s + _ORDER_S
            if self._reorder(found, middle):
                return
        yield self._give(found, middle)
        self._follow(delay, middle)
        framer.begin(framer.next, True)

    @property
    def _gap(self) -> int:
        """From the last gathered symbol to the next."""
        return int(np.diff(self._pattern.body(self._framer.next + np.arange(-1, 1)))[0])

    def _slots(self, middle: int) -> Slots:
        sounded = self._handsets.sounded(self._framer.symbols, self._framer.first)
        return self._framer.slots(sounded, lambda: self.log.at(middle).weights)

    def _mean_delay(self, found: Slots) -> float:
        """Of the users who are heard, in samples."""
        combs = np.array([self.config.srs[user.handset].comb for user in self._pattern.users])
        delays = -np.angle(found.lags) / (2 * np.pi) * self.config.num_subcarriers / combs
        weights = np.abs(found.lags) * found.is_heard
        return float(weights @ delays / max(weights.sum(), 1e-300))

    def _note_users(self, found: Slots) -> None:
        self._is_heard = found.is_heard
        for index, user in enumerate(self._pattern.users):
            if not found.is_heard[index]:
                text = f"{self._pattern.name(index)} is not heard; its estimates will be noise"
                self._warn(f"user {index}", text)
            elif abs(self._handsets.offsets[user.handset]) >= MOST_OFFSET:
                text = (
                    f"{self._pattern.name(index)} is over half a subcarrier off; retune the radio"
                )
                self._warn("limit", text)

    def _reorder(self, found: Slots, middle: int) -> bool:
        """Find slot 0, and say whether the symbols before it were dropped."""
        assert self._radio_frame_0 is not None
        framer, slots = self._framer, self.config.num_slots
        is_given = self._radio_frame_0 in self._given
        presumed = [0] if framer.is_ordered else [-framer.first % slots] * is_given
        first, is_clear = framer.find_order(found, self.log.at(middle).weights, presumed)
        if framer.is_ordered and not (first and is_clear):
            return False
        if not is_clear:
            self._warn("order", UNCLEAR_ORDER)
        if framer.is_ordered:
            self._count_dropped("out_of_step_frames")
        framer.drop(first)
        self._counts["locks"] += 1
        self._note_start(
            int(self._radio_frame_0 + self.waveform.edge(np.array(framer.first))), is_given
        )
        return first > 0

    def _note_start(self, edge: int, is_given: bool) -> None:
        """Slot 0's setting begins at this sample."""
        assert self._radio_frame_0 is not None
        wave, framer, slots = self.waveform, self._framer, self.config.num_slots
        # Of the radio frames that the pattern cannot tell apart, one in which this is slot 0.
        index = framer.first % self._pattern.count + self._pattern.count * np.arange(slots)
        index = np.append(index[index % slots == 0], 0)[0]
        start = edge - int(wave.edge(index))
        self.switch = SwitchTiming(start, wave.schedule_samples, 0)
        if self._given and not (is_given and framer.first % slots == 0):
            self._warn(
                "switch",
                "the SRS or the array's switch does not keep to switch_start_sample; their own "
                f"timing is used, which is as if it were {start % self.start_repeats}",
            )

    def _follow(self, delay: float, middle: int) -> None:
        """Keep the paths well inside the prefix."""
        assert self._radio_frame_0 is not None
        if math.isfinite(self._delay):
            self._drifts.append((delay - self._delay) / max(middle - self._middle, 1))
        span = self._pattern.delay_span
        step = round(delay - span / 4) * (not -span / 16 < delay < span / 2)
        self._radio_frame_0, self._delay, self._middle = (
            self._radio_frame_0 + step,
            delay - step,
            middle,
        )
        if step and self.switch:
            self.switch = self.switch._replace(first_sample=self.switch.first_sample + step)

    def _give(self, found: Slots, middle: int) -> Heard:
        assert self._radio_frame_0 is not None
        framer, length = self._framer, self.waveform.frame_samples
        start = self._radio_frame_0 + round(framer.first / self.config.num_slots * length)
        frame = self._number(start, length, round((self.config.switch_start_sample or 0) % length))
        end = (
            self._radio_frame_0
            + int(self._pattern.body(framer.next - 1))
            + self.config.num_subcarriers
        )
        name, self._skipped = self._name(frame, end), 0
        self._count_given(name, self._offsets())
        data = np.empty((0, *self.config.slot_shape), np.complex64)
        return Heard(name, found.values, data, self.log.checksum_at(middle))
