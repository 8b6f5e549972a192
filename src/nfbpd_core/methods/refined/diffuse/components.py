"""A combiner as the field's filter sees it, and the error that the filter is left with.

The error along the combiner's singular components follows from the model. Elsewhere the model is
too sure of itself, so leave-one-out cross-validation over the components corrects it.
"""

from collections.abc import Sequence

import numpy as np

from ....metrics import total_power
from ....model.combiner import unit_rows
from ....model.sensing import Singular
from .covariance import Covariances, sensed_beams
from .timing import powers_of

_PROBED_ROWS = 4  # of a combiner, for its overlap with others


class Components:
    """Errors are per antenna, and summed over the taps. Read-only.

    Args:
        beams: the dictionary, (beams, N).
        probes: random directions (any, N), along which the posterior's variance is found.

    Attributes:
        sensed: (beams, components); `beams` is the same for the kernels.
        gains, beam_gains: in power, of each component, and of each beam in the mean component.
    """

    def __init__(self, svd: Singular, beams: np.ndarray, probes: np.ndarray) -> None:
        self.svd, self._antennas = svd, beams.shape[1]
        self.sensed = svd.from_antennas.apply(beams) * svd.values.astype(np.float32)
        self.gains, self.beam_gains = svd.values**2, powers_of(self.sensed).mean(axis=1)
        self.unseen_share = 1 - len(self.gains) / self._antennas
        unseen = probes - svd.to_antennas.apply(svd.from_antennas.apply(probes))
        probed = unit_rows(unseen).conj() @ beams.T
        self.beams, self._probed_powers = sensed_beams(self.sensed), powers_of(probed).mean(axis=0)
        crossed = probed.T.conj()[:, :, None] * self.sensed[:, None]
        self._crossed = np.ascontiguousarray(crossed).reshape(len(beams), -1).view(np.float32)

    def wiener(
        self, taps: np.ndarray, levels: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate (taps, N) of a white channel with these variances, and each tap's error."""
        weights = levels[:, None] * self.svd.values / (levels[:, None] * self.gains + noise)
        errors = levels * (1 - weights @ self.svd.values / self._antennas)
        return self.svd.to_antennas.apply(taps * weights.astype(np.float32)), errors

    def seen_error(self, covariances: Covariances) -> float:
        noise = covariances.noise[:, None]
        left = noise * (1 - noise * covariances.precisions).clip(0)
        return float((left @ (1 / self.gains)).sum()) / self._antennas

    def unseen_error(self, covariances: Covariances, weights: np.ndarray) -> float:
        """`weights` are S^-1 of the innovation."""
        noise = covariances.noise[:, None]
        missed = max(float((powers_of(weights / covariances.precisions) - noise).sum()), 0.0)
        expected = max(float((1 / covariances.precisions - noise).sum()), 1e-30)
        return self.unseen_share * self._posterior_variance(covariances) * missed / expected

    def _posterior_variance(self, covariances: Covariances) -> float:
        """The mean along the probes, which are not observed."""
        variances = covariances.variances
        cross = (variances @ self._crossed).view(np.complex64)
        white = covariances.whiten(cross.reshape(len(cross), -1, len(self.gains)))
        explained = powers_of(white).sum(axis=(1, 2)) / white.shape[1]
        return float((variances @ self._probed_powers - explained).clip(0).sum())

    def overlap(self, others: Sequence[Singular]) -> np.ndarray:
        """With the rows of each other combiner: from 0, which is chance, to 1."""
        count, overlaps = len(self.gains), np.ones(len(others))
        picks = np.eye(count, dtype=np.complex64)[:: -(-count // _PROBED_ROWS)]
        rows = self.svd.to_antennas.apply(picks)
        for index, other in enumerate(others):
            if other is not self.svd:
                chance = min(len(other.values) / self._antennas, 0.99)
                share = total_power(other.from_antennas.apply(rows)) / len(rows)
                overlaps[index] = (share - chance) / (1 - chance)
        return overlaps.clip(0, 1)
