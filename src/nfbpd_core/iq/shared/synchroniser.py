"""Shared timing: frames are found by their sync, and each next sync confirms one."""

import math
from collections.abc import Mapping

import numpy as np

from ...config import SystemConfig
from ...model.combiner import pilot_symbols
from ..buffer import Instant, SampleBuffer, swap_advice
from ..combiner_log import CombinerLog
from ..offsets import MOST_PPM, SEARCHED_PPM, Offsets, beyond_limits
from ..slips import has_slip, sync_delay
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
from ..waveform import Waveform
from .acquisition import SEARCHED, Acquisition, Found
from .demodulator import Demodulator, Sync
from .oscillators import Oscillators
from .switch_watch import SwitchWatch
from .switching import Lateness
from .sync import SyncSearch

_COMPARE_EVERY, _COMPARE_APART = 128, 32  # frames between measurements of the users' oscillators
_SETTLED_FRAMES = 8  # after a lock, in which the offsets are learnt and none is skipped
_RELOCKS = 2  # before a switch is believed to be out of step
_COLLISION = 4.0  # times the noise, from which users' covers are said to collide


def _in_window(likeness: np.ndarray) -> float:
    """Over a few symbols, one offset alone can be 0 by chance."""
    return float(likeness[len(likeness) // 2 - 2 :][:5].max())


class SharedTiming(Synchroniser):
    """Arguments named `at` are positions in the buffer, of a frame's first window.

    It is `ORDERING` after a sync that the switch has cut, until it has measured the switch.
    """

    def __init__(self, config: SystemConfig, log: CombinerLog) -> None:
        self._config = config
        self._log = log
        self._waveform = wave = Waveform(config)
        self.frame_samples = self.start_repeats = wave.num_samples
        margin = 2 * wave.length + wave.num_samples // 2000  # for windows that are late
        need = (wave.num_symbols + 2 * wave.num_sync + SEARCHED) * wave.length + 3 * margin
        self.buffer = SampleBuffer(config, 3 * need, margin)
        most = max(
            wave.num_pilots, config.data_symbols, wave.num_sync + max(SEARCHED, config.num_users)
        )
        self._demodulator = Demodulator(wave, self.buffer.samples, most)
        self._sync = SyncSearch(wave)
        self._oscillators = Oscillators(wave)
        self._watch = SwitchWatch(wave, log.combiners.first.weights)
        wanted, sent = pilot_symbols(config)[:, wave.rows], wave.pilots
        scale = math.sqrt(config.num_subcarriers)
        factors = np.divide(wanted, sent * scale, out=sent * 0, where=sent != 0)
        self._factors = np.ascontiguousarray(factors.repeat(config.num_users, 0), np.complex64)
        self._data_factors = np.full((1, config.num_subcarriers), 1 / scale, np.complex64)
        self._uncover = (wave.covers.conj() / config.num_users).astype(np.complex64)
        # Delays lie within the prefix. This puts them well inside the pilots' window.
        spare = min(config.num_subcarriers / config.pilot_comb - wave.prefix, wave.prefix)
        self._later = config.min_delay_s * config.bandwidth_hz + max(spare, 0) / 2
        self._acquisition = Acquisition(wave, self._demodulator, self._sync)
        self._relocks = _RELOCKS
        self._late_samples = 0  # of the switch
        self._start = Instant(0, 0.0)  # the present frame's first window
        self._shift = 0  # from there to where the windows are
        self.restart(State.SEARCHING)

    def search(self, is_final: bool) -> Events:
        """In the next stretch of samples."""
        wave = self._waveform
        whole = SEARCHED + wave.num_sync
        count = int((self.buffer.end - self._from) / self._demodulator.step)
        count = min(count if is_final else count - 1, whole)
        if count < (wave.num_sync if is_final else whole):
            return
        # A switch that is far out of step changes the array's setting during the sync.
        by_power = self._searched > wave.num_samples and self._watch.has_switch
        found = self._acquisition.find(self._from - self.buffer.origin, count, by_power)
        if not found and count == whole:
            self._from += (SEARCHED - 1) * wave.length
            self._searched += (SEARCHED - 1) * wave.length
            yield State.SEARCHING
        yield from self._judge_doubt(found)
        if found:
            yield from self._lock(found)

    def order(self, is_final: bool) -> Events:
        if self._is_whole(at := self._at):
            yield from self._judge_switch(at, at, None)
            yield self._search_from(min(at + self.frame_samples, self.buffer.count))

    def track(self, is_final: bool, is_wanted: bool) -> Events:
        wave = self._waveform
        at = self._at
        has_next_sync = self._is_whole(at, wave.num_sync)
        if not (has_next_sync or (is_final and self._is_whole(at))):
            return
        if not self._resumes(at):
            yield Loss.BROKEN
            yield self._search_from(at)
        elif has_next_sync:
            yield from self._follow(at, is_wanted)
        else:
            placed = self._place_window(at)
            if not self._watch.is_in_step:
                yield from self._judge_switch(at, placed, None)
            if self._watch.is_out_of_step:
                yield self._search_from(self.buffer.count)
            else:
                last = placed + (wave.num_symbols - 1) * self._demodulator.step
                yield from self._lose(placed, last)

    def finish(self) -> Events:
        if self._doubted:
            yield self._settle(self._doubted, True)

    def restart(self, state: State) -> State:
        self._doubted: Reading | None = None  # a frame that had no sync after it
        self._goes_on = False  # but more symbols, with no pause
        self._heard_sync: tuple[Instant, np.ndarray] | None = None  # the last, with its channel
        self._has_skipped = False
        self._searched = 0  # samples without a sync
        return self._search_from(self.buffer.count - self._waveform.prefix)

    def may_skip(self, end: int) -> bool:
        is_settled = self._frames_in_lock >= _SETTLED_FRAMES and not self._watch.is_out_of_step
        return is_settled and self._start.sample < end

    def skip(self) -> FrameStart:
        self._has_skipped = True
        return self._begin_frame(self._at + self._frame_length)

    def first_needed(self, state: State) -> int:
        return (self._from if state is State.SEARCHING else self._start.sample) - self.buffer.margin

    def holds_a_frame(self, state: State) -> bool:
        if state is State.SEARCHING:
            return bool(self._doubted) or self.buffer.end > self._from + self.frame_samples
        return self._is_whole(self._at)

    def offsets(self) -> UserOffsets:
        return [(float(each), self._demodulator.offsets.stretch) for each in self._cycles]

    def warm(self) -> None:
        self._demodulator.likeness(float(self.buffer.margin), 1, 0, keeps_offsets=True)
        self._demodulator.weigh(self._demodulator.symbols(0.0, self._waveform.num_sync))

    def diagnose(self, counts: Mapping[str, int]) -> str:
        wave = self._waveform
        if counts["out_of_step_frames"]:
            return self._watch.describe(self._late_samples)
        if self._acquisition.was_mirrored:
            return swap_advice(self._config)
        if counts["broken_frames"]:
            return (
                "the sync was found, but every frame had lost samples or was cut short; check "
                "num_slots and data_symbols on both ends, and that the sample rate is bandwidth_hz"
            )
        if counts["locks"]:
            return (
                f"the sync was found, but no whole frame of {wave.num_samples} samples followed; "
                "capture for longer, and check num_slots and data_symbols on both ends"
            )
        if not self._acquisition.loudest:
            return "the samples are all zeros, or not finite"
        if self._acquisition.has_seen_ofdm:
            return (
                "there are OFDM symbols of the right length, but no sync among them. Likely "
                "causes: another config in the transmitter (num_users, guard_subcarriers, timing); "
                f"a frequency offset far beyond the limit of {SEARCHED_PPM:g} ppm; "
                "slot 0's combiner hears nothing"
            )
        return (
            f"there are no OFDM symbols of {wave.prefix} + {wave.length - wave.prefix} samples. "
            "Likely causes: the transmitter is off or too weak; cyclic_prefix or num_subcarriers "
            "differ; the sample rate is not bandwidth_hz; the format or num_rf_chains is wrong; "
            "the array's switch is not on the transmitter's trigger"
        )

    @property
    def _at(self) -> float:
        return self.buffer.position(self._start)

    @property
    def _cycles(self) -> np.ndarray:
        own = self._oscillators.steps / (2 * math.pi * self._waveform.length)
        return self._demodulator.offsets.cycles + own

    def _search_from(self, position: float) -> State:
        self._from = self.buffer.origin + int(position)
        return State.SEARCHING

    def _begin_frame(self, at: float) -> FrameStart:
        self._start = self.buffer.instant(at)
        return FrameStart(self.buffer.origin + round(at), self._frame_length)

    def _is_whole(self, at: float, more_symbols: int = 0) -> bool:
        wave = self._waveform
        last = at + self._shift + (wave.num_symbols + more_symbols - 1) * self._demodulator.step
        return last + (wave.length - wave.prefix) * 63 / 64 <= self.buffer.count

    def _lock(self, found: Found) -> Events:
        start = self._begin_frame(found.at)
        self._shift = self._searched = self._frames_in_lock = 0
        self._likeness = np.zeros(self._waveform.length)
        self._oscillators.forget()
        self._watch.forget()
        if not found.sync:
            yield State.ORDERING
            return
        self._heard_sync = self._start, found.sync.channel
        yield State.LOCKED
        yield start
        if chains := self._acquisition.mirrored_chains:
            yield Notice("swap", f"I and Q are swapped on RF chains {chains} alone; rewire them")

    @property
    def _frame_length(self) -> float:
        return self._waveform.num_symbols * self._demodulator.step

    def _place_window(self, at: float) -> float:
        """Put it where the pilots' prefixes are cleanest: after the echoes and the beam switch.

        Delays are counted from `at`, which moves only if it must, so that paths can be tracked.
        """
        wave, demodulator = self._waveform, self._demodulator
        pilots = at + wave.num_sync * demodulator.step
        likeness = demodulator.likeness(pilots, wave.num_pilots, wave.prefix // 8)[0]
        self._likeness, self._clearest = self._likeness / 2 + likeness, float(likeness.max())
        if self._likeness[best := int(self._likeness.argmax())]:
            self._shift = best - wave.length // 2
        if abs(self._shift) > wave.prefix // 2:
            self._likeness = np.roll(self._likeness, -self._shift)
            at, self._shift = at + self._shift, 0
        return at

    def _resumes(self, at: float) -> bool:
        """Whether this frame has its sync. Samples may have been lost among skipped frames."""
        if not self._has_skipped:
            return True
        self._has_skipped = False
        sync = self._next_sync(at + self._shift - self._frame_length)
        self._heard_sync = sync and (self.buffer.instant(at + self._shift), sync.channel)
        return sync is not None

    def _follow(self, at: float, is_wanted: bool) -> Events:
        wave, offsets, watch = self._waveform, self._demodulator.offsets, self._watch
        kept = self._shift
        placed = self._place_window(at)
        self._compare_oscillators(placed + self._shift)
        sync = self._next_sync(placed + self._shift)
        # A switch that is out of step spoils the prefixes, and with them the window's place.
        unplaced = sync or self._next_sync(at + kept)
        length = self._frame_length
        is_new = not (self._frames_in_lock or self._oscillators.are_apart)
        if sync and is_new and self._acquisition.is_mistuned(placed + self._shift + length, sync):
            yield Loss.BROKEN
            yield self._search_from(at + length - wave.length)
            return
        if unplaced:
            yield from self._judge_switch(at + kept, placed, sync)
        if unplaced and watch.is_out_of_step:
            if self._relocks:  # a damaged sync may have misplaced the windows, or the tuning
                self._relocks -= 1
                yield self._search_from(at + length - 2 * wave.length)
                return
            placed = at
            self._shift = kept
            self._likeness[:] = 0
        elif not sync:
            yield from self._lose(placed, placed + wave.length)
            return
        window = placed + self._shift + length
        late = self._lateness(window, sync) if sync else 0
        self._heard_sync = sync and (self.buffer.instant(window), sync.channel)
        if abs(late) > 1:
            self._likeness[:] = 0
        if sync and not watch.is_out_of_step:
            if not self._oscillators.are_apart:
                offsets.learn(sync.drift)
            if is_wanted or self._frames_in_lock < _SETTLED_FRAMES:
                reading = self._read(placed)
                yield self._settle(reading, not has_slip(wave, reading.slots, late))
            else:
                yield Loss.SKIPPED
        yield self._begin_frame(placed + self._frame_length)
        self._frames_in_lock += 1
        if self._frames_in_lock % _COMPARE_EVERY == 1 or abs(offsets.stretch) >= 1e-6 * MOST_PPM:
            yield from self._note_limits()

    def _lateness(self, window: float, sync: Sync) -> int:
        """In samples, of a sync in this window against one frame after the last."""
        if not self._heard_sync:
            return 0
        last, channel = self._heard_sync
        moved = window - self.buffer.position(last) - self._frame_length
        before, after = (last.sample + round(half * self._frame_length) for half in (-0.5, 0.5))
        if self._log.differs(before, after) or self._log.differs(after, self.buffer.end):
            return round(moved)
        return round(moved + sync_delay(channel, sync.channel))

    def _next_sync(self, window: float) -> Sync | None:
        """After the frame whose first window is here, if it is on time."""
        wave, demodulator = self._waveform, self._demodulator
        first = window + wave.num_symbols * demodulator.step
        sync = demodulator.weigh(demodulator.symbols(first, wave.num_sync))
        return sync if sync.share > demodulator.bar and not self._has_slipped(first) else None

    def _judge_switch(self, first: float, placed: float, sync: Sync | None) -> Events:
        """In the frame whose sync has its first window at `first`. The watch has the verdict."""
        wave, watch = self._waveform, self._watch
        if watch.is_due(sync and (sync.share, self._clearest)):
            was_out = watch.is_out_of_step
            found = self._measure_switch(first, placed)
            if watch.is_out_of_step or was_out:  # what the sync said of them was false
                self._oscillators.forget()
                self._frames_in_lock = -1
            length = self._frame_length if found.is_in_step else wave.num_samples
            start = self.buffer.origin + round(first) - wave.prefix + found.arrival
            self._late_samples = found.late
            yield SwitchTiming(start, length, found.late)
            if watch.is_confirmed:
                yield Notice("switch", watch.describe(found.late))
        if watch.is_out_of_step:
            yield Loss.OUT_OF_STEP

    def _measure_switch(self, first: float, placed: float) -> Lateness:
        start = round(first) - self._waveform.prefix
        offsets = self._demodulator.offsets

        def readings(cycles: float) -> list[np.ndarray]:
            """As tuned; and at one offset for all, in case a cut sync has misled the tuning."""
            tuned = self._slots(placed, self._oscillators.are_apart)[0]
            plain = Offsets(1, 0)
            plain.retune(cycles)
            with self._demodulator.trying(plain):
                return [tuned, self._slots(placed, False)[0]]

        tuning = self._cycles, offsets.stretch, round(placed + self._shift) - start
        combiner = self._log.at(self._pilots_middle(placed)).weights
        return self._watch.measure(self.buffer.samples[start:], *tuning, readings, combiner)

    def _compare_oscillators(self, first: float) -> None:
        wave, oscillators, count = self._waveform, self._oscillators, self._frames_in_lock
        users, every = (
            self._config.num_users,
            _COMPARE_APART if oscillators.are_apart else _COMPARE_EVERY,
        )
        if (
            users == 1
            or self._watch.is_out_of_step
            or (count % every and (count > every or count & count - 1))
        ):
            return
        symbols = self._demodulator.symbols(first, wave.num_sync + users)
        if not np.isfinite(symbols).all():
            return
        offsets = {} if count else self._sync.offsets(symbols[: wave.num_sync], users)
        to_step = 2 * math.pi * wave.length / self._config.num_subcarriers
        if drift := oscillators.measure(symbols, {k * to_step: v for k, v in offsets.items()}):
            self._demodulator.offsets.retune(self._demodulator.offsets.cycles)
            self._demodulator.offsets.learn(drift)

    def _note_limits(self) -> Events:
        for user, cycles in enumerate(self._cycles):
            if text := beyond_limits(self._config, user, cycles, self._demodulator.offsets.stretch):
                yield Notice("limit", text)
        if (gain := self._oscillators.noise_gain) > _COLLISION:
            yield Notice(
                "collision",
                f"the users' frequency offsets make their pilots alike, which costs "
                f'{10 * math.log10(gain):.0f} dB of SNR; retune one, or use timing = "free"',
            )

    def _has_slipped(self, first: float) -> bool:
        """The sync still passes after the loss of part of a symbol, but its prefixes have moved."""
        wave, reach = self._waveform, self._waveform.prefix // 4
        likeness = self._demodulator.likeness(first, wave.num_sync - 1, reach, keeps_offsets=True)[
            0
        ]
        noise = 3 / math.sqrt((wave.num_sync - 1) * wave.config.num_rf_chains * (3 * reach + 2))
        best = likeness.max()
        return best - likeness[wave.length // 2] > max(best / 2, noise)

    def _lose(self, at: float, search_from: float) -> Events:
        """The frame at `at` has no sync after it. Keep it if its pilots last to their end."""
        wave, demodulator = self._waveform, self._demodulator
        yield from self._note_limits()
        reading = self._read(at)
        count = max(wave.num_pilots // 4, 1)
        early, late = (
            demodulator.likeness(
                at + self._shift + first * demodulator.step, count, wave.prefix // 4
            )[0]
            for first in (wave.num_sync, wave.num_sync + wave.num_pilots - count)
        )
        lasts = _in_window(late) > _in_window(early) / 3
        if lasts and self._watch.has_switch and not self._watch.is_in_step:
            lasts = self._measure_switch(at + self._shift, at).is_in_step
        if lasts:
            self._doubted = reading
            self._goes_on = self._has_more_symbols(at, early.max())
        else:
            yield Loss.BROKEN
        yield self._search_from(search_from)

    def _has_more_symbols(self, at: float, likeness: float) -> bool:
        """Whether one more symbol follows the frame, whose prefixes had this likeness."""
        wave, demodulator, first = self._waveform, self._demodulator, at + self._shift
        if not self._is_whole(at, 1):
            return False
        last, after = (
            np.sum(
                np.abs(demodulator.symbols(first + start * demodulator.step, count)) ** 2,
                axis=(1, 2),
            )
            for start, count in ((wave.num_sync, wave.num_pilots), (wave.num_symbols, 1))
        )
        end = first + self._frame_length
        own = demodulator.likeness(end, 1, wave.prefix // 4, keeps_offsets=True)[0]
        return bool(
            after[0] > (1 - 0.75 * likeness) * last.mean() and _in_window(own) > likeness / 2
        )

    def _judge_doubt(self, found: Found | None) -> Events:
        """An early sync means lost samples. A late one may mean that, or a pause."""
        if not (reading := self._doubted):
            return
        wave, length = self._waveform, self._frame_length
        since = (found.at if found else self._from - self.buffer.origin) - round(self._at)
        if since > 2 * length + wave.num_sync * wave.length:
            yield self._settle(reading, True)
        elif found:
            late = self._lateness(found.at, found.sync) if found.sync else round(since - length)
            off = math.remainder(late, length)
            shift = round(math.remainder(off, self._demodulator.step))
            has_lost_symbols = self._goes_on and abs(shift) < wave.prefix < abs(off)
            is_whole = late > -wave.length / 2 and not has_lost_symbols
            yield self._settle(reading, is_whole and not has_slip(wave, reading.slots, shift))

    def _settle(self, reading: Reading, is_whole: bool) -> Reading | Loss:
        self._doubted = None
        if not is_whole:
            return Loss.BROKEN
        self._relocks = _RELOCKS
        return reading

    def _slots(self, at: float, are_apart: bool) -> np.ndarray:
        wave, demodulator, config = self._waveform, self._demodulator, self._config
        first, later = (
            at + self._shift + wave.num_sync * demodulator.step,
            self._later + self._shift,
        )
        if are_apart:
            mixing = self._oscillators.uncovering(2 * math.pi * wave.length * self._cycles)
            factors = np.ascontiguousarray(self._factors[:: config.num_users])
            return demodulator.separated(first, mixing, self._cycles, factors, wave.rows, later)
        slots = demodulator.symbols(first, wave.num_pilots, self._factors, wave.rows, later)
        if config.num_users > 1:
            by_slot = slots.reshape(config.num_slots, config.num_users, -1)
            slots = np.ascontiguousarray((self._uncover @ by_slot).transpose(1, 0, 2))
        return slots.reshape(config.num_users, *config.frame_shape)

    def _read(self, at: float) -> Reading:
        wave, demodulator, count = self._waveform, self._demodulator, self._config.data_symbols
        end = at + self._shift + (wave.num_sync + wave.num_pilots) * demodulator.step
        data = demodulator.symbols(end, count, self._data_factors) if count else None
        slots = self._slots(at, self._oscillators.are_apart)
        indices = self._pilots_middle(at), self.buffer.origin + round(end)
        return Reading(slots, *indices, self.offsets(), data)

    def _pilots_middle(self, at: float) -> int:
        wave = self._waveform
        return self.buffer.origin + round(
            at + (wave.num_sync + wave.num_pilots / 2) * self._demodulator.step
        )
