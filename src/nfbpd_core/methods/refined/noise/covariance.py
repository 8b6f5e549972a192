"""Noise that is not white: spurs, bursts, noisy RF chains and other transmitters.

All of them make one weighting W, which is the usual noise over the real covariance. The fit knows
nothing of it. It is shown the *reweighted* frame, model + W (observed - model) / mean(W), whose
plain least squares are the weighted least squares of the real one. A frame is reweighted anew as
the model grows. Its noise is the usual noise over mean(W), so every threshold and prediction still
holds.
"""

import math
from typing import Any

import numpy as np

from ....kernels.frames.marginals import MarginalPowers
from ....kernels.linalg.products import energy
from ....kernels.paths.synthesis import COLUMNS, DELAY, POWER, RANGE_INFORMATION
from ....model.geometry import response
from ....model.whitening import Whitener
from ..path_units import path_at
from ..paths.pathset import PathSet
from ..residual import Residual
from .interferers import Interferer, Weighting, inner, peak_ratio
from .noise_map import NoiseMap

# Times the usual level, for noise to stand out: among the signal, and once that is taken off.
RAW_OUTLIER, RESIDUAL_OUTLIER = 4.0, 1.5
_MOST_INTERFERERS = 3
RAY_DOF = 2.5
_PATH_ODDS = 5.0  # nats, against a path in a null


class NoiseCovariance:
    """Estimates W, and reweights the residual by it.

    Attributes:
        mean_weight: mean(W), the share of the frame that counts.
    """

    def __init__(self, whitener: Whitener, residual: Residual) -> None:
        self._whitener, self._residual, self._map = whitener, residual, NoiseMap(whitener)
        self._interferers: list[Interferer] = []
        self._weighting: Weighting | None = None
        self.mean_weight = 1.0

    @property
    def marginals(self) -> MarginalPowers:
        return self._map.marginals

    @property
    def is_white(self) -> bool:
        return self._weighting is None and not self._interferers

    @property
    def aperture(self) -> float:
        """The share of the antennas that count, where each has only one RF chain."""
        is_whole = self._weighting is None or self._residual.whitener.wiring is None
        return 1.0 if is_whole else float(self._map.chains.mean())

    @property
    def slot_weights(self) -> np.ndarray:
        return self._map.slots

    @property
    def interferers(self) -> tuple[Interferer, ...]:
        return tuple(self._interferers)

    def follow(self, interferers: tuple[Interferer, ...]) -> None:
        """Before a frame: those to look for where they were."""
        self._interferers = list(interferers)

    def begin(self, keeps_interferers: bool) -> None:
        self._interferers = self._interferers if keeps_interferers else []
        for each in self._interferers:
            each.begin()
        self._weighting, self.mean_weight = None, 1.0
        self._map.forget()
        self.review(RAW_OUTLIER)

    def review(self, least: float = RESIDUAL_OUTLIER) -> float:
        """Weigh the frame anew by its residual, and clean it; return the energy that moved."""
        residual = self._residual.unweighted
        if self._residual.sounded is not None:
            return self.reweight() if self._weighting else self._adopt(self._plain_weighting())
        if not self._interferers:
            self._map.review(residual, self._residual, least)
            if self._map.is_homogeneous and self._residual.removed is None:
                return 0.0
        cells = self._cells(residual)
        weighting = self._measure(cells)
        if weighting.nulls:  # the others stand out only once these are gone
            before = self._map.weights
            left = weighting.apply(cells) / np.maximum(weighting.weights, 1e-30)
            self._map.review(left.reshape(residual.shape), self._residual, least)
            if not np.array_equal(before, self._map.weights):
                weighting = self._measure(cells)
        return self._adopt(weighting)

    def take_interferer(self, position: np.ndarray) -> float:
        """Cancel what comes from this position if it is one; return the energy that moved, or 0."""
        live = self._residual.sensing.live
        most = min(live.sum(axis=1).max() - 1, _MOST_INTERFERERS) * (live.any(axis=1).sum() > 2)
        if len(self._interferers) >= most:
            return 0.0
        new, weighting = (
            Interferer(self._whitener.config, position),
            self._weighting or self._plain_weighting(),
        )
        if not new.measure(
            self._cells(self._residual.unweighted), self._residual.sensing, weighting
        ):
            return 0.0
        self._interferers.append(new)
        return self._adopt(weighting)

    @property
    def newest_position(self) -> np.ndarray:
        return self._interferers[-1].position

    def reweight(self) -> float:
        """Follow the model, with the weights as they are; return the energy that moved."""
        if self._weighting is None:
            return 0.0
        residual = self._residual.unweighted
        reweighted = self._weighting.apply(self._cells(residual)).reshape(residual.shape)
        reweighted *= np.float32(1 / self.mean_weight)
        for hidden in (each.hidden for each in self._interferers if each.hidden is not None):
            reweighted += hidden.reshape(reweighted.shape) * np.vdot(hidden, residual - reweighted)
        return self._residual.reweight(reweighted)

    def nulled_error(self, paths: PathSet, table: list[list[float]]) -> float:
        """Per antenna, the error that the nulls hide from the fit.

        Where all slots are alike, as on a digital array, a null hides one direction. What paths
        hold there is known only as well as the interferer averages out. What they miss there shows
        as one delay in its gains.
        """
        sensing, whitener, error = self._residual.sensing, self._residual.whitener, 0.0
        if not (self._interferers and self._weighting) or whitener.has_switch:
            return 0.0
        left, positions = self._cells(self._residual.unweighted), paths.state.positions[paths.live]
        powers = np.array([each[POWER] for each in table])
        for each, null in zip(self._interferers, self._weighting.nulls, strict=False):
            lengths = whitener.array.lengths(np.vstack([each.position, positions]))
            waves = response(whitener.config, lengths, np.zeros(1))[0]
            held = powers @ np.abs(waves[1:] @ waves[0].conj() / waves.shape[1]) ** 2
            averaged = each.power / (sensing.present.sum() * sensing.num_pilots)
            peak = peak_ratio(inner(null, left))[1]
            missed = peak / (
                1 + sensing.num_pilots * math.exp(_PATH_ODDS - peak)
            )  # times its chance
            error += min(held, RAY_DOF * averaged) + missed * averaged
        return float(error)

    def report(self) -> dict[str, Any]:
        """Fields of an `Estimate`."""
        if self._weighting is None:
            return {}
        noisy = self._map
        return {
            "noisy_subcarriers": tuple(sorted(self._whitener.rows[noisy.subcarriers < 1].tolist())),
            "noisy_slots": tuple(np.flatnonzero(noisy.slots < 1).tolist()),
            "noisy_chains": tuple(np.flatnonzero(noisy.chains < 1).tolist()),
            "interferers": tuple(
                path_at(self._whitener, _as_row(each), self._residual.scale)
                for each in sorted(self._interferers, key=lambda each: -each.power)
            ),
        }

    def _measure(self, cells: np.ndarray) -> Weighting:
        """The map's weights, and a null for each interferer that is still there."""
        weighting = self._plain_weighting()
        self._interferers = [
            each
            for each in self._interferers
            if each.measure(cells, self._residual.sensing, weighting)
        ]
        return weighting

    def _adopt(self, weighting: Weighting) -> float:
        trace = weighting.weights.sum(dtype=float) - sum(
            energy(each.reshape(len(each), -1)) for each in weighting.nulls
        )
        self._weighting, self.mean_weight = (
            weighting,
            max(trace / self._residual.sensing.num_samples, 1e-3),
        )
        return self.reweight()

    def _plain_weighting(self) -> Weighting:
        sounded = self._residual.sounded
        has_pilot = self._whitener.has_pilot[:, None] if sounded is None else sounded
        return Weighting(self._map.weights * (has_pilot[..., None] & self._residual.sensing.live))

    def _cells(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *self._whitener.live_rows.shape)


def _as_row(interferer: Interferer) -> list[float]:
    """Of the table of paths."""
    row = [*interferer.position.tolist(), *[0.0] * (COLUMNS - 4)]
    row[RANGE_INFORMATION] = interferer.range_information
    row[POWER] = interferer.power
    row[DELAY] = math.nan
    return row
