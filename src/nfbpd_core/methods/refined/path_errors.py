"""Random errors of the tracked rays, for aiming the pilots."""

import numpy as np

from ...kernels.paths.posterior import INVERSE_RANGE, MAGNITUDE
from ...kernels.paths.tracks import TrackState
from ...model.whitening import Whitener
from ..base import unit_rows
from .paths.pathset import PathSet

_MOST_PATHS = 12
_SURE_AGE = 2  # frames in which a track must have been found again
_LEAST_NEW = 0.15  # of a parameter's variance, however well it has been predicted


class PathErrors:
    """A copy of what it needs of the strongest tracks. Read-only.

    A ray's error lies along its *sum beam*, which tells its phase, magnitude and delay, and its
    *difference beams*, which tell its direction and distance. Every ray costs the estimate the
    same, whatever its power. With beam split, each draw is at one frequency for each ray.

    Attributes:
        confidence: the share of the power that is in tracks which have lasted.
    """

    def __init__(self, whitener: Whitener, paths: PathSet, tracks: TrackState) -> None:
        array, count = whitener.array, whitener.config.num_antennas
        powers = np.exp(2 * tracks.parameters[: paths.count, MAGNITUDE])
        lasted = np.minimum(tracks.ages[: paths.count] / _SURE_AGE, 1)
        self.confidence = float(powers @ lasted / powers.sum())

        strongest = np.argsort(-powers, kind="stable")[:_MOST_PATHS]
        rows = tracks.rows[strongest]
        weights, taps = paths.steering(rows)
        self._waves = unit_rows(weights[:, :count] * paths.sensing.gains)
        self._taps = taps[:, :count] * np.float32(-2 * np.pi)
        axes = [*range(array.rank), INVERSE_RANGE]
        slopes = np.array([array.derivatives(each)[axes] for each in paths.state.positions[rows]])
        slopes -= slopes.mean(axis=2, keepdims=True)
        slopes /= slopes.std(axis=2, keepdims=True).clip(1e-30)
        new = (1 - tracks.posterior.shares[strongest][:, axes]).clip(_LEAST_NEW)
        # The sum beam serves three parameters, and an optimal share goes with the root of that.
        shapes = [np.ones((len(rows), 1, count)), slopes * (new[..., None] / 2.5) ** 0.25]
        self._shapes = np.concatenate(shapes, axis=1).astype(np.complex64)

    def __call__(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, N), of unit norm."""
        paths, beams, _ = self._shapes.shape
        mixes = np.exp(2j * np.pi * rng.random((paths, count, beams))).astype(np.complex64)
        draws = mixes @ self._shapes * self._waves[:, None]
        if self._taps.any():
            order = rng.permuted(np.tile(np.arange(count), (paths, 1)), axis=1)
            fractions = ((order + rng.random(order.shape)) / count - 0.5).astype(np.float32)
            angles = fractions[..., None] * self._taps[:, None]
            draws *= np.cos(angles) + np.complex64(1j) * np.sin(angles)
        return unit_rows(draws.sum(axis=0))
