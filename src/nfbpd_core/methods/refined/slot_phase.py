"""An unknown common phase on each slot: oscillator drift and frequency offset."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from ...kernels.slots import slot_overlaps, turn_slots
from ...whitening import Whitened, Whitener

_SEARCH_SUBCARRIERS = 8
_SEARCH_BEAMS = 4
_OFFSETS = 3  # that a scan of the whole band then chooses from
_FIRM = 30.0


class SlotPhases:
    """Keeps a frame's observations, and turns each slot to agree with the paths found so far."""

    def __init__(self, whitener: Whitener) -> None:
        self._whitener = whitener
        self._observed = whitener.new_buffer()
        self.radians = np.zeros(whitener.config.num_slots)  # what has been taken off each slot

    def begin(self, frame: Whitened, highest_score: Callable[[Whitened], float]) -> None:
        """Take off the frequency offset. Paths cannot be found while it scatters the slots."""
        slots = np.arange(len(self.radians))
        self._observed[:] = frame.values
        self.radians = np.zeros(len(slots))

        def turn_to(step: float) -> Whitened:
            radians = step * (slots - slots[frame.sensing.present].mean())
            turns = np.exp(1j * (self.radians - radians))
            turn_slots(turns, self._chains, self._observed, frame.values)
            self.radians = radians
            return frame

        steps = self._likely_offsets(frame)
        turn_to(max(steps, key=lambda step: highest_score(turn_to(step))) if steps[0] else 0.0)

    def can_follow(self, energies: np.ndarray) -> bool:
        """Whether paths of these energies, in noise variances, are firm enough to align to.

        Turning the slots towards stale or faint paths would scramble them.
        """
        return bool(energies[energies > _FIRM].sum() > _FIRM * len(self.radians) / 2)

    def align(self, frame: Whitened) -> float:
        """Turn slots towards the fit; return the energy that moved."""
        overlaps = np.empty(len(self.radians), complex)
        slot_overlaps(self._chains, self._observed, frame.values, overlaps)
        turns = np.angle(overlaps)
        self.radians += turns
        turn_slots(np.exp(-1j * turns), self._chains, self._observed, frame.values)
        return float(np.abs(overlaps) @ turns**2)

    def common(self, frame: Whitened) -> float:
        """The mean phase. No receiver can tell it from the channel's own, so it stays there."""
        return float(self.radians[frame.sensing.present].mean())

    @property
    def _chains(self) -> int:
        return self._whitener.config.num_rf_chains

    def _likely_offsets(self, frame: Whitened) -> list[float]:
        """Phase steps per slot, by the sharpness of their beams on a few subcarriers; and none."""
        config, matrix = self._whitener.config, self._whitener.matrix
        pilots = np.flatnonzero(self._whitener.has_pilot)
        first = max(len(pilots) - _SEARCH_SUBCARRIERS, 0) // 2
        rows = self._whitener.as_matrix(frame)
        by_slot = rows[:, pilots[first : first + _SEARCH_SUBCARRIERS]].reshape(
            config.num_slots, self._chains, -1
        )
        adjoint = matrix.conj().astype(np.complex64).reshape(config.combiner_shape)
        beams = scipy.fft.fft(by_slot.transpose(0, 2, 1) @ adjoint, axis=2)
        steps = 2 * config.num_slots
        powers = (np.abs(scipy.fft.fft(beams, steps, axis=0)) ** 2).sum(axis=1)
        sharpness = np.sort(powers, axis=1)[:, -_SEARCH_BEAMS:].sum(axis=1)
        best = scipy.fft.fftfreq(steps)[np.argsort(-sharpness, kind="stable")[:_OFFSETS]]
        return list(dict.fromkeys([*(2 * np.pi * best).tolist(), 0.0]))
