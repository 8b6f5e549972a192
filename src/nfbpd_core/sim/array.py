"""From a channel to the slots that a hybrid front end would deliver (equation 3)."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..config import SystemConfig, chain_response
from ..estimate import Path
from ..model.combiner import check_combiner, pilot_symbols
from ..model.sensing import Matrix
from .converters import carrier_row, quantised, with_image
from .impairments import Impairments, draw_errors
from .scene import ChannelModel, Scene, complex_normal


def matrix_root(covariances: np.ndarray) -> np.ndarray:
    powers, directions = np.linalg.eigh(covariances)
    powers[powers < 1e-13 * powers[:, -1:]] = 0
    return directions * np.sqrt(powers)[:, None] @ directions.conj().transpose(0, 2, 1)


class EmulatedArray:
    """The `seed` draws what is fixed: the hardware's errors, the spurs and the interferer."""

    def __init__(
        self, config: SystemConfig, combiner: Any, impairments: Impairments, seed: int = 0
    ) -> None:
        impairments.check_sizes(config)
        self._config, self.impairments = config, impairments
        self._pilots = pilot_symbols(config).astype(np.complex64)[:, :, None]
        if config.passband:
            self._pilots = self._pilots * np.array(config.passband, np.complex64)[:, None]
        rng = np.random.default_rng([seed, 3])
        self.errors = draw_errors(config, impairments, rng)
        chains = self.errors.chains * chain_response(
            config, config.chain_gains, config.chain_skews_s
        )
        self.chains = None if (chains == 1).all() else chains.astype(np.complex64)
        self.spurs = rng.permutation(config.num_subcarriers)[: impairments.spurs]
        self.leak = np.exp(2j * np.pi * rng.random(config.num_rf_chains))
        self.interferer: Path | None = None
        if impairments.interferer_db is not None:
            channel, (path,) = Scene(config, ChannelModel(1), rng).render()
            self.interference = self.received(channel / math.sqrt(path.power))
            self.interferer = path
        self.set_combiner(check_combiner(config, combiner))

    def set_combiner(self, combiner: np.ndarray) -> None:
        config, self.combiner, alive = self._config, combiner, combiner.astype(complex)
        alive[:, list(config.dead_rf_chains)] = 0
        calibrated = alive * np.array(config.calibration or 1.0)
        self._matrix = Matrix(calibrated.reshape(-1, config.num_antennas).T)
        # A_p n has the covariance A_p A_p^H, so N_RF draws through its root stand for N.
        root = matrix_root(alive @ alive.conj().transpose(0, 2, 1))
        root[:, list(config.dead_rf_chains)] = 0
        self._colour = root.transpose(0, 2, 1).astype(np.complex64)
        self._sizes = np.linalg.norm(alive, axis=2).astype(np.float32)[:, None]
        if self.interferer:
            self._other = self._sense(self.interference)
            self._other *= np.array(config.passband or [1], np.complex64)[:, None]

    def received(self, channel: np.ndarray) -> np.ndarray:
        """The true channel: with the timing offset, and through the antennas and the passband."""
        config, faults = self._config, self.impairments
        if faults.timing_offset_s or faults.passband_ripple_db:
            delayed = np.exp(-2j * np.pi * config.frequencies_hz * faults.timing_offset_s)
            channel = channel * (delayed * self.errors.passband).astype(np.complex64)[:, None]
        if faults.antenna_error_deg or faults.dead_antennas:
            channel = channel * self.errors.antennas.astype(np.complex64)
        return channel

    def observe(
        self, channel: np.ndarray, noise_variance: float, rng: np.random.Generator
    ) -> np.ndarray:
        """y = A (h s + n), as (P, M, N_RF) complex64."""
        return self.observe_with_doppler([(channel, 0.0)], noise_variance, 1.0, rng)

    def observe_with_doppler(
        self,
        parts: Iterable[tuple[np.ndarray, float]],
        noise_variance: float,
        power: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The same for a channel of this power, whose parts rotate by so many radians a slot."""
        config, faults, slots = self._config, self.impairments, self._config.num_slots
        frame = complex_normal(rng, *config.frame_shape) @ self._colour
        frame *= math.sqrt(noise_variance)
        for channel, radians in parts:
            rotations = np.exp(1j * radians * (np.arange(slots) - (slots - 1) / 2)).astype(
                np.complex64
            )
            frame += self._sense(channel) * (self._pilots * rotations[:, None, None])
        self._disturb(frame, power, rng)
        if faults.phase_walk_deg or faults.phase_step_deg:
            degrees = np.cumsum(rng.normal(faults.phase_step_deg, faults.phase_walk_deg, slots))
            frame *= np.exp(1j * np.radians(degrees)).astype(np.complex64)[:, None, None]
        if self.chains is not None:
            frame *= self.chains
        if faults.iq_image_db is not None:
            frame = with_image(config, frame, faults.iq_image_db)
        return quantised(config, frame, faults.adc_bits) if faults.adc_bits else frame

    def _sense(self, channel: np.ndarray) -> np.ndarray:
        slots, count, chains = self._config.frame_shape
        return self._matrix.apply(channel).reshape(count, slots, chains).transpose(1, 0, 2)

    def _disturb(self, frame: np.ndarray, power: float, rng: np.random.Generator) -> None:
        config, faults = self._config, self.impairments

        def size(level_db: float) -> float:
            return math.sqrt(power * 10 ** (level_db / 10))

        def add_noise(where: Any, level_db: float) -> None:
            sizes = np.broadcast_to(self._sizes, frame.shape)[where]
            frame[where] += size(level_db) * sizes * complex_normal(rng, *sizes.shape)

        if faults.spurs:
            add_noise(np.s_[:, self.spurs], faults.spur_db)
        if faults.bursts:
            add_noise(rng.permutation(len(frame))[: faults.bursts], faults.burst_db)
        if faults.noisy_chain_db is not None:
            add_noise(
                np.s_[..., np.flatnonzero(self._sizes.any(axis=(0, 1)))[-1]], faults.noisy_chain_db
            )
        if faults.carrier_leak_db is not None:
            leak = size(faults.carrier_leak_db) * self.leak * self._sizes.mean(axis=(0, 1))
            frame[:, carrier_row(config)] += leak
        if faults.interferer_db is not None:
            data = complex_normal(rng, *frame.shape[:2], 1)
            frame += size(faults.interferer_db) * data * self._other
