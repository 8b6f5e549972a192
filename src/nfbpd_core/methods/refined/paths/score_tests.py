"""Score tests: what a gain or a taper would explain of the residual, without fitting one."""

from functools import cached_property

import numpy as np
import scipy.fft

from ...delays import strongest_delays
from ..hardware_scores import antenna_scores
from .frequency_basis import FrequencyBasis
from .pathset import PathSet
from .windows import Windows

_TESTED = 16  # rays, and as many other paths; the weaker ones wait
_ECHOES = 6  # rays from a path's direction, which a gain must beat together
GAIN_REACH_TAPS = 3  # of a smooth gain, on either side of its delay
SATELLITE_SHARE = 0.05  # of a path's energy: a weaker ray nearby may only be that path's misfit


class ScoreTests:
    """Of the strongest paths, on the residual as it is now. Results are log-likelihood ratios.

    Attributes:
        rows: the paths that are tested.
    """

    def __init__(
        self, basis: FrequencyBasis, windows: Windows, paths: PathSet, threshold: float
    ) -> None:
        self._basis, self._windows, self._paths, self._threshold = basis, windows, paths, threshold
        rows = paths.strongest(paths.count)
        has_gain = paths.state.has_gain[rows]
        self.rows = np.append(rows[has_gain][:_TESTED], rows[~has_gain][:_TESTED])
        self._steering = paths.steering(self.rows)

    @cached_property
    def taper(self) -> np.ndarray:
        """Of the best wide window or edge. An envelope selects its own windows, and scores 0."""
        paths = self._paths
        scores, information = antenna_scores(paths, self.rows, self._steering)
        llr = self._windows.llr(scores, information.astype(np.float32)) / paths.noise
        return np.where(paths.state.has_taper[self.rows], 0, llr)

    @cached_property
    def gain(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a gain, for each ray; and of the rays from its direction that would do instead."""
        paths, rows, basis = self._paths, self.rows, self._basis
        pilots = len(basis.pilots)
        matched = (
            paths.match(self._steering) * paths.state.gains[rows, : len(basis.fractions)].conj()
        )
        matched *= paths.has_pilot / np.sqrt(paths.signature_norms(rows))
        precisions = np.full(len(rows), 1 / paths.noise)
        llr = basis.weigh(basis.cosines(matched), precisions)[1]
        best = strongest_delays(matched[:, None])[1] * precisions / pilots
        echoes = self._echoes(matched * np.sqrt(precisions / pilots)[:, None])
        return llr * ~paths.state.has_gain[rows], np.maximum(best, echoes)

    def _echoes(self, matched: np.ndarray) -> np.ndarray:
        """(paths,): of all new rays in each one's direction together, from its match (paths, M)."""
        state, own = self._paths.state, np.arange(len(self.rows))
        taps, energies = state.delays[self.rows], state.energies[self.rows] / self._paths.noise
        spectrum = scipy.fft.ifft(matched, 2 * matched.shape[1], norm="forward")
        powers = spectrum.real**2 + spectrum.imag**2
        is_peak = (powers > np.roll(powers, 1, axis=1)) & (powers >= np.roll(powers, -1, axis=1))
        # A weak peak close to a known delay may be a sign of that path's own gain.
        cutoffs = np.full(powers.shape, self._threshold)
        known = np.rint(2 * (taps - taps[:, None])).astype(int)[..., None]
        near = (known + np.arange(-2 * GAIN_REACH_TAPS, 2 * GAIN_REACH_TAPS + 1)) % powers.shape[1]
        np.maximum.at(cutoffs, (own[:, None, None], near), SATELLITE_SHARE * energies[:, None])
        cutoffs[own[:, None], near[own, own]] = np.inf
        return np.sort(powers * (is_peak & (powers > cutoffs)), axis=1)[:, -_ECHOES:].sum(axis=1)
