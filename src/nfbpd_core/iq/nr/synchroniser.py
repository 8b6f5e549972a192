"""The SRS: it finds the radio frame, and follows the handsets' timing."""

import math
import statistics
from collections import deque
from collections.abc import Mapping

import numpy as np

from ...config import SystemConfig
from ..buffer import SampleBuffer, swap_advice
from ..combiner_log import CombinerLog
from ..synchroniser import (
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
from .frames import LIKELY_CAUSES, Framer, Slots
from .handsets import MOST_OFFSET, Handsets
from .search import Search
from .waveform import NrWaveform

_SEARCHED_SAMPLES, _SEARCHED_SYMBOLS = 2**18, 32  # at most, and at least
_FIRST_KINDS, _LATER_KINDS = 16, 4  # of symbol, that a block is searched for
_UPDATE_S, _ORDER_S = 0.25, 2.0  # between measurements of the offsets, and of the slots' order
_DRIFTS = 9  # frames, over which the clock's offset is a median


class SrsTiming(Synchroniser):
    """Once it has the timing, it looks at no sample outside the SRS symbols."""

    needs_only_pilots = True

    def __init__(self, config: SystemConfig, log: CombinerLog) -> None:
        self._config = config
        self._log = log
        self._waveform = wave = NrWaveform(config)
        self._pattern = wave.pattern
        self._framer = Framer(wave, config.slot_shape)
        self._symbol = config.num_subcarriers + 2 * wave.carrier.prefix  # the longest is shorter
        least = _SEARCHED_SYMBOLS * self._symbol
        self._searched = max(min(wave.num_samples, _SEARCHED_SAMPLES), least)
        self.buffer = SampleBuffer(config, 2 * self._searched)
        self.frame_samples = wave.num_samples
        self.start_repeats = math.lcm(wave.schedule_samples, wave.pattern.samples)
        self._handsets = Handsets(wave, wave.early)
        self._radio_frame_0 = 0  # the index of its first sample
        self._is_heard = np.zeros(config.num_users, bool)
        self._drifts = deque([0.0], _DRIFTS)
        self._unheard: np.ndarray | None = None  # the loudest block that held no SRS
        self._loudest = 0.0
        self._has_found = False
        self._last_delay = math.nan, 0  # the last frame's mean, and that frame's middle
        self._next = 0, int(self._pattern.body(0))  # a symbol, and its body: asked for often
        self._search_from(0)

    def search(self, is_final: bool) -> Events:
        """For the radio frame, in the next block of samples."""
        index = self._from
        if self.buffer.end - index < (2 * self._symbol if is_final else self._searched):
            return
        samples = self.buffer.part(index, self._searched)
        presumed = [each - index for each in self.buffer.given_starts]
        if (found := Search(self._waveform, samples).find(presumed, self._kinds)) is not None:
            self._radio_frame_0 = index + found
            self._has_found = True
            self._framer.begin(self._symbol_after(index))
            yield State.ORDERING
            return
        level = float(np.abs(np.nan_to_num(samples[::64], posinf=0)).mean())
        if level > self._loudest:
            self._loudest = level
            self._unheard = samples.copy()
        yield self._search_from(index + len(samples) - self._symbol, _LATER_KINDS)

    def order(self, is_final: bool) -> Events:
        if self._gather():
            self._update_at = self._order_at = -math.inf
            self._last_delay = math.nan, 0
            yield from self._read(State.ORDERING)

    def track(self, is_final: bool, is_wanted: bool) -> Events:
        if self._gather():
            yield from self._read(State.LOCKED)

    def restart(self, state: State) -> State:
        """On the radio's clock, the timing outlasts a gap, unless the radio has started again."""
        framer, end = self._framer, self.buffer.end
        has_timing = state is not State.SEARCHING and self.buffer.is_timed
        if not has_timing or (index := self._symbol_after(end)) < framer.first:
            return self._search_from(end)
        if state is State.LOCKED:
            index += (framer.first - index) % self._config.num_slots
        framer.begin(index)
        return state

    def may_skip(self, end: int) -> bool:
        return not self._framer.filled and self._window < end

    def skip(self) -> None:
        self._framer.begin(self._framer.first + self._config.num_slots)

    def first_needed(self, state: State) -> int:
        return self._from if state is State.SEARCHING else self._window

    def next_piece(self, state: State) -> int:
        if state is State.SEARCHING:
            return self._searched
        return max(self._window + self._config.num_subcarriers - self.buffer.end, 1)

    def holds_a_frame(self, state: State) -> bool:
        return state is State.SEARCHING and self.buffer.end - self._from >= self._symbol

    def offsets(self) -> UserOffsets:
        cycles = self._handsets.offsets / self._config.num_subcarriers
        stretch = statistics.median(self._drifts)
        return [
            (float(cycles[user.handset]), stretch) if is_heard else None
            for user, is_heard in zip(self._pattern.users, self._is_heard, strict=True)
        ]

    def warm(self) -> None:
        self._framer.warm(self._log.combiners.first.weights)

    def diagnose(self, counts: Mapping[str, int]) -> str:
        if self._has_found:
            return (
                f"an SRS was heard, but no whole frame of {self._config.num_slots} symbols "
                "followed; check period_slots, first_symbol, symbols, repetition and b_hop, that "
                "the capture is long enough, and that no samples are lost"
            )
        if self._unheard is None:
            return "the samples are all zeros, or not finite"
        if Search(self._waveform, self._unheard.conj()).find([], _FIRST_KINDS) is not None:
            return swap_advice(self._config)
        return (
            f"the samples hold no such SRS. Likely causes: {LIKELY_CAUSES}; the radio is "
            "over half a subcarrier from the middle of the carrier; the sample rate, the format "
            "or num_rf_chains is wrong"
        )

    def _search_from(self, index: int, kinds: int = _FIRST_KINDS) -> State:
        self._from = self.buffer.nearest(index)
        self._kinds = kinds
        return State.SEARCHING

    @property
    def _window(self) -> int:
        """The index at which the next symbol's begins."""
        if self._next[0] != (symbol := self._framer.next):
            self._next = symbol, int(self._pattern.body(symbol))
        return self._radio_frame_0 + self._next[1] - self._waveform.early

    def _symbol_after(self, index: int) -> int:
        """The first whose window begins there or later."""
        return self._pattern.index_after(index + self._waveform.early - self._radio_frame_0)

    def _gather(self) -> bool:
        """Take symbols until a frame's worth are there, and say whether they are."""
        buffer, count = self.buffer, self._config.num_subcarriers
        while (start := self._window) + count <= buffer.end:
            # After a step back in timing, a window may begin before the buffer.
            if self._framer.put(buffer.part(start, count) if start >= buffer.origin else 0):
                return True
        return False

    def _read(self, state: State) -> Events:
        """With P symbols in a row."""
        framer = self._framer
        is_locked = state is State.LOCKED
        since = int(self._pattern.body(framer.first + len(framer.symbols) // 2))
        middle = self._radio_frame_0 + since
        now_s = since / self._config.bandwidth_hz
        if now_s >= self._update_at:
            self._handsets.measure(framer.symbols, framer.first, anew=not is_locked)
            self._update_at = now_s + _UPDATE_S
        found = self._slots(middle)
        if is_locked and (found.is_heard > self._is_heard).any():
            self._handsets.measure(framer.symbols, framer.first, anew=True)
            found = self._slots(middle)
        delay, span = self._mean_delay(found), self._pattern.delay_span
        if not (found.is_whole and -span / 2 < delay < span):
            if is_locked:
                yield Loss.BROKEN
            yield self._search_from(self._window + self._symbol - self._gap)
            return
        yield from self._note_users(found)
        if now_s >= self._order_at:
            self._order_at = now_s + _ORDER_S
            is_given = self._radio_frame_0 in self.buffer.given_starts
            if events := list(framer.order(found, self._log.at(middle).weights, state, is_given)):
                yield from events
                yield from self._note_start(is_given)
        if framer.is_full:
            yield from self._give(found, middle)
            yield from self._follow(delay, middle)
            framer.begin(framer.next)

    @property
    def _gap(self) -> int:
        """From the last gathered symbol to the next."""
        return int(np.diff(self._pattern.body(self._framer.next + np.arange(-1, 1)))[0])

    def _slots(self, middle: int) -> Slots:
        sounded = self._handsets.sounded(self._framer.symbols, self._framer.first)
        return self._framer.slots(sounded, lambda: self._log.at(middle).weights)

    def _mean_delay(self, found: Slots) -> float:
        """Of the users who are heard, in samples."""
        combs = np.array([self._config.srs[user.handset].comb for user in self._pattern.users])
        delays = -np.angle(found.lags) / (2 * np.pi) * self._config.num_subcarriers / combs
        weights = np.abs(found.lags) * found.is_heard
        return float(weights @ delays / max(weights.sum(), 1e-300))

    def _note_users(self, found: Slots) -> Events:
        self._is_heard = found.is_heard
        for index, user in enumerate(self._pattern.users):
            if not found.is_heard[index]:
                text = f"{self._pattern.name(index)} is not heard; its estimates will be noise"
                yield Notice(f"user {index}", text)
            elif abs(self._handsets.offsets[user.handset]) >= MOST_OFFSET:
                text = (
                    f"{self._pattern.name(index)} is over half a subcarrier off; retune the radio"
                )
                yield Notice("limit", text)

    def _note_start(self, is_given: bool) -> Events:
        """The first gathered symbol is slot 0."""
        wave, framer, slots = self._waveform, self._framer, self._config.num_slots
        edge = int(self._radio_frame_0 + wave.edge(np.array(framer.first)))
        # Of the radio frames that the pattern cannot tell apart, one in which this is slot 0.
        index = framer.first % self._pattern.count + self._pattern.count * np.arange(slots)
        index = np.append(index[index % slots == 0], 0)[0]
        start = edge - int(wave.edge(index))
        self._switch = SwitchTiming(start, wave.schedule_samples, 0)
        yield self._switch
        if self.buffer.given_starts and not (is_given and framer.first % slots == 0):
            heard = (self.buffer.clock + start) % self.start_repeats
            yield Notice(
                "switch",
                "the SRS or the array's switch does not keep to switch_start_sample; their own "
                f"timing is used, which is as if it were {heard}",
            )

    def _follow(self, delay: float, middle: int) -> Events:
        """Keep the paths well inside the prefix."""
        earlier, then = self._last_delay
        if math.isfinite(earlier):
            self._drifts.append((delay - earlier) / max(middle - then, 1))
        span = self._pattern.delay_span
        step = 0 if -span / 16 < delay < span / 2 else round(delay - span / 4)
        self._last_delay = delay - step, middle
        if step:
            self._radio_frame_0 += step
            self._switch = self._switch.later(step)
            yield self._switch

    def _give(self, found: Slots, middle: int) -> Events:
        config, framer, length = self._config, self._framer, self._waveform.frame_samples
        start = self._radio_frame_0 + round(framer.first / config.num_slots * length)
        last = self._radio_frame_0 + int(self._pattern.body(framer.next - 1))
        yield FrameStart(start, length, round((config.switch_start_sample or 0) % length))
        yield Reading(found.values, middle, last + config.num_subcarriers, self.offsets())
