"""The front end for shared timing: it finds the frames by their sync, and holds on to them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..config import SystemConfig
from ..model.combiner import pilot_symbols
from .acquisition import SEARCHED, Acquisition, Found
from .demodulator import Demodulator, Sync
from .front_end import FrontEnd, Heard, SwitchTiming, swap_advice
from .offsets import MOST_PPM, SEARCHED_PPM, Offsets, beyond_limits
from .oscillators import Oscillators
from .slips import has_slip, sync_delay
from .switch_watch import SwitchWatch
from .switching import Lateness
from .sync import SyncSearch
from .waveform import Waveform

_COMPARE_EVERY, _COMPARE_APART = 128, 32  # frames between measurements of the users' oscillators
_SETTLED_FRAMES = 8  # after a lock, in which the offsets are learnt and none is skipped
_RELOCKS = 2  # before a switch is believed to be out of step
_COLLISION = 4.0  # times the noise, from which users' covers are said to collide


class _Read(NamedTuple):
    """A frame that waits for the next sync."""

    heard: Heard
    offsets: list[tuple[float, float] | None]
    goes_on: bool = False  # more symbols follow it with no pause


def _in_window(likeness: np.ndarray) -> float:
    """Over a few symbols, one offset alone can be 0 by chance."""
    return float(likeness[len(likeness) // 2 - 2 :][:5].max())


class Receiver(FrontEnd):
    """A frame is given out once the next sync shows that it is whole."""

    def __init__(self, config: SystemConfig, combiner: Any = None) -> None:
        self.waveform = wave = Waveform(config)
        margin = 2 * wave.length + wave.num_samples // 2000  # for windows that are late
        need = (wave.num_symbols + 2 * wave.num_sync + SEARCHED) * wave.length + 3 * margin
        super().__init__(config, combiner, wave.num_samples, 3 * need, margin)
        most = max(
            wave.num_pilots, config.data_symbols, wave.num_sync + max(SEARCHED, config.num_users)
        )
        self._buffer, self._sync = Demodulator(wave, self._samples, most), SyncSearch(wave)
        self._oscillators, self._watch = Oscillators(wave), SwitchWatch(wave, combiner)
        wanted, sent = pilot_symbols(config)[:, wave.rows], wave.pilots
        scale = math.sqrt(config.num_subcarriers)
        factors = np.divide(wanted, sent * scale, out=sent * 0, where=sent != 0)
        self._factors = np.ascontiguousarray(factors.repeat(config.num_users, 0), np.complex64)
        self._data_factors = np.full((1, config.num_subcarriers), 1 / scale, np.complex64)
        self._uncover = (wave.covers.conj() / config.num_users).astype(np.complex64)
        # Delays lie within the prefix. This puts them well inside the pilots' window.
        spare = min(config.num_subcarriers / config.pilot_comb - wave.prefix, wave.prefix)
        self._later = config.min_delay_s * config.bandwidth_hz + max(spare, 0) / 2
        self._acquisition = Acquisition(wave, self._buffer, self._sync)
        self._relocks = _RELOCKS
        self._unlock()

    def warm(self) -> None:
        self._buffer.likeness(float(self._margin), 1, 0, keeps_offsets=True)
        self._buffer.weigh(self._buffer.symbols(0.0, self.waveform.num_sync))

    @property
    def holds_a_frame(self) -> bool:
        if self._at is None:
            return bool(self._doubted) or self._count > self._from + self.waveform.num_samples
        return self._is_whole(self._at)

    @property
    def _is_locked(self) -> bool:
        return self._at is not None and not self._is_by_power

    def _offsets(self) -> list[tuple[float, float] | None]:
        return [(float(each), self._buffer.offsets.stretch) for each in self._cycles]

    @property
    def _cycles(self) -> np.ndarray:
        own = self._oscillators.steps / (2 * math.pi * self.waveform.length)
        return self._buffer.offsets.cycles + own

    def _diagnose(self) -> str:
        wave = self.waveform
        if self._counts["out_of_step_frames"] and self.switch:
            return self._watch.describe(self.switch.late_samples)
        if self._acquisition.was_mirrored:
            return swap_advice(self.config)
        if self._counts["broken_frames"]:
            return (
                "the sync was found, but every frame had lost samples or was cut short; check "
                "num_slots and data_symbols on both ends, and that the sample rate is bandwidth_hz"
            )
        if self._counts["locks"]:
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

    def _unlock(self) -> None:
        self._from = self._count - self.waveform.prefix  # where the search goes on
        self._at: float | None = None  # the present frame's first window
        self._shift = 0  # from there to where the windows are
        self._doubted: _Read | None = None
        self._heard_sync: tuple[float, np.ndarray] | None = None  # its index and channel
        self._skipped = 0
        self._is_by_power, self._searched = False, 0  # the second in samples, without a sync

    def _skip_frames(self, end: int) -> int:
        if self._at is None:
            return int(self._from) - self._margin
        is_settled = self._is_locked and self._frames_in_lock >= _SETTLED_FRAMES
        while is_settled and self._at < end and not self._watch.is_out_of_step and self._skips():
            assert self._last
            self._at += self._frame_length
            self._last = self._last[0] + 1, self._origin + round(self._at)
        return int(self._at) - self._margin

    def _move_back(self, samples: int) -> None:
        self._from -= samples
        self._at = None if self._at is None else self._at - samples

    def _is_whole(self, at: float, more_symbols: int = 0) -> bool:
        wave = self.waveform
        last = at + self._shift + (wave.num_symbols + more_symbols - 1) * self._buffer.step
        return last + (wave.length - wave.prefix) * 63 / 64 <= self._count

    def _frames(self, is_final: bool) -> Iterator[Heard]:
        wave = self.waveform
        while True:
            self._skip_frames(self._count)
            if self._at is None:
                found, is_spent = self._search(is_final)
                yield from self._judge_doubt(found)
                if found is not None:
                    self._lock(found)
                elif is_spent:
                    break
            elif self._is_by_power and self._is_whole(self._at):
                self._judge_switch(self._at, self._at, None)
                self._from, self._at = min(int(self._at) + wave.num_samples, self._count), None
            elif self._is_whole(self._at, wave.num_sync):
                if self._resumes(self._at):
                    yield from self._follow(self._at)
            elif is_final and self._is_whole(self._at):
                if not self._resumes(self._at):
                    continue
                at = self._place_window(self._at)
                if self._watch.is_in_step or self._judge_switch(self._at, at, None):
                    self._lose(at, at + (wave.num_symbols - 1) * self._buffer.step)
                else:
                    self._at, self._from = None, self._count
            else:
                break
        if is_final and self._doubted:
            yield from self._settle(self._doubted, True)

    def _search(self, is_final: bool) -> tuple[Found | None, bool]:
        """Look at the next stretch. Return a sync, and whether samples have run out."""
        wave, whole = self.waveform, SEARCHED + self.waveform.num_sync
        count = min(int((self._count - self._from) / self._buffer.step) - (not is_final), whole)
        if count < (wave.num_sync if is_final else whole):
            return None, True
        # A switch that is far out of step changes the array's setting during the sync.
        by_power = self._searched > wave.num_samples and self._watch.has_switch
        if found := self._acquisition.find(self._from, count, by_power):
            return found, False
        if count == whole:
            self._from += (SEARCHED - 1) * wave.length
            self._searched += (SEARCHED - 1) * wave.length
        return None, count < whole

    def _lock(self, found: Found) -> None:
        self._at, self._shift, self._searched = found.at, 0, 0
        self._likeness, self._frames_in_lock = np.zeros(self.waveform.length), 0
        self._is_by_power = found.sync is None
        self._oscillators.forget()
        self._watch.forget()
        if found.sync:
            self._counts["locks"] += 1
            self._heard_sync = self._origin + found.at, found.sync.channel
            self._number(self._origin + round(found.at), self._frame_length)
            if chains := self._acquisition.mirrored_chains:
                self._warn("swap", f"I and Q are swapped on RF chains {chains} alone; rewire them")

    @property
    def _frame_length(self) -> float:
        return self.waveform.num_symbols * self._buffer.step

    def _place_window(self, at: float) -> float:
        """Put it where the pilots' prefixes are cleanest: after the echoes and the beam switch.

        Delays are counted from `at`, which moves only if it must, so that paths can be tracked.
        """
        wave, buffer = self.waveform, self._buffer
        pilots = at + wave.num_sync * buffer.step
        likeness = buffer.likeness(pilots, wave.num_pilots, wave.prefix // 8)[0]
        self._likeness, self._clearest = self._likeness / 2 + likeness, float(likeness.max())
        if self._likeness[best := int(self._likeness.argmax())]:
            self._shift = best - wave.length // 2
        if abs(self._shift) > wave.prefix // 2:
            self._likeness = np.roll(self._likeness, -self._shift)
            at, self._shift = at + self._shift, 0
        return at

    def _resumes(self, at: float) -> bool:
        """Whether this frame has its sync. Samples may have been lost among skipped frames."""
        skipped, self._skipped = self._skipped, 0
        if not skipped:
            return True
        if sync := self._next_sync(at + self._shift - self._frame_length):
            self._heard_sync = self._origin + at + self._shift, sync.channel
        else:
            self._count_dropped()
            self._at, self._from, self._heard_sync = None, int(at), None
        return sync is not None

    def _follow(self, at: float) -> Iterator[Heard]:
        wave, buffer, kept = self.waveform, self._buffer, self._shift
        placed = self._place_window(at)
        self._compare_oscillators(placed + self._shift)
        sync = self._next_sync(placed + self._shift)
        # A switch that is out of step spoils the prefixes, and with them the window's place.
        unplaced = sync or self._next_sync(at + kept)
        length = self._frame_length
        is_new = not (self._frames_in_lock or self._oscillators.are_apart)
        if sync and is_new and self._acquisition.is_mistuned(placed + self._shift + length, sync):
            self._count_dropped()
            self._at, self._from = None, int(at + length) - wave.length
            return
        if unplaced and not self._judge_switch(at + kept, placed, sync):
            if self._relocks:  # a damaged sync may have misplaced the windows, or the tuning
                self._relocks -= 1
                self._at, self._from = None, int(at + length) - 2 * wave.length
                return
            placed, self._shift, self._likeness = at, kept, 0 * self._likeness
        elif not sync:
            self._lose(placed, placed + wave.length)
            return
        late = self._lateness(placed + self._shift + length, sync) if sync else 0
        self._heard_sync = sync and (self._origin + placed + self._shift + length, sync.channel)
        if unplaced and not (self._oscillators.are_apart or self._watch.is_out_of_step):
            buffer.offsets.learn(unplaced.drift)
        assert self._last
        is_wanted = self._frames_in_lock < _SETTLED_FRAMES or not self.is_wanted or self.is_wanted()
        if not (is_wanted or self._watch.is_out_of_step):
            self._count_dropped("skipped_frames")
        read = self._read(placed) if is_wanted and not self._watch.is_out_of_step else None
        self._at = placed + self._frame_length
        self._last = self._last[0] + 1, self._origin + round(self._at)
        self._frames_in_lock += 1
        if abs(late) > 1:
            self._likeness[:] = 0
        if (
            self._frames_in_lock % _COMPARE_EVERY == 1
            or abs(buffer.offsets.stretch) >= 1e-6 * MOST_PPM
        ):
            self._note_limits()
        if read:
            yield from self._settle(read, not has_slip(wave, read.heard.slots, late))

    def _lateness(self, window: float, sync: Sync) -> int:
        """In samples, of a sync in this window against one frame after the last."""
        if not self._heard_sync:
            return 0
        index, channel = self._heard_sync
        moved = self._origin + window - index - self._frame_length
        middle = round(index - self._frame_length / 2), round(index + self._frame_length / 2)
        is_comparable = not (
            self.log.differs(*middle) or self.log.differs(middle[1], self._origin + self._count)
        )
        return round(moved + is_comparable * sync_delay(channel, sync.channel))

    def _next_sync(self, window: float) -> Sync | None:
        """After the frame whose first window is here, if it is on time."""
        wave, buffer = self.waveform, self._buffer
        first = window + wave.num_symbols * buffer.step
        sync = buffer.weigh(buffer.symbols(first, wave.num_sync))
        return sync if sync.share > buffer.bar and not self._has_slipped(first) else None

    def _judge_switch(self, first: float, placed: float, sync: Sync | None) -> bool:
        """Whether it is in step, in the frame whose sync has its first window at `first`."""
        wave, watch = self.waveform, self._watch
        if watch.is_due(sync and (sync.share, self._clearest)):
            was_out, found = watch.is_out_of_step, self._measure_switch(first, placed)
            if watch.is_out_of_step or was_out:  # what the sync said of them was false
                self._oscillators.forget()
                self._frames_in_lock = -1
            length = self._frame_length if found.is_in_step else wave.num_samples
            start = self._origin + round(first) - wave.prefix + found.arrival
            self.switch = SwitchTiming(start, length, found.late)
            if watch.is_confirmed:
                self._warn("switch", watch.describe(found.late))
        if watch.is_out_of_step:
            self._count_dropped("out_of_step_frames")
        return not watch.is_out_of_step

    def _measure_switch(self, first: float, placed: float) -> Lateness:
        start, offsets = round(first) - self.waveform.prefix, self._buffer.offsets

        def readings(cycles: float) -> list[np.ndarray]:
            """As tuned; and at one offset for all, in case a cut sync has misled the tuning."""
            tuned, oscillators = self._slots(placed)[0], self._oscillators
            self._buffer.offsets, self._oscillators = Offsets(1, 0), Oscillators(self.waveform)
            self._buffer.offsets.retune(cycles)
            plain, self._buffer.offsets, self._oscillators = (
                self._slots(placed)[0],
                offsets,
                oscillators,
            )
            return [tuned, plain]

        tuning = self._cycles, offsets.stretch, round(placed + self._shift) - start
        combiner = self.log.at(self._pilots_middle(placed)).weights
        return self._watch.measure(self._samples[start:], *tuning, readings, combiner)

    def _compare_oscillators(self, first: float) -> None:
        wave, oscillators, count = self.waveform, self._oscillators, self._frames_in_lock
        users, every = (
            self.config.num_users,
            _COMPARE_APART if oscillators.are_apart else _COMPARE_EVERY,
        )
        if (
            users == 1
            or self._watch.is_out_of_step
            or (count % every and (count > every or count & count - 1))
        ):
            return
        symbols = self._buffer.symbols(first, wave.num_sync + users)
        if not np.isfinite(symbols).all():
            return
        offsets = {} if count else self._sync.offsets(symbols[: wave.num_sync], users)
        to_step = 2 * math.pi * wave.length / self.config.num_subcarriers
        if drift := oscillators.measure(symbols, {k * to_step: v for k, v in offsets.items()}):
            self._buffer.offsets.retune(self._buffer.offsets.cycles)
            self._buffer.offsets.learn(drift)

    def _note_limits(self) -> None:
        for user, cycles in enumerate(self._cycles):
            if text := beyond_limits(self.config, user, cycles, self._buffer.offsets.stretch):
                self._warn("limit", text)
        if (gain := self._oscillators.noise_gain) > _COLLISION:
            self._warn(
                "collision",
                f"the users' frequency offsets make their pilots alike, which costs "
                f'{10 * math.log10(gain):.0f} dB of SNR; retune one, or use timing = "free"',
            )

    def _has_slipped(self, first: float) -> bool:
        """The sync still passes after the loss of part of a symbol, but its prefixes have moved."""
        wave, reach = self.waveform, self.waveform.prefix // 4
        likeness = self._buffer.likeness(first, wave.num_sync - 1, reach, keeps_offsets=True)[0]
        noise = 3 / math.sqrt((wave.num_sync - 1) * wave.config.num_rf_chains * (3 * reach + 2))
        best = likeness.max()
        return best - likeness[wave.length // 2] > max(best / 2, noise)

    def _lose(self, at: float, search_from: float) -> None:
        """The frame at `at` has no sync after it. Keep it if its pilots last to their end."""
        wave, buffer = self.waveform, self._buffer
        self._note_limits()
        read, count = self._read(at), max(wave.num_pilots // 4, 1)
        early, late = (
            buffer.likeness(at + self._shift + first * buffer.step, count, wave.prefix // 4)[0]
            for first in (wave.num_sync, wave.num_sync + wave.num_pilots - count)
        )
        lasts = _in_window(late) > _in_window(early) / 3
        if lasts and self._watch.has_switch and not self._watch.is_in_step:
            lasts = self._measure_switch(at + self._shift, at).is_in_step
        if not lasts:
            self._count_dropped()
        self._doubted = read._replace(goes_on=self._goes_on(at, early.max())) if lasts else None
        self._at, self._from = None, int(search_from)

    def _goes_on(self, at: float, likeness: float) -> bool:
        """Whether one more symbol follows the frame, whose prefixes had this likeness."""
        wave, buffer, first = self.waveform, self._buffer, at + self._shift
        if not self._is_whole(at, 1):
            return False
        last, after = (
            np.sum(np.abs(buffer.symbols(first + start * buffer.step, count)) ** 2, axis=(1, 2))
            for start, count in ((wave.num_sync, wave.num_pilots), (wave.num_symbols, 1))
        )
        own = buffer.likeness(first + self._frame_length, 1, wave.prefix // 4, keeps_offsets=True)[
            0
        ]
        return bool(
            after[0] > (1 - 0.75 * likeness) * last.mean() and _in_window(own) > likeness / 2
        )

    def _judge_doubt(self, found: Found | None) -> Iterator[Heard]:
        """An early sync means lost samples. A late one may mean that, or a pause."""
        if not ((read := self._doubted) and self._last):
            return
        wave, length = self.waveform, self._frame_length
        since = self._origin + (found.at if found else self._from) - self._last[1]
        if since > 2 * length + wave.num_sync * wave.length:
            yield from self._settle(read, True)
        elif found:
            late = self._lateness(found.at, found.sync) if found.sync else round(since - length)
            off = math.remainder(late, length)
            shift = round(math.remainder(off, self._buffer.step))
            has_lost_symbols = read.goes_on and abs(shift) < wave.prefix < abs(off)
            is_whole = late > -wave.length / 2 and not has_lost_symbols
            yield from self._settle(read, is_whole and not has_slip(wave, read.heard.slots, shift))

    def _settle(self, read: _Read, is_whole: bool) -> Iterator[Heard]:
        self._doubted = None
        if is_whole:
            self._relocks = _RELOCKS
            self._count_given(read.heard.id, read.offsets)
            yield read.heard
        else:
            self._count_dropped()

    def _slots(self, at: float) -> np.ndarray:
        wave, buffer, config = self.waveform, self._buffer, self.config
        first, later = at + self._shift + wave.num_sync * buffer.step, self._later + self._shift
        if self._oscillators.are_apart:
            mixing = self._oscillators.uncovering(2 * math.pi * wave.length * self._cycles)
            factors = np.ascontiguousarray(self._factors[:: config.num_users])
            return buffer.separated(first, mixing, self._cycles, factors, wave.rows, later)
        slots = buffer.symbols(first, wave.num_pilots, self._factors, wave.rows, later)
        if config.num_users > 1:
            by_slot = slots.reshape(config.num_slots, config.num_users, -1)
            slots = np.ascontiguousarray((self._uncover @ by_slot).transpose(1, 0, 2))
        return slots.reshape(config.num_users, *config.frame_shape)

    def _read(self, at: float) -> _Read:
        wave, buffer, config = self.waveform, self._buffer, self.config
        end = at + self._shift + (wave.num_sync + wave.num_pilots) * buffer.step
        data = np.empty((0, *config.slot_shape), np.complex64)
        if config.data_symbols:
            data = buffer.symbols(end, config.data_symbols, self._data_factors)
        assert self._last
        name = self._name(self._last[0], self._origin + round(end))
        heard = Heard(name, self._slots(at), data, self.log.checksum_at(self._pilots_middle(at)))
        return _Read(heard, self._offsets())

    def _pilots_middle(self, at: float) -> int:
        wave = self.waveform
        return self._origin + round(at + (wave.num_sync + wave.num_pilots / 2) * self._buffer.step)
