"""Free timing: it finds the dwells, the users, and which dwell is slot 0."""

import math
import statistics
from collections.abc import Mapping

import numpy as np

from ...config import SystemConfig
from ...kernels.io.periods import copy_windows
from ...methods.slot_order import SlotOrder, SlotOrders
from ...util import limits
from ..buffer import SampleBuffer, swap_advice
from ..combiner_log import CombinerLog
from ..offsets import SEARCHED_PPM, beyond_limits
from ..slips import ends_differently, is_unmoved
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
from .dwells import Dwells, mark_junk
from .separation import Windows
from .users import Slots, Users
from .waveform import FreeWaveform

MOST_PERIODS = 16  # of a dwell; over more, clocks and phase noise would blur their sum
_SEARCHED_SAMPLES, _FEWEST_DWELLS, _MOST_DWELLS = 2**18, 2, 64
# Offsets and delays are measured anew after so many frames, or sooner after so many samples.
_UPDATE_FRAMES, _UPDATE_SAMPLES = 256, 2**22
# Power outside the users' delays, in noise and as a share of their own: to update, and to unlock.
_STRAY, _SPOILT = (1.3, 1e-3), (2.0, 3e-3)
_ALIKE = 0.6  # the correlation of two frames' powers, from row to row
_FEW = 1 / 8  # of the slots; so many may be hit by bursts
_UNCLEAR_ORDER = (
    "the channel does not tell which dwell is slot 0, so directions may be wrong; give "
    "switch_start_sample, and check the combiner"
)


def _middle(windows: Windows) -> int:
    return int(windows.starts[len(windows.starts) // 2])


class FreeTiming(Synchroniser):
    """It keeps only a window of each dwell, so a long dwell takes no more memory."""

    def __init__(self, config: SystemConfig, log: CombinerLog) -> None:
        self._config = config
        self._log = log
        self._waveform = wave = FreeWaveform(config)
        count, self._dwell = config.num_subcarriers, wave.dwell
        usable = self._dwell - config.settling_samples
        # Several users' windows start whole periods apart, so that one separator serves them all.
        self._grid = count if config.num_users > 1 else 1
        spare = self._grid - np.gcd(self._dwell, self._grid)
        periods = min((usable - spare) // count, max(MOST_PERIODS, config.num_users))
        self._length, self._span = int(periods * count), int(periods * count + spare)
        self._inset = config.settling_samples + (usable - self._span) // 2
        dwells = max(
            min(_SEARCHED_SAMPLES // self._dwell, _MOST_DWELLS, max(config.num_slots, 8)),
            _FEWEST_DWELLS,
        )
        self._searched = dwells * self._dwell + config.num_users * count
        if self._searched * config.num_rf_chains > limits.MAX_ARRAY_VALUES:
            most = (
                limits.MAX_ARRAY_VALUES // config.num_rf_chains // _FEWEST_DWELLS
                - config.num_users * count
            )
            raise ValueError(
                f"dwell_samples is {self._dwell}, but a stream allows at most {most}; for a slower "
                "switch, take one capture for each slot"
            )
        self.buffer = SampleBuffer(config, 2 * self._searched)
        self.frame_samples = self.start_repeats = wave.num_samples
        self._orders = SlotOrders(config)
        self._users = Users(wave)
        self._attempts = 0  # at locking on other `Dwells.starts`
        self._loudest = 0.0
        self._was_periodic = self._was_spoilt = False
        self._unheard: Windows | None = None  # the last that repeated, but held no user
        self._next = 0  # the index at which the search goes on, or the next dwell begins
        self._windows = self._new_windows()
        self._filled = 0
        self._held: Windows | None = None  # the first frame, until the second gives the clocks
        self._previous: Windows | None = None

    def search(self, is_final: bool) -> Events:
        """For the dwells, in the next stretch of samples."""
        config, dwell, index = self._config, self._dwell, self._next
        least = dwell + config.num_users * config.num_subcarriers if is_final else self._searched
        if self.buffer.end - index < least:
            return
        samples = self.buffer.part(index, self._searched)
        mark_junk(samples, config.num_subcarriers)
        dwells = Dwells(config, dwell, samples)
        self._loudest = max(self._loudest, float(np.abs(np.nan_to_num(samples[-64:])).max()))
        if not dwells.is_periodic:
            self._next += len(samples)
            yield State.SEARCHING
            return
        self._was_periodic = True
        given = self.buffer.given_starts
        self._presumed = [s for s in given if dwells.allows(s - index, self._inset, self._span)]
        self._starts = [each - index for each in self._presumed[:1]] or dwells.starts
        start = self._starts[self._attempts % len(self._starts)]
        self._next = index + (start + self._inset) % dwell - self._inset
        self._phase = (self._next + self._inset) % self._grid
        yield State.ORDERING

    def order(self, is_final: bool) -> Events:
        """On any P dwells in a row."""
        if not self._gather():
            return
        users, windows, slots = self._users, self._windows, self._config.num_slots
        for user in users.each:
            user.forget()
        users.acquire(windows, anywhere=True)
        if not users.any_heard:
            self._unheard = windows
            yield self._search_from(self._next)
            return
        found = users.slots(windows)
        begin = self._next - self.frame_samples
        presumed = [(start - begin) // self._dwell % slots for start in self._presumed]
        first, is_clear = self._order(windows).find(self._strongest(found), presumed)
        if not is_clear and len(self._starts) > 1 and self._attempts < len(self._starts):
            self._attempts += 1
            yield self._search_from(self._next)
            return
        if not is_clear:
            yield Notice("order", _UNCLEAR_ORDER)
        yield from self._note_start(begin + first * self._dwell)
        self._attempts = self._frames_in_lock = self._due = 0
        self._noise = self._outside(found)
        self._powers = found.inside[:0]
        self._values = 0 * found.values
        self._was_alike = self._was_mixed = self._had_changed = False
        self._filled = slots - first
        for each in windows:
            each[: slots - first] = each[first:].copy()
        yield State.LOCKED
        yield from self._note_limits()

    def track(self, is_final: bool, is_wanted: bool) -> Events:
        while self._gather():
            windows, previous = self._windows, self._previous
            self._windows = self._new_windows() if previous is None else previous
            self._previous = windows
            self._filled = 0
            self._frames_in_lock += 1
            if self._frames_in_lock > 1:
                yield from self._follow(previous, windows)
                return
            self._held = windows

    def finish(self) -> Events:
        if (held := self._held) is not None:
            self._held = None
            yield from self._give(held, self._users.slots(held))

    def restart(self, state: State) -> State:
        return self._search_from(self.buffer.end)

    def may_skip(self, end: int) -> bool:
        # The clocks are measured on two frames in a row.
        is_settled = self._frames_in_lock + 2 < self._due
        return is_settled and not self._filled and self._next + self._inset < end

    def skip(self) -> None:
        self._next += self.frame_samples
        self._frames_in_lock += 1

    def first_needed(self, state: State) -> int:
        return self._next if state is State.SEARCHING else self._next + self._inset

    def holds_a_frame(self, state: State) -> bool:
        if state is State.SEARCHING:
            return self.buffer.end - self._next >= self.frame_samples - self._dwell
        return self._held is not None

    def offsets(self) -> UserOffsets:
        return [(u.offsets.cycles, u.stretch) if u.is_heard else None for u in self._users.each]

    def warm(self) -> None:
        windows = self._new_windows()
        copy_windows(self.buffer.samples.ravel(), windows.starts[:0], self.buffer.samples)
        Users(self._waveform).slots(windows)
        self._orders(self._log.combiners.first.weights).warm()

    def diagnose(self, counts: Mapping[str, int]) -> str:
        config = self._config
        if self._was_spoilt:
            return (
                "users were heard, but the array's switch did not keep to its dwells; check "
                "dwell_samples and settling_samples, and that no samples are lost"
            )
        if counts["locks"]:
            return f"users were heard, but no whole frame of {self.frame_samples} samples followed"
        if not self._loudest:
            return "the samples are all zeros, or not finite"
        if self._unheard:
            users = Users(self._waveform)
            users.acquire(self._unheard._replace(samples=self._unheard.samples.conj()))
            if users.any_heard:
                return swap_advice(config)
        if self._was_periodic:
            return (
                f"the samples repeat every {config.num_subcarriers}, but hold no user's period. "
                "Likely causes: another config or --user in the transmitter; a "
                "tone and no user; clocks so far apart that the sample rates differ"
            )
        return (
            f"nothing repeats every {config.num_subcarriers} samples. Likely causes: the "
            'transmitter is off or too weak; it sends the frame of timing = "shared"; '
            "num_subcarriers or the sample rate differ; the format or num_rf_chains is wrong; a "
            f"frequency offset far beyond {SEARCHED_PPM:g} ppm has moved it out of the band"
        )

    def _search_from(self, index: int) -> State:
        self._next = self.buffer.nearest(index)
        self._windows = self._new_windows()
        self._filled = 0
        self._held = self._previous = None
        return State.SEARCHING

    def _new_windows(self) -> Windows:
        slots, _, chains = self._config.frame_shape
        return Windows(
            np.zeros((slots, self._length, chains), np.complex64), np.zeros(slots, np.int64)
        )

    def _gather(self) -> bool:
        """Take windows until a frame's worth are there, and say whether they are."""
        samples, starts = self._windows
        filled, length, end = self._filled, self._length, self.buffer.end
        firsts = self._next + self._inset + self._dwell * np.arange(len(starts) - filled)
        firsts += (self._phase - firsts) % self._grid
        firsts = firsts[firsts + length <= end]
        flat = (firsts - self.buffer.origin) * samples.shape[2]
        copy_windows(self.buffer.samples.ravel(), flat, samples.reshape(len(starts), -1)[filled:])
        self._filled, self._next = filled + len(firsts), self._next + len(firsts) * self._dwell
        starts[filled : self._filled] = firsts
        return self._filled == len(starts)

    def _note_start(self, start: int) -> Events:
        length = self.frame_samples
        misses = [
            (start - each + length // 2) % length - length // 2 for each in self.buffer.given_starts
        ]
        late = min(misses, key=abs, default=0)
        yield SwitchTiming(start - late, length, late)
        if late:
            yield Notice(
                "switch",
                f"the array's switch is {abs(late)} samples {'late' if late > 0 else 'early'} "
                "against switch_start_sample; its own timing is used",
            )

    def _note_limits(self) -> Events:
        for index, offsets in enumerate(self.offsets()):
            if offsets is None:
                yield Notice(
                    f"user {index}", f"user {index} is not heard; its estimates will be noise"
                )
            elif text := beyond_limits(self._config, index, *offsets):
                yield Notice("limit", text)

    def _follow(self, previous: Windows | None, windows: Windows) -> Events:
        users = self._users
        found = users.slots(windows)
        if previous is None or self._log.differs(_middle(previous), _middle(windows)):
            previous = None  # the two cannot be compared
            self._powers = self._powers[:0]
            self._was_alike = False
        if self._held is None and previous is not None and self._has_slipped(found):
            yield from self._lose()
            return
        if self._frames_in_lock >= self._due:
            every = max(min(_UPDATE_FRAMES, _UPDATE_SAMPLES // self.frame_samples), 1)
            self._due = self._frames_in_lock + min(self._frames_in_lock - 1, every)
            if not self._is_stray(found, _STRAY):  # else `_check` looks into it
                found = self._update(previous, windows)
                yield from self._note_limits()
        if (held := self._held) is not None:
            self._held = None
            yield from (events := list(self._check(held, users.slots(held))))
            if events[-1] is State.SEARCHING:
                return
        self._had_changed |= self._frames_in_lock == 2  # junk may have misled the lock
        yield from self._check(windows, found)

    def _has_slipped(self, found: Slots) -> bool:
        if self._config.correct_slot_timing or is_unmoved(self._values[0, -1], found.values[0, -1]):
            return False
        user = int(found.inside.sum(axis=(1, 2)).argmax())
        noise = self._noise * self._users.pilot_energy
        return ends_differently(self._values[user], found.values[user], noise)

    def _update(self, previous: Windows | None, windows: Windows) -> Slots:
        users = self._users
        if previous:
            users.compare(previous, windows)
        users.update(windows)
        if not all(user.is_heard for user in users.each):
            users.acquire(windows)
        return users.slots(windows)

    def _check(self, windows: Windows, found: Slots) -> Events:
        """Power outside the users' delays means new paths, new users, or lost samples."""
        users, is_shifted = self._users, False
        is_quiet = found.outside.max() < _SPOILT[0] * self._noise  # which saves the closer looks
        if self._is_stray(found, _STRAY) or (not is_quiet and self._is_mixed(found)):
            was_mixed, self._was_mixed = self._was_mixed, self._is_mixed(found)
            if self._was_mixed and not was_mixed:
                yield Loss.BROKEN
                return
            for user in users.each:
                user.forget()
            users.acquire(windows)
            found, is_shifted = users.slots(windows), True
            if not users.any_heard or self._is_stray(found, _SPOILT):
                self._was_spoilt |= users.any_heard
                yield from self._lose()
                return
        else:
            self._was_mixed = False
        is_alike = self._is_alike(found.inside)
        # The frame that lost them may fit either order, so the next one is tested too.
        has_changed = not is_alike and (is_shifted or self._was_alike)
        is_doubted = has_changed or self._had_changed
        self._was_alike = is_alike
        self._had_changed = has_changed
        if is_doubted and self._order(windows).find(self._strongest(found), [0])[0]:
            yield from self._lose()
            return
        yield from self._give(windows, found)

    def _lose(self) -> Events:
        if self._frames_in_lock <= 2:  # the clocks may have been measured on junk
            self._users = Users(self._waveform)
        yield Loss.BROKEN
        yield self._search_from(self._next)

    def _give(self, windows: Windows, found: Slots) -> Events:
        start = int(windows.starts[0]) - self._inset
        length = self.frame_samples
        self._values = found.values
        if np.count_nonzero(windows.samples[:, 0, -1]) < len(windows.starts):
            found.values[:, ~windows.samples.any(axis=(1, 2))] = np.nan  # they were not finite
        yield FrameStart(start, length, (self._config.switch_start_sample or 0) % length)
        yield Reading(found.values, _middle(windows), start + length, self.offsets())

    def _order(self, windows: Windows) -> SlotOrder:
        return self._orders(self._log.at(_middle(windows)).weights)

    @staticmethod
    def _strongest(found: Slots) -> np.ndarray:
        return found.values[found.inside.sum(axis=(1, 2)).argmax()]

    @staticmethod
    def _outside(found: Slots) -> float:
        """The median over the slots, as bursts hit few."""
        return max(statistics.median(found.outside.min(axis=0).tolist()), 0.0)

    def _is_stray(self, found: Slots, limit: tuple[float, float]) -> bool:
        signal = found.inside.sum() / found.outside.shape[1]
        return bool(self._outside(found) > limit[0] * self._noise + limit[1] * signal)

    def _is_mixed(self, found: Slots) -> bool:
        """Whether the users have left their delays in some of the slots, and not in others."""
        inside, excess = found.inside.sum(axis=(0, 2)), found.outside.min(axis=0) - self._noise
        few = max(_FEW * len(inside), 1)
        has_left = excess > np.maximum(inside, self._noise)
        return bool(
            np.count_nonzero(has_left) > few
            and np.count_nonzero(inside > 2 * excess.clip(self._noise)) > few
        )

    def _is_alike(self, inside: np.ndarray) -> bool:
        """A loss of whole dwells changes nothing but which slot is which."""
        old, new = self._powers, inside.ravel() - inside.sum() / inside.size
        self._powers = new
        return not len(old) or bool(old @ new > _ALIKE * math.sqrt((old @ old) * (new @ new)))
