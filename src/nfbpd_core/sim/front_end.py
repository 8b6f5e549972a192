"""From a channel to the slots that a hybrid front end would deliver (equation 3)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..combiner import check_combiner, pilot_symbols
from ..config import SystemConfig
from ..sensing import Matrix
from .scene import complex_normal


@dataclass(frozen=True)
class Impairments:
    """Faults that the receiver is not told about.

    Attributes:
        phase_walk_deg: the standard deviation of the common phase's step from slot to slot.
        phase_step_deg: a steady step from slot to slot, which is a frequency offset.
        timing_offset_s: a delay on every path. It is part of the true channel.
    """

    phase_walk_deg: float = 0.0
    phase_step_deg: float = 0.0
    timing_offset_s: float = 0.0

    def __post_init__(self) -> None:
        checks.number("phase_walk_deg", self.phase_walk_deg, 0)
        checks.number("phase_step_deg", self.phase_step_deg)
        checks.number("timing_offset_s", self.timing_offset_s)


class FrontEnd:
    def __init__(self, config: SystemConfig, combiner: Any, impairments: Impairments) -> None:
        self._config, self._impairments = config, impairments
        self.combiner = check_combiner(config, combiner)
        alive = self.combiner.astype(complex)
        alive[:, list(config.dead_rf_chains)] = 0
        calibrated = alive * np.array(config.calibration or 1.0)
        self._matrix = Matrix(calibrated.reshape(-1, config.num_antennas).T)
        # A_p n has the covariance A_p A_p^H, so N_RF draws through its root stand for N.
        powers, directions = np.linalg.eigh(alive @ alive.conj().transpose(0, 2, 1))
        powers[powers < 1e-13 * powers[:, -1:]] = 0
        root = directions * np.sqrt(powers)[:, None] @ directions.conj().transpose(0, 2, 1)
        root[:, list(config.dead_rf_chains)] = 0
        self._colour = root.transpose(0, 2, 1).astype(np.complex64)
        self._pilots = pilot_symbols(config).astype(np.complex64)[:, :, None]

    def delayed(self, channel: np.ndarray) -> np.ndarray:
        if not self._impairments.timing_offset_s:
            return channel
        cycles = self._config.frequencies_hz * self._impairments.timing_offset_s
        return channel * np.exp(-2j * np.pi * cycles).astype(np.complex64)[:, None]

    def observe(
        self, channel: np.ndarray, noise_variance: float, rng: np.random.Generator
    ) -> np.ndarray:
        """y = A (h s + n), as (P, M, N_RF) complex64."""
        slots, count, chains = self._config.frame_shape
        rows = self._matrix.apply(channel)
        frame = complex_normal(rng, slots, count, chains) @ self._colour
        frame *= math.sqrt(noise_variance)
        frame += rows.reshape(count, slots, chains).transpose(1, 0, 2) * self._pilots
        faults = self._impairments
        if faults.phase_walk_deg or faults.phase_step_deg:
            degrees = np.cumsum(rng.normal(faults.phase_step_deg, faults.phase_walk_deg, slots))
            frame *= np.exp(1j * np.radians(degrees)).astype(np.complex64)[:, None, None]
        return frame
