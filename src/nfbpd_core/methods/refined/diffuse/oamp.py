"""The diffuse term: what the paths leave of the channel, as a Gaussian field.

It is fitted by orthogonal approximate message passing (OAMP), which alternates two estimators. The
linear one knows the combiner, and takes the field for white at each delay. The denoiser knows the
field's power over delay and direction, and takes its input's error for white.

Each passes on its extrinsic estimate, so the residual cross-validates an iteration. It gives the
error, and an iteration that does not lower it is not taken.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....kernels.linalg.products import energy
from ....metrics import total_power
from ....model.geometry import band_fractions
from ....model.sensing import Sensing
from ....model.whitening import Whitener
from ...delays import in_window
from ...noise_level import SIGNIFICANT, Noise, Taps, channel_by_delay, find_noise, to_band, to_delay
from ..budget import OAMP_ITERATION, Budget
from ..residual import Residual
from .distortion import distortion_by_delay
from .plane_waves import PlaneWaves, plane_waves
from .power_map import OVERSAMPLING, denoise
from .timing import ramps

_MIN_IMPROVEMENT = 0.2  # of the error; the next would gain a third of that
_MIN_LIKELIHOOD_GAIN = 12.0  # that an iteration must add; it has fitted six numbers
_LEAST_VARIANCE = 1e-3  # of the noise: a variance that stands for none


class Field(NamedTuple):
    """Powers are per antenna and subcarrier, in the frame's scaled units."""

    channel: np.ndarray | None  # (M, N), ascending and scaled
    power: float
    error: float


class _Linear(NamedTuple):
    """What the linear estimator makes of a prior mean (taps, N)."""

    prior: np.ndarray
    step: np.ndarray  # its correction
    variances: np.ndarray  # (taps,), of the prior mean's error
    seen: np.ndarray  # (taps,), the share of that error which the step removes
    error: float
    misfit: float  # the negative log likelihood of the residual


def holds_channel(residual: Residual) -> bool:
    """Whether a residual is more than noise.

    Noise is new in every slot and a channel is not, so slots whose combiners overlap add a
    channel up coherently: its back-projection is stronger than that of noise.
    """
    mean, variance = residual.sensing.moments
    deviation = math.sqrt(max(variance, 1e-6 * mean**2) / residual.sensing.num_samples)
    return energy(residual.back_projection) > residual.energy * (mean + SIGNIFICANT * deviation)


class Diffuse:
    """Read-only."""

    def __init__(self, whitener: Whitener) -> None:
        self._config, self._taps = whitener.config, Taps(whitener)

    @cached_property
    def _waves(self) -> PlaneWaves | None:
        fractions = band_fractions(self._config)[self._taps.comb]
        return plane_waves(self._config, fractions, OVERSAMPLING)

    def noise(self, residual: Residual, any_path: bool) -> Noise:
        sensing, values = residual.sensing, residual.values[self._taps.comb]
        return find_noise(
            self._taps, sensing, values, sensing.svd.from_rows.apply(values), any_path
        )

    def distortion(self, residual: Residual, noise: Noise) -> np.ndarray:
        """(taps,). Under narrow beams a channel may well lie along the weak directions alone."""
        if not (residual.whitener.is_spread and math.isfinite(noise.deviation)):
            return np.zeros(self._taps.count)
        return distortion_by_delay(self._taps, residual, noise.variance)

    def stray_error(self, residual: Residual, channel: np.ndarray) -> float:
        """What an estimate (M, N) holds at delays where the observations show less than half.

        Rays that fit a dense channel put that where the combiner cannot see, and as much again at
        the channel's own delays.
        """
        taps, gain = self._taps, residual.sensing.antenna_power.sum()
        seen = taps.powers(residual.observed[taps.comb]).sum(axis=1) / gain
        held = taps.powers(channel[taps.comb] * taps.has_pilot[:, None]).mean(axis=1)
        return 2 * float(np.maximum(held - 2 * seen, 0).mean())

    def fit(
        self,
        sensing: Sensing,
        values: np.ndarray,
        noise: Noise,
        distortion: np.ndarray,
        budget: Budget,
        other_error: float,
        iterations: int,
    ) -> Field:
        """It takes at most so many `iterations`, and none that could hardly lessen the
        `other_error`.
        """
        svd, values = sensing.svd, values[self._taps.comb]
        observed = svd.from_rows.apply(values)
        # If nothing tells them apart, all is taken for channel, as least squares does.
        used = noise if math.isfinite(noise.deviation) else Noise(0.0, 0.0)
        level = max(used.variance, 1e-7 * total_power(observed) / observed.size, 1e-30)
        levels = level + distortion

        def correct(prior: np.ndarray, sensed: np.ndarray) -> _Linear:
            left, gains = observed - sensed, svd.values**2
            powers = self._taps.powers(left)
            found = channel_by_delay(powers, gains, levels, used.deviation)
            variances = np.maximum(found, _LEAST_VARIANCE * level / gains.mean())
            expected = variances[:, None] * gains + levels[:, None]
            weights = variances[:, None] * svd.values / expected
            seen = weights @ svd.values / prior.shape[1]
            step = svd.to_antennas.apply(to_delay(left) * weights.astype(np.float32))
            misfit = np.log(np.maximum(powers.mean(axis=1), level * 1e-3)).sum() * len(gains)
            return _Linear(prior, step, variances, seen, np.mean(found * (1 - seen)), misfit)

        nothing = np.zeros((len(values), self._config.num_antennas), np.complex64)
        best = correct(nothing, np.zeros_like(observed))
        # Where there was a field, the residual cannot show less error than its own scatter.
        occupied = np.count_nonzero(best.variances > best.variances.min()) or len(values)
        least = level / np.linalg.norm(svd.values**2) * math.sqrt(occupied) / len(values)
        for _ in range(iterations):
            if not (best.error > other_error / 2 and self._waves and budget.allows_an_iteration):
                break
            budget.spend(OAMP_ITERATION)
            seen = best.seen.clip(1e-30, 1 - 1e-4)
            noisy = best.prior + best.step / seen.astype(np.float32)[:, None]
            prior = denoise(self._waves, noisy, best.variances * (1 / seen - 1))
            sensed = svd.from_antennas.apply(to_band(prior)) * svd.values.astype(np.float32)
            sensed *= self._taps.has_pilot[:, None]
            size = np.vdot(sensed, observed).real / max(total_power(sensed), 1e-30)
            new = correct(prior * np.float32(size), sensed * np.float32(size))
            if not new.misfit < best.misfit - _MIN_LIKELIHOOD_GAIN:
                break
            best, gain = new, best.error - new.error
            if gain < _MIN_IMPROVEMENT * (best.error + other_error):
                break
        if not best.error and not best.prior.any():
            return Field(None, 0.0, 0.0)
        estimate = best.prior + best.step
        error = max(float(best.error), float(least * best.prior.any()))
        power = total_power(estimate) / estimate.size + error
        return Field(self.on_all_subcarriers(estimate), power, error)

    def on_all_subcarriers(self, by_delay: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """(M, N) from taps that lie so much later.

        Between the teeth of a comb, each delay is the alias that lies in the window.
        """
        comb, count, config = self._taps.comb, len(by_delay), self._config
        spacing = config.num_subcarriers / (comb.step * count)
        taps = in_window(config, (np.arange(count) + shift) * spacing)
        channel = np.zeros(config.channel_shape, np.complex64)
        for offset in range(comb.step):
            rotations = np.exp(-2j * np.pi * taps * offset / config.num_subcarriers)
            rows = channel[comb.start + offset :: comb.step][:count]
            rows[:] = to_band(by_delay * rotations.astype(np.complex64)[:, None])[: len(rows)]
            if shift:
                rows *= ramps(count, -shift)[: len(rows), 0]
        return channel
