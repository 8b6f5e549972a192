"""The emulated array's switch: when it holds which setting, on the receiver's clock."""

import math
from typing import NamedTuple

import numpy as np

from ..iq import AnyWaveform
from ..iq.nr.waveform import NrWaveform
from .radio_faults import RadioFaults

_MOST_CELLS = 256  # at once


class Cells(NamedTuple):
    """Stretches of samples in a row, each within one setting and no longer than a symbol."""

    edges: np.ndarray  # (cells + 1,): indices
    settings: np.ndarray
    held: np.ndarray  # samples since the setting began
    slots: np.ndarray  # the time, in slots from the pilots' middle
    is_pilot: np.ndarray

    def part(self, start: int, end: int) -> "Cells":
        return Cells(self.edges[start : end + 1], *(each[start:end] for each in self[1:]))


class Switch:
    """It keeps the users' pace, or with free timing the receiver's.

    Attributes:
        length: of the longest cell, nominally.
        cells_a_slot: how many there are, on average.
        origin: the sample at which the schedule should begin.
    """

    def __init__(self, waveform: AnyWaveform, faults: RadioFaults) -> None:
        config, frame = waveform.config, waveform.num_samples
        self._waveform = waveform
        self._scale = 1 + 1e-6 * faults.switch_ppm
        if config.timing == "shared":
            self._scale *= 1 + 1e-6 * faults.clock_ppm
        self.length = config.num_subcarriers + waveform.prefix
        self.origin = (config.switch_start_sample or 0) % frame
        late = (faults.switch_late + frame // 2) % frame - frame // 2
        self._frame = -1 if self.origin + late > 0 else 0
        slot = (
            waveform.edges[-1] - waveform.edges[-2] if not config.srs else frame / config.num_slots
        )
        if isinstance(waveform, NrWaveform):  # its schedule outlasts a frame
            self.length = config.num_subcarriers + 2 * waveform.carrier.prefix
            repeats = math.lcm(waveform.schedule_samples, waveform.pattern.samples)
            self.origin = (config.switch_start_sample or 0) % repeats
            if self.origin >= waveform.frame_samples:
                self.origin -= repeats
            late = faults.switch_late
            self._frame = math.ceil(-self.origin / waveform.frame_samples)
        self.cells_a_slot = math.ceil(slot / self.length)
        self._start = float(self.origin + late)
        self._first_frame = self._frame
        self._now = 0  # where the last frame ended
        self._plan()

    @property
    def begins_a_round(self) -> bool:
        """Channels change where a frame's pilots begin."""
        if self._frame == self._first_frame:
            return not self._cell
        return self._frame > 0 and self._cell == self._first_pilot

    @property
    def begins_a_later_frame(self) -> bool:
        return self._frame > max(self._first_frame, 0) and not self._cell

    def follow(self, first_sample: int) -> None:
        """From the next frame on, begin the schedule here."""
        length = self._waveform.schedule_samples * self._scale
        self._start += math.remainder(first_sample - self._start, length)
        if not self._cell:
            self._plan()

    def upcoming(self) -> Cells:
        """Up to the next frame or round. After a new start, the first may lie in the past."""
        end = self._first_pilot if self._cell < self._first_pilot else len(self._cells.settings)
        return self._cells.part(self._cell, min(end, self._cell + _MOST_CELLS))

    def advance(self, count: int) -> None:
        self._cell += count
        if self._cell == len(self._cells.settings):
            self._now = max(int(self._cells.edges[-1]), self._now)
            self._frame += 1
            self._plan()

    def _changes(self) -> np.ndarray:
        """Nominally: where each of this frame's settings begins, and where the last one ends."""
        wave, slots = self._waveform, self._waveform.config.num_slots
        if isinstance(wave, NrWaveform):
            return wave.edge(self._frame * slots + np.arange(slots + 1))
        return self._frame * wave.num_samples + np.union1d(wave.edges, wave.num_samples)

    def _plan(self) -> None:
        """The cells of this frame. If it begins late, its first setting is held until then."""
        config, changes = self._waveform.config, self._changes()
        counts = -(-np.diff(changes) // self.length)
        settings = np.arange(len(counts)).repeat(counts)
        places = np.arange(len(settings))
        held = (places - (counts.cumsum() - counts)[settings]) * (np.diff(changes) / counts)[
            settings
        ]
        nominal = np.append(changes[settings] + held, changes[-1])
        edges = np.ceil(self._start + nominal * self._scale - 1e-6).astype(int)
        # A sync comes through slot 0's setting too, and has the last frame's channel.
        sync = 0 if config.srs else int(counts[0]) - self.cells_a_slot
        middle = (config.num_slots * self.cells_a_slot - 1) / 2
        times = ((places - sync) % len(places) - middle) / self.cells_a_slot
        if config.srs:  # its symbols are not evenly spaced
            times = settings - (config.num_slots - 1) / 2
        waiting = np.arange(self._now, edges[0], self.length)
        columns = settings, np.rint(held), times, places >= sync
        self._cells = Cells(
            np.append(waiting, edges),
            *(np.append(each[:1].repeat(len(waiting)), each) for each in columns),
        )
        self._cells.held[: len(waiting)] = edges[0] - waiting
        self._first_pilot = sync + len(waiting) if sync else 0
        self._cell = 0
