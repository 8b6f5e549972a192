"""Which subcarriers, slots and RF chains have more noise than the others.

A channel can be strong in one of them too. But it is alike on neighbouring subcarriers, and leaves
most delays empty. Noise does neither.
"""

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.special

from ....kernels.frames.marginals import MarginalPowers, is_homogeneous
from ....model.whitening import Whitener
from ...noise_level import Taps, noise_floor
from ..residual import Residual

_OUTLIER_FALSE_ALARM = 1e-6  # for one of them
_PILOTS_TO_WEIGH = 16
_NEIGHBOURS = 16  # subcarriers; at most a quarter of the rows
_MOST_SUSPECTS = 32  # are tested; the others are taken to be as most of those
# A hump wider than this may be a resonance, unless it is higher than that.
_NARROW_REACH, _RESONANCE_RATIO = 4, 25.0
_FLOOR_EFFICIENCY = 0.15  # a tapered, trimmed mean is as good as a plain one of this share


class NoiseMap:
    """Weights are the usual noise over a cell's own, and exactly 1 unless it stands out.

    Attributes:
        subcarriers, slots, chains: weights; subcarriers ascend.
    """

    def __init__(self, whitener: Whitener) -> None:
        self._whitener, self._taps = whitener, Taps(whitener)
        self._pilots = np.flatnonzero(whitener.has_pilot)
        slots, count, chains = whitener.config.frame_shape
        self.marginals = MarginalPowers(
            chains, np.empty(count, np.float32), np.empty(2 * slots * chains, np.float32)
        )
        self.is_homogeneous = False
        self.forget()

    def forget(self) -> None:
        if self.is_homogeneous:
            return
        sizes = self._whitener.config.frame_shape
        self.slots, self.subcarriers, self.chains = (np.ones(size, np.float32) for size in sizes)
        self.is_homogeneous = True

    @property
    def weights(self) -> np.ndarray:
        """(M, P, N_RF)."""
        return self.subcarriers[:, None, None] * np.outer(self.slots, self.chains)

    def review(self, values: np.ndarray, residual: Residual, least: float) -> None:
        """Weigh anew whatever has over `least` times the usual noise in a residual (M, rows)."""
        if len(self._pilots) < _PILOTS_TO_WEIGH:
            return
        scaled = (
            values
            if self.is_homogeneous
            else values * np.sqrt(np.outer(self.slots, self.chains)).ravel()
        )
        if is_homogeneous(self.marginals, scaled, residual.colour, least) and self.is_homogeneous:
            return
        self.subcarriers = self._weigh_subcarriers(
            scaled, self.marginals.by_subcarrier, residual, least
        )
        values = values * np.sqrt(self.subcarriers)[:, None]
        is_homogeneous(self.marginals, values, residual.colour, least)
        self.slots, self.chains = self._weigh_rows(
            values, self.marginals.parts.reshape(-1, 2).sum(axis=1), residual, least
        )
        self.is_homogeneous = self.subcarriers.min() == self.slots.min() == self.chains.min() == 1

    def _weigh_subcarriers(
        self, values: np.ndarray, powers: np.ndarray, residual: Residual, least: float
    ) -> np.ndarray:
        weights, pilots, rows = np.ones_like(powers), self._pilots, residual.sensing.num_rows
        colour = residual.colour[pilots].clip(1)
        powers, cutoff = powers[pilots], max(float(_chance(rows)), least)
        if not powers.max() > cutoff * _lower_median(powers):
            return weights
        usual, close = (
            scipy.ndimage.median_filter(powers, 2 * reach + 1, mode="mirror")
            for reach in (max(len(pilots) // 8, _NARROW_REACH), _NARROW_REACH)
        )
        noisy = powers > np.maximum(
            cutoff * np.maximum(usual, _lower_median(powers)),
            np.minimum(cutoff * close, _RESONANCE_RATIO * usual),
        )
        others, suspects, count = pilots[~noisy], np.flatnonzero(noisy), min(_NEIGHBOURS, rows // 4)
        tested = suspects[np.argsort(-powers[suspects], kind="stable")][
            : _MOST_SUSPECTS * bool(count)
        ]
        for index in tested:
            nearest = others[np.argsort(np.abs(others - pilots[index]), kind="stable")[:count]]
            both = values[np.append(nearest, pilots[index])].T
            new = abs(scipy.linalg.qr(both, mode="r", check_finite=False)[0].diagonal()[-1]) ** 2
            powers[index] = new / (1 - len(nearest) / rows) / colour[index]
        verdicts = powers[tested] > cutoff * usual[tested]
        noisy &= 2 * verdicts.sum() >= len(verdicts)
        noisy[tested] = verdicts
        weights[pilots[noisy]] = usual[noisy] / powers[noisy]
        return weights

    def _weigh_rows(
        self, values: np.ndarray, powers: np.ndarray, residual: Residual, least: float
    ) -> tuple[np.ndarray, np.ndarray]:
        slots, chains = self._outliers(powers, residual, least, len(self._pilots))
        if slots.min() == chains.min() == 1:
            return slots, chains
        # Where each beam or chain has a channel of its own, its noise could be that channel.
        if not residual.whitener.is_spread or residual.sensing.is_one_to_one:
            return np.ones_like(slots), np.ones_like(chains)
        by_delay = self._taps.powers(values[self._taps.comb], tapered=True)
        floors = noise_floor(by_delay, 1)[0]
        return self._outliers(floors, residual, least, _FLOOR_EFFICIENCY * len(self._pilots))

    def _outliers(
        self, levels: np.ndarray, residual: Residual, least: float, samples: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weights for slots and for chains, from each row's level, which has so many samples."""
        live = residual.sensing.live
        levels = levels.reshape(live.shape)

        def weigh(table: np.ndarray, used: np.ndarray) -> np.ndarray:
            counts, weights = used.sum(axis=1), np.ones(len(table), np.float32)
            means = (table * used).sum(axis=1) / np.maximum(counts, 1)
            usual = _lower_median(means[counts > 0]) if counts.any() else 0.0
            if means.max() > least * usual > 0:
                noisy = means > usual * np.maximum(_chance(samples * np.maximum(counts, 1)), least)
                weights[noisy] = usual / means[noisy]
            return weights

        slots = weigh(levels, live)
        chains = weigh(levels.T * slots, live.T & residual.whitener.by_chain)
        return (slots if chains.min() == 1 else weigh(levels * chains, live)), chains


def _lower_median(levels: np.ndarray) -> float:
    """The lower median."""
    return float(np.sort(levels)[(len(levels) - 1) // 2])


def _chance(samples: float | np.ndarray) -> np.ndarray:
    """The most that a mean of so many exponentials is above its median."""
    return scipy.special.gammainccinv(samples, _OUTLIER_FALSE_ALARM) / (samples - 1 / 3)
