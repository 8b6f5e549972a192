"""The emulated array's switch under SRS, whose symbols are not evenly spaced."""

import itertools
import math

import numpy as np

from ..iq.nr.waveform import NrWaveform
from .radio_faults import RadioFaults
from .switch import MOST_CELLS, Cells


class NrSwitch:
    """It keeps the handsets' pace, and holds each setting until the next SRS symbol.

    Attributes:
        length, cells_a_slot: as for `Switch`.
        origin: the sample at which the handsets' radio frame 0 begins.
    """

    begins_a_later_frame = False

    def __init__(self, waveform: NrWaveform, faults: RadioFaults) -> None:
        self._wave, self._slots = waveform, waveform.config.num_slots
        self.length = waveform.config.num_subcarriers + 2 * waveform.carrier.prefix
        self.cells_a_slot = math.ceil(waveform.num_samples / self._slots / self.length)
        self._scale = (1 + 1e-6 * faults.clock_ppm) * (1 + 1e-6 * faults.switch_ppm)
        repeats = math.lcm(waveform.schedule_samples, waveform.pattern.samples)
        self.origin = (waveform.config.switch_start_sample or 0) % repeats
        self.origin -= repeats * (self.origin >= waveform.frame_samples)
        self._start, self._wanted = float(self.origin + faults.switch_late), math.nan
        self._first = math.ceil(-self.origin / waveform.frame_samples) * self._slots
        self._plan(0)

    @property
    def begins_a_round(self) -> bool:
        return not self._cell

    def follow(self, first_sample: int) -> None:
        """From the next frame on, begin the schedule here."""
        self._wanted = first_sample

    def upcoming(self) -> Cells:
        """Up to the next frame."""
        edges, *others = (each[self._cell :] for each in self._cells)
        return Cells(edges, *others).first(MOST_CELLS)

    def advance(self, count: int) -> None:
        self._cell += count
        if self._cell < len(self._cells.settings):
            return
        self._first += self._slots
        if not math.isnan(self._wanted):
            length = self._wave.schedule_samples * self._scale
            self._start += (self._wanted - self._start + length / 2) % length - length / 2
            self._wanted = math.nan
        self._plan(int(self._cells.edges[-1]))

    def _plan(self, now: int) -> None:
        """The cells of a frame that goes on from this sample."""
        nominal = self._wave.edge(self._first + np.arange(self._slots + 1))
        changes = np.ceil(self._start + nominal * self._scale - 1e-6).astype(int)
        changes[-1] = max(changes[-1], now + 1)
        bounds = np.unique(np.append(now, changes).clip(now))
        parts = [np.arange(*pair, self.length) for pair in itertools.pairwise(bounds)]
        starts = np.concatenate(parts)
        settings = (np.searchsorted(changes, starts, "right") - 1).clip(0)
        held = np.abs(starts - changes[settings])
        times, is_pilot = settings - (self._slots - 1) / 2, np.ones(len(starts), bool)
        self._cells, self._cell = (
            Cells(np.append(starts, bounds[-1]), settings, held, times, is_pilot),
            0,
        )
