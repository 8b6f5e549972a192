"""Other transmitters: positions whose gain is new at every slot and subcarrier.

In one slot and subcarrier, such a position is one direction among the RF chains. Weighing that
direction down cancels it there, whatever the beam split. Arrays here are *cells*, (M, P, N_RF).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ....config import SystemConfig, ascending_rows
from ....model.array import array_of
from ....model.geometry import band_fractions, channel_from_paths, response, taps_per_metre
from ....model.sensing import Sensing
from ...delays import strongest_delays
from ...solvers import levenberg_marquardt_step

# Subcarriers, on which a position is fitted; its error then costs some twenty variances.
_FIT_SUBCARRIERS = 12
_FIT_STEPS = 8
_MIN_REDUCTION = 3.0  # noise variances that a step gains there
_INTERFERER_SIGMAS = 6.0  # standard deviations
_HIDDEN_PATH_RATIO = 18.0  # times the other delays; chance gives that once in 100,000
_INCOHERENT = 2.0  # times what one gain for all slots explains; a path has under 1


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Over the RF chains, which stay as an axis of length 1."""
    return np.einsum("...c,...c->...", left.conj(), right)[..., None]


def peak_ratio(matches: np.ndarray) -> tuple[float, float]:
    """The strongest delay of `matches` (M, P, 1), and its power over the others'."""
    (taps,), (peak,), _, (background,) = strongest_delays(matches.sum(axis=(1, 2))[None, None])
    return float(taps), float(peak / max(background, 1e-30))


@dataclass
class Weighting:
    """W = diag(weights) - the sum over nulls of u u^H, in each cell."""

    weights: np.ndarray
    nulls: list[np.ndarray] = field(default_factory=list)

    def apply(self, cells: np.ndarray) -> np.ndarray:
        result = cells * self.weights
        for null in self.nulls:
            result -= null * inner(null, cells)
        return result

    def at(self, subcarriers: np.ndarray) -> "Weighting":
        return Weighting(self.weights[subcarriers], [null[subcarriers] for null in self.nulls])


class Interferer:
    """After `measure`, it has the fields below, in the frame's scaled units.

    Attributes:
        power: per antenna and subcarrier.
        range_information: the log-likelihood ratio of a unit of inverse range.
        hidden: the unit signature of a path that lies in its null, or None. Such a path shows as
            one delay in its gains, and must not be cancelled with it.
    """

    def __init__(self, config: SystemConfig, position: np.ndarray) -> None:
        self._config, self._array, self.position = config, array_of(config), position.copy()
        self._amplitudes = np.ones(self._array.num_groups, complex)
        self._signature: tuple[Sensing, np.ndarray] | None = None
        self.hidden: np.ndarray | None = None
        self._is_new, self.power, self.range_information = True, 0.0, 0.0

    def begin(self) -> None:
        """A new frame."""
        self.hidden = None

    def measure(self, cells: np.ndarray, sensing: Sensing, weighting: Weighting) -> bool:
        """Fit it to a residual. If it is there, add its null to the weighting and say so."""
        used = np.flatnonzero(weighting.weights.any(axis=(1, 2)))
        few = used[np.unique(np.linspace(0, len(used) - 1, _FIT_SUBCARRIERS).astype(int))]
        if not self._fit(cells[few], band_fractions(self._config)[few], sensing, weighting.at(few)):
            return False
        signature = self._at_all_subcarriers(sensing)
        weighted = weighting.apply(signature)
        matches, norms = inner(weighted, cells), inner(signature, weighted).real.clip(1e-20)
        noise, excess, is_there = _detect(cells, weighting, matches, norms)
        if is_there:
            self.power = excess / float(norms.sum())
            weighting.nulls.append(weighted / np.sqrt(norms + np.float32(noise / self.power)))
            self._find_hidden_path(weighted, matches)
        return is_there

    def _find_hidden_path(self, weighted: np.ndarray, matches: np.ndarray) -> None:
        taps, ratio = peak_ratio(matches)
        if self.hidden is None and ratio > _HIDDEN_PATH_RATIO:
            delayed = np.exp(-2j * np.pi * taps * band_fractions(self._config)).astype(np.complex64)
            self.hidden = weighted * delayed[:, None, None] / np.linalg.norm(weighted)

    def _fit(
        self, cells: np.ndarray, fractions: np.ndarray, sensing: Sensing, weighting: Weighting
    ) -> bool:
        """Gauss-Newton steps for its position and its groups' amplitudes; False if it is a path."""
        array, groups = self._array, self._array.num_groups
        for _ in range(_FIT_STEPS):
            wave = response(self._config, array.lengths(self.position), fractions).astype(
                np.complex64
            )
            if self._is_new and groups > 1:
                by_group = inner(_sensed(sensing, wave * array.members[:, None]), cells)
                self._amplitudes = np.linalg.svd(by_group.reshape(groups, -1), False)[0][:, 0]
                self._amplitudes *= math.sqrt(groups)
            self._is_new, count = False, len(array.groups)
            moves, phases, rms = array.phase_derivatives(self.position, np.full(count, 1 / count))
            others = array.members[np.argsort(np.abs(self._amplitudes))[:-1]]
            own = self._amplitudes[array.groups]
            factors = np.vstack([own, -1j * phases * own, others, 1j * others])
            sensed = _sensed(sensing, wave * factors.astype(np.complex64)[:, None])
            signature, weighted = sensed[0], weighting.apply(sensed[0])
            matches, norms = inner(weighted, cells), inner(signature, weighted).real.clip(1e-20)
            noise, excess, _ = _detect(cells, weighting, matches, norms)
            if not excess > 0:
                return False
            columns = (sensed[1:] - signature * (inner(weighted, sensed[1:]) / norms)) * (
                matches / norms
            )
            flat = weighting.apply(columns).reshape(len(columns), -1).conj()
            hessian, gradient = (
                (flat @ columns.reshape(len(flat), -1).T).real,
                (flat @ cells.ravel()).real,
            )
            metric = np.eye(len(flat)) / groups
            metric[: len(moves), : len(moves)] = rms
            step, reduction = levenberg_marquardt_step(
                hessian, gradient, metric, noise + 1e-6 * excess
            )
            self.range_information = float(hessian[len(moves) - 1, len(moves) - 1] / noise)
            if not reduction > _MIN_REDUCTION * noise:
                break
            before, self._signature = self.position, None
            self.position = array.confined(self.position + step[: len(moves)] @ moves)
            change = step[len(moves) :].reshape(2, -1)
            self._amplitudes[np.argsort(np.abs(self._amplitudes))[:-1]] += (
                change[0] + 1j * change[1]
            )
            if groups == 1 and np.abs(moves @ (self.position - before)) @ np.abs(gradient) < noise:
                break  # it is held at a bound
        return True

    def _at_all_subcarriers(self, sensing: Sensing) -> np.ndarray:
        if self._signature is None or self._signature[0] is not sensing:
            config, lengths = self._config, self._array.lengths(self.position)
            own = self._amplitudes[self._array.groups]
            weights = (
                response(config, lengths, np.zeros(1)) * own / np.sqrt(np.mean(np.abs(own) ** 2))
            )
            known = (
                weights,
                lengths[None] * taps_per_metre(config),
                np.ones((1, config.num_subcarriers)),
            )
            self._signature = (
                sensing,
                _sensed(sensing, channel_from_paths(config, *known))[ascending_rows(config)],
            )
        return self._signature[1]


def _sensed(sensing: Sensing, waves: np.ndarray) -> np.ndarray:
    rows = sensing.forward.apply(waves.reshape(-1, waves.shape[-1]))
    return rows.reshape(*waves.shape[:-1], *sensing.live.shape)


def _detect(
    cells: np.ndarray, weighting: Weighting, matches: np.ndarray, norms: np.ndarray
) -> tuple[float, float, bool]:
    """The noise, the excess energy from a position, and whether that is an interferer."""
    count = np.count_nonzero(weighting.weights.any(axis=2))
    spare = max(np.count_nonzero(weighting.weights) - count * (1 + len(weighting.nulls)), 1)
    along = float((np.abs(matches) ** 2 / norms).sum(dtype=float))
    whole = float((cells.conj() * weighting.apply(cells)).real.sum(dtype=float))
    noise = max((whole - along) / spare, 1e-7 * whole / spare, 1e-30)
    excess = along - count * noise
    coherent = (np.abs(matches.sum(axis=1)) ** 2 / norms.sum(axis=1)).sum() - len(cells) * noise
    chance = noise * math.sqrt(count * (1 + count / spare))
    return noise, excess, bool(excess > max(_INTERFERER_SIGMAS * chance, _INCOHERENT * coherent))
