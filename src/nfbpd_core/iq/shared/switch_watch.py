"""Keeps watch on the array's switch: when to measure its timing, and the verdict."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...methods.slot_order import SlotOrders
from ..waveform import Waveform
from .switching import Lateness, SwitchFinder

# Frames between measurements. They double while nothing changes.
_SOONEST, _OUT_OF_STEP_FRAMES, _IN_STEP_FRAMES = 4, 16, 1024
_MANY_SLOTS = 4  # so many in a row do not look alike by chance, unless they are narrow beams
_CHANGE = 0.75  # a sign of the timing that falls or rises by this factor asks for one


class SwitchWatch:
    def __init__(self, waveform: Waveform, combiner: np.ndarray) -> None:
        self._waveform = waveform
        self.has_switch = bool((combiner != combiner[0]).any())
        self._orders = SlotOrders(waveform.config)
        self.forget()

    def forget(self) -> None:
        self.is_out_of_step = self.is_confirmed = self.has_measured = False
        self._signs, self._age, self._wait = np.zeros(2), 0, _OUT_OF_STEP_FRAMES // 2

    @property
    def is_in_step(self) -> bool:
        return self.has_measured and not self.is_out_of_step

    def is_due(self, signs: tuple[float, float] | None) -> bool:
        """For each frame. The `signs` are the sync's share, and the likeness of the prefixes."""
        now, self._age = np.array(signs or (0.0, 0.0)), self._age + 1
        has_changed = (np.minimum(now, self._signs) < _CHANGE * np.maximum(now, self._signs)).any()
        if self.has_measured and not has_changed and self._age < self._wait:
            return False
        most = _OUT_OF_STEP_FRAMES if self.is_out_of_step else _IN_STEP_FRAMES
        self._wait = _SOONEST if has_changed and self.has_measured else min(2 * self._wait, most)
        self._signs, self._age, self.has_measured = now, 0, True
        return self.has_switch

    def measure(
        self,
        samples: np.ndarray,
        cycles: np.ndarray,
        stretch: float,
        window: int,
        readings: Callable[[float], list[np.ndarray]],
        combiner: np.ndarray,
    ) -> Lateness:
        """As `SwitchFinder.measure`. `readings` of one user's slots confirm whole slots.

        The frame came through this `combiner`.
        """
        found = self._finder.measure(samples[: self._finder.length], cycles, stretch, window)
        if not found.is_sure:
            slot = self._waveform.length * self._waveform.config.num_users
            count = round(found.late / slot)
            is_plain = abs(count) >= _MANY_SLOTS and self._orders(combiner).is_spread
            if not is_plain and not any(
                self._orders(combiner).prefers(np.nan_to_num(each), count)
                for each in readings(found.cycles)
            ):
                found = found._replace(late=found.late - count * slot, is_in_step=True)
        if not (found.is_in_step or self.is_out_of_step):
            self._wait = 1  # junk or lost samples in this one frame can look the same
        self.is_confirmed = self.is_out_of_step and not found.is_in_step
        self.is_out_of_step = not found.is_in_step
        return found

    def describe(self, late: int) -> str:
        return (
            f"the array's switch is {abs(late)} samples {'late' if late > 0 else 'early'} against "
            "the users' frame, so their pilots come through the wrong settings and are dropped; "
            'start both on one trigger, let the switch follow, or use timing = "free"'
        )

    @cached_property
    def _finder(self) -> SwitchFinder:
        return SwitchFinder(self._waveform)
