"""Random errors of the tracked rays, for aiming the pilots."""

import numpy as np

from ...kernels.beams.aiming import draw_errors
from ...kernels.paths.posterior import INVERSE_RANGE, MAGNITUDE
from ...kernels.paths.tracks import TrackState
from ...kernels.runtime.wide import in_whole_lanes
from ...model.combiner import unit_rows
from ...model.whitening import Whitener
from .paths.pathset import PathSet

_MOST_PATHS = 12
_SURE_AGE = 2  # frames in which a track must have been found again
_LEAST_NEW = 0.15  # of a parameter's variance, however well it has been predicted


def warm_path_errors() -> None:
    beams, none = np.zeros((0, 0, 0), np.complex64), np.zeros((0, 0), np.float32)
    draw_errors(beams, none, beams, none, np.zeros((0, 0), np.complex64))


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
        weights, self._taps = paths.steering(rows)
        waves = unit_rows(weights[:, :count] * paths.sensing.gains)
        axes = [*range(array.rank), INVERSE_RANGE]
        slopes = array.derivatives(paths.state.positions[rows])[:, axes].astype(np.float32)
        slopes -= slopes.mean(axis=2, keepdims=True)
        new = (1 - tracks.posterior.shares[strongest][:, axes]).clip(_LEAST_NEW)
        # The sum beam serves three parameters, and an optimal share goes with the root of that.
        sizes = (count**0.5 * (new[..., None] / 2.5) ** 0.25).astype(np.float32)
        waves = waves[:, None]
        beams = np.concatenate([waves, unit_rows(slopes) * sizes * waves], axis=1)
        self._beams, self._antennas = in_whole_lanes(beams), count

    def __call__(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, N), of unit norm."""
        paths, beams, width = self._beams.shape
        angles = (2 * np.pi * rng.random((paths, count, beams))).astype(np.float32)
        mixes = np.cos(angles) + np.complex64(1j) * np.sin(angles)
        fractions = np.zeros((paths, count), np.float32)
        if self._taps.any():
            order = rng.permuted(np.tile(np.arange(count), (paths, 1)), axis=1)
            fractions[:] = (order + rng.random(order.shape)) / count - 0.5
        draws = np.empty((count, width), np.complex64)
        draw_errors(self._beams, self._taps, mixes, fractions, draws)
        return unit_rows(draws[:, : self._antennas])
