"""The emulated array's switch: when it holds which setting, on the receiver's clock."""

import math
from typing import NamedTuple

import numpy as np

from ..iq.free.waveform import FreeWaveform
from ..iq.waveform import Waveform
from .radio_faults import RadioFaults

MOST_CELLS = 256  # at once


class Cells(NamedTuple):
    """Stretches of samples in a row, each within one setting and no longer than a symbol."""

    edges: np.ndarray  # (cells + 1,): indices
    settings: np.ndarray
    held: np.ndarray  # samples since the setting began
    slots: np.ndarray  # the time, in slots from the pilots' middle
    is_pilot: np.ndarray

    def first(self, count: int) -> "Cells":
        return Cells(self.edges[: count + 1], *(each[:count] for each in self[1:]))


class Switch:
    """With shared timing it keeps the transmitter's pace, and with free timing the receiver's.

    Attributes:
        length: of the longest cell, nominally.
        cells_a_slot: how many there are.
    """

    def __init__(self, waveform: Waveform | FreeWaveform, faults: RadioFaults) -> None:
        config, edges, self._frame_samples = waveform.config, waveform.edges, waveform.num_samples
        self.length, slot = waveform.prefix + config.num_subcarriers, int(edges[-1] - edges[-2])
        if config.timing == "shared":
            slot, self._scale = self.length * config.num_users, 1 + 1e-6 * faults.clock_ppm
        else:
            self._scale = 1.0
        self.cells_a_slot = math.ceil(slot / self.length)
        self._scale *= 1 + 1e-6 * faults.switch_ppm
        self._step, pilots_at = slot / self.cells_a_slot, edges[-1] - slot * config.num_slots
        self._cells, self._first_pilot = (
            round(each / self._step) for each in (self._frame_samples, pilots_at)
        )
        self._edges, self._slot_count, half = edges, config.num_slots, self._frame_samples // 2
        late = (faults.switch_late + half) % self._frame_samples - half
        self._start = (config.switch_start_sample or 0) % self._frame_samples + float(late)
        self._cell = self._first_cell = -self._cells * (self._start > 0)
        self._wanted = math.nan

    @property
    def begins_a_round(self) -> bool:
        """Channels change where a frame's pilots begin."""
        is_later = self._cell > self._first_pilot
        return self._cell == self._first_cell or (
            is_later and self._cell % self._cells == self._first_pilot
        )

    @property
    def begins_a_later_frame(self) -> bool:
        return self._cell > self._first_pilot and not self._cell % self._cells

    def follow(self, first_sample: int) -> None:
        """From the next frame on, begin frames here."""
        self._wanted = first_sample

    def upcoming(self) -> Cells:
        """Up to the next frame or round. After a new start, the first may lie in the past."""
        within = self._cell % self._cells
        if not (within or math.isnan(self._wanted)):
            length = self._frame_samples * self._scale
            self._start -= (
                self._start + self._cell * self._step * self._scale - self._wanted + 0.5
            ) % length - 0.5
            self._wanted = math.nan
        end = self._first_pilot if within < self._first_pilot else self._cells
        cells = within + np.arange(min(end - within, MOST_CELLS) + 1)
        nominal = (self._cell - within + cells) * self._step
        edges, cells = np.ceil(self._start + nominal * self._scale - 1e-6).astype(int), cells[:-1]
        since = cells - self._first_pilot
        settings = (since // self.cells_a_slot).clip(0, self._slot_count)
        middle = (self._slot_count * self.cells_a_slot - 1) / 2
        held = np.rint(cells * self._step - self._edges[settings])
        return Cells(
            edges, settings, held, (since % self._cells - middle) / self.cells_a_slot, since >= 0
        )

    def advance(self, count: int) -> None:
        self._cell += count
