"""The front end for free timing: it finds the dwells, the users, and which dwell is slot 0."""

import math
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...config import SystemConfig
from ...kernels.io.periods import copy_windows
from ...methods.slot_order import SlotOrder, SlotOrders
from ...util import limits
from ..front_end import FrontEnd, Heard, SwitchTiming, swap_advice
from ..offsets import SEARCHED_PPM, beyond_limits
from ..slips import ends_differently, is_unmoved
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


def _middle(windows: Windows) -> int:
    return int(windows.starts[len(windows.starts) // 2])


class FreeReceiver(FrontEnd):
    """It keeps only a window of each dwell, so a long dwell takes no more memory."""

    def __init__(self, config: SystemConfig, combiner: Any = None) -> None:
        self.waveform = wave = FreeWaveform(config)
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
        super().__init__(config, combiner, wave.num_samples, 2 * self._searched, 0)
        self._orders, self._users = SlotOrders(config), Users(wave)
        self._attempts = 0  # at locking on other `Dwells.starts`
        self._loudest, self._was_periodic, self._spoilt = 0.0, False, 0
        self._unheard: Windows | None = None  # the last that repeated, but held no user
        self._unlock()

    def warm(self) -> None:
        windows = self._new_windows()
        copy_windows(self._samples.ravel(), windows.starts[:0], self._samples)
        Users(self.waveform).slots(windows)
        self._orders(self.log.combiners.first.weights).warm()

    @property
    def holds_a_frame(self) -> bool:
        has_samples = self._count - self._from >= self.frame_samples - self._dwell
        return self._held is not None or (self._next is None and has_samples)

    @property
    def _is_locked(self) -> bool:
        return self._is_ordered

    def _offsets(self) -> list[tuple[float, float] | None]:
        return [(u.offsets.cycles, u.stretch) if u.is_heard else None for u in self._users.each]

    def _diagnose(self) -> str:
        config = self.config
        if self._spoilt:
            return (
                "users were heard, but the array's switch did not keep to its dwells; check "
                "dwell_samples and settling_samples, and that no samples are lost"
            )
        if self._counts["locks"]:
            return f"users were heard, but no whole frame of {self.frame_samples} samples followed"
        if not self._loudest:
            return "the samples are all zeros, or not finite"
        if self._unheard:
            users = Users(self.waveform)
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

    def _unlock(self, position: int | None = None) -> None:
        self._from = self._count if position is None else position
        self._next: int | None = None  # the index at which the next dwell begins
        self._is_ordered, self._presumed = False, list[int]()
        self._windows, self._filled = self._new_windows(), 0
        self._held: Windows | None = None  # the first frame, until the second gives the clocks
        self._previous: Windows | None = None

    def _new_windows(self) -> Windows:
        slots, _, chains = self.config.frame_shape
        return Windows(
            np.zeros((slots, self._length, chains), np.complex64), np.zeros(slots, np.int64)
        )

    def _move_origin(self, samples: int) -> None:
        super()._move_origin(samples)
        if self._next is not None:  # the users' delays were counted on the other clock
            self._unlock()

    def _skip_frames(self, end: int) -> int:
        if self._next is None:
            return self._from
        # The clocks are measured on two frames in a row.
        while self._is_ordered and not self._filled and self._frames_in_lock + 2 < self._due:
            if self._next + self._inset - self._origin >= end or not self._skips():
                break
            self._next += self.frame_samples
            self._frames_in_lock += 1
        return self._next + self._inset - self._origin

    def _move_back(self, samples: int) -> None:
        self._from = max(self._from - samples, 0)

    def _frames(self, is_final: bool) -> Iterator[Heard]:
        while self._next is not None or self._find_dwells(is_final):
            self._skip_frames(self._count)
            if not self._gather():
                break
            if self._is_ordered:
                yield from self._follow()
            else:
                self._lock()
        if is_final and self._held is not None:
            held, self._held = self._held, None
            yield self._give(held, self._users.slots(held))

    def _find_dwells(self, is_final: bool) -> bool:
        config, dwell = self.config, self._dwell
        least = dwell + config.num_users * config.num_subcarriers if is_final else self._searched
        while self._count - self._from >= least:
            samples = self._samples[self._from : min(self._from + self._searched, self._count)]
            mark_junk(samples, config.num_subcarriers)
            dwells, index = Dwells(config, dwell, samples), self._origin + self._from
            self._loudest = max(self._loudest, float(np.abs(np.nan_to_num(samples[-64:])).max()))
            if dwells.is_periodic:
                self._was_periodic, fit = True, (self._inset, self._span)
                self._presumed = [s for s in self._given if dwells.allows(s - index, *fit)]
                self._starts = [each - index for each in self._presumed[:1]] or dwells.starts
                start = self._starts[self._attempts % len(self._starts)]
                self._next = index + (start + self._inset) % dwell - self._inset
                self._phase = (self._next + self._inset) % self._grid
                return True
            self._from += len(samples)
        return False

    def _gather(self) -> bool:
        """Take windows until a frame's worth are there, and say whether they are."""
        assert self._next is not None
        samples, starts = self._windows
        filled, length, end = self._filled, self._length, self._origin + self._count
        firsts = self._next + self._inset + self._dwell * np.arange(len(starts) - filled)
        firsts += (self._phase - firsts) % self._grid
        firsts = firsts[firsts + length <= end]
        flat = (firsts - self._origin) * samples.shape[2]
        copy_windows(self._samples.ravel(), flat, samples.reshape(len(starts), -1)[filled:])
        self._filled, self._next = filled + len(firsts), self._next + len(firsts) * self._dwell
        starts[filled : self._filled] = firsts
        return self._filled == len(starts)

    def _lock(self) -> None:
        """On any P dwells in a row."""
        assert self._next is not None
        users, windows, slots = self._users, self._windows, self.config.num_slots
        for user in users.each:
            user.forget()
        users.acquire(windows, anywhere=True)
        if not users.any_heard:
            self._unheard = windows
            self._unlock(min(self._next - self._origin, self._count))
            return
        found, begin = users.slots(windows), self._next - self.frame_samples
        presumed = [(start - begin) // self._dwell % slots for start in self._presumed]
        first, is_clear = self._order(windows).find(self._strongest(found), presumed)
        if not is_clear and len(self._starts) > 1 and self._attempts < len(self._starts):
            self._attempts += 1
            self._unlock(min(self._next - self._origin, self._count))
            return
        self._attempts = 0
        if not is_clear:
            self._warn(
                "order",
                "the channel does not tell which dwell is slot 0, so directions "
                "may be wrong; give switch_start_sample, and check the combiner",
            )
        self._note_start(begin + first * self._dwell)
        self._counts["locks"] += 1
        self._is_ordered, self._filled, self._noise = True, slots - first, self._outside(found)
        self._frames_in_lock = self._due = 0
        self._powers, self._values = found.inside[:0], 0 * found.values
        self._was_alike = self._was_mixed = self._had_changed = False
        for each in windows:
            each[: slots - first] = each[first:].copy()
        self._note_limits()

    def _note_start(self, start: int) -> None:
        length = self.frame_samples
        misses = [(start - each + length // 2) % length - length // 2 for each in self._given]
        late = min(misses, key=abs, default=0)
        self.switch = SwitchTiming(start - late, length, late)
        if late:
            self._warn(
                "switch",
                f"the array's switch is {abs(late)} samples {'late' if late > 0 else 'early'} "
                "against switch_start_sample; its own timing is used",
            )

    def _note_limits(self) -> None:
        for index, offsets in enumerate(self._offsets()):
            if offsets is None:
                self._warn(
                    f"user {index}", f"user {index} is not heard; its estimates will be noise"
                )
            elif text := beyond_limits(self.config, index, *offsets):
                self._warn("limit", text)

    def _follow(self) -> Iterator[Heard]:
        assert self._next is not None
        users, windows, previous = self._users, self._windows, self._previous
        self._windows, self._filled = self._new_windows() if previous is None else previous, 0
        self._previous, self._frames_in_lock, self._skipped = windows, self._frames_in_lock + 1, 0
        if self._frames_in_lock == 1:
            self._held = windows
            return
        found = users.slots(windows)
        is_comparable = previous is not None and not self.log.differs(
            *map(_middle, (previous, windows))
        )
        if not is_comparable:
            self._powers, self._was_alike = self._powers[:0], False
        if self._held is None and is_comparable and self._has_slipped(found):
            self._lose()
            return
        if self._frames_in_lock >= self._due and previous is not None:
            found = self._update(previous if is_comparable else None, windows, found)
        if self._held is not None:
            held, self._held = self._held, None
            yield from self._check(held, users.slots(held))
        if self._is_ordered:
            self._had_changed |= self._frames_in_lock == 2  # junk may have misled the lock
            yield from self._check(windows, found)

    def _has_slipped(self, found: Slots) -> bool:
        if self.config.correct_slot_timing or is_unmoved(self._values[0, -1], found.values[0, -1]):
            return False
        user = int(found.inside.sum(axis=(1, 2)).argmax())
        noise = self._noise * self._users.pilot_energy
        return ends_differently(self._values[user], found.values[user], noise)

    def _update(self, previous: Windows | None, windows: Windows, found: Slots) -> Slots:
        users = self._users
        every = max(min(_UPDATE_FRAMES, _UPDATE_SAMPLES // self.frame_samples), 1)
        self._due = self._frames_in_lock + min(self._frames_in_lock - 1, every)
        if self._is_stray(found, _STRAY):
            return found  # `_check` looks into it
        if previous:
            users.compare(previous, windows)
        users.update(windows)
        if not all(user.is_heard for user in users.each):
            users.acquire(windows)
        self._note_limits()
        return users.slots(windows)

    def _check(self, windows: Windows, found: Slots) -> Iterator[Heard]:
        """Power outside the users' delays means new paths, new users, or lost samples."""
        users, is_shifted = self._users, False
        is_quiet = found.outside.max() < _SPOILT[0] * self._noise  # which saves the closer looks
        if self._is_stray(found, _STRAY) or (not is_quiet and self._is_mixed(found)):
            was_mixed, self._was_mixed = self._was_mixed, self._is_mixed(found)
            if self._was_mixed and not was_mixed:
                self._count_dropped()
                return
            for user in users.each:
                user.forget()
            users.acquire(windows)
            found, is_shifted = users.slots(windows), True
            if not users.any_heard or self._is_stray(found, _SPOILT):
                self._spoilt += users.any_heard
                self._lose()
                return
        else:
            self._was_mixed = False
        is_alike = self._is_alike(found.inside)
        # The frame that lost them may fit either order, so the next one is tested too.
        has_changed = not is_alike and (is_shifted or self._was_alike)
        is_doubted, self._was_alike, self._had_changed = (
            has_changed or self._had_changed,
            is_alike,
            has_changed,
        )
        if is_doubted and self._order(windows).find(self._strongest(found), [0])[0]:
            self._lose()
            return
        yield self._give(windows, found)

    def _lose(self) -> None:
        assert self._next is not None
        self._count_dropped()
        if self._frames_in_lock <= 2:  # the clocks may have been measured on junk
            self._users = Users(self.waveform)
        self._unlock(max(min(self._next - self._origin, self._count), 0))

    def _give(self, windows: Windows, found: Slots) -> Heard:
        start, length = int(windows.starts[0]) - self._inset, self.frame_samples
        frame = self._number(start, length, (self.config.switch_start_sample or 0) % length)
        name = self._name(frame, start + length)
        self._count_given(name, self._offsets())
        self._values = found.values
        if np.count_nonzero(windows.samples[:, 0, -1]) < len(windows.starts):
            found.values[:, ~windows.samples.any(axis=(1, 2))] = np.nan  # they were not finite
        data = np.empty((0, *self.config.slot_shape), np.complex64)
        return Heard(name, found.values, data, self.log.checksum_at(_middle(windows)))

    def _order(self, windows: Windows) -> SlotOrder:
        return self._orders(self.log.at(_middle(windows)).weights)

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
