"""From the covariance of each path's parameters to the errors of the numbers that a user gets."""

import math

import numpy as np

from ..runtime.jit import brief_kernel, helper
from .posterior import DELAY, INVERSE_RANGE, Posterior
from .state import Nodes, Paths, PathState

Z_95 = 1.96  # standard deviations on each side, in a 95% interval
# The columns of the result: standard deviations in radians, inverse metres and taps.
AZIMUTH_SD, ELEVATION_SD, INVERSE_RANGE_SD, DELAY_SD, COLUMNS = range(5)


@helper
def _angles(axes: np.ndarray, rank: int, u: float, v: float, w: float) -> tuple[float, float]:
    """As `Array.angles`."""
    if rank == 1:
        return math.asin(min(max(u, -1.0), 1.0)), 0.0
    if rank == 2:
        w = math.sqrt(max(1 - u * u - v * v, 0.0))
    x = u * axes[0, 0] + v * axes[1, 0] + w * axes[2, 0]
    y = u * axes[0, 1] + v * axes[1, 1] + w * axes[2, 1]
    z = u * axes[0, 2] + v * axes[1, 2] + w * axes[2, 2]
    return math.atan2(y, x), math.atan2(z, math.sqrt(x * x + y * y))


@helper
def _angle_errors(
    axes: np.ndarray, rank: int, position: np.ndarray, covariance: np.ndarray
) -> tuple[float, float]:
    """The covariance of the cosines, carried to the angles by sigma points at the interval's ends.

    Near endfire, the angles are far from linear in the cosines; the worse side counts. The
    covariance is overwritten by its Cholesky factor.
    """
    u, v, w = position[0], position[1], position[2]
    azimuth, elevation = _angles(axes, rank, u, v, w)
    by_azimuth = by_elevation = 0.0
    for k in range(rank):
        pivot = math.sqrt(max(covariance[k, k], 0.0))
        for i in range(3):
            covariance[i, k] = covariance[i, k] / pivot if i >= k and pivot > 0 else 0.0
        for i in range(k + 1, rank):
            for j in range(k + 1, rank):
                covariance[i, j] -= covariance[i, k] * covariance[j, k]
        aside = up = 0.0
        for z in (-Z_95, Z_95):
            du, dv, dw = z * covariance[0, k], z * covariance[1, k], z * covariance[2, k]
            moved = _angles(axes, rank, u + du, v + dv, w + dw)
            aside = max(aside, abs((moved[0] - azimuth + math.pi) % (2 * math.pi) - math.pi))
            up = max(up, abs(moved[1] - elevation))
        by_azimuth, by_elevation = by_azimuth + aside**2, by_elevation + up**2
    return math.sqrt(by_azimuth) / Z_95, math.sqrt(by_elevation) / Z_95


@helper
def _delay_spread(nodes: Nodes, paths: Paths, path: int) -> float:
    """The mean square of a gain's delays about the path's own, in taps."""
    count, gain = len(nodes.has_pilot), paths.gains[path]
    angle = -2 * math.pi * paths.delays[path] / count
    step, change, size = complex(math.cos(angle), math.sin(angle)), 0.0, 1e-300
    for m in range(nodes.first_pilot, nodes.last_pilot):
        change += abs(gain[m + 1] - step * gain[m]) ** 2
        size += abs(gain[m]) ** 2
    return change / size * (count / (2 * math.pi)) ** 2


@brief_kernel
def error_bars(
    fit: PathState,
    rows: np.ndarray,
    posterior: Posterior,
    axes: np.ndarray,
    covariances: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write a row of `out` for each of the paths in `rows`, whose `posterior` this is.

    `covariances` (paths, 4, 4) hold what is to be added to those of the positions, and are
    overwritten.
    """
    geometry, paths = fit.geometry, fit.paths
    precision = 1e-300  # of the receiver's timing, which is new in each frame
    for index in range(len(rows)):
        precision += 1 / posterior.variances[index, DELAY]
    for index in range(len(rows)):
        path, own, covariance = rows[index], posterior.scratch[0], covariances[index]
        for parameter in range(DELAY + 1):
            share = posterior.shares[index, parameter]
            own[parameter] = (1 - share) * posterior.variances[index, parameter]
            own[parameter] += share / precision * (parameter == DELAY)
        for i in range(geometry.rank):
            for j in range(geometry.rank):
                correlation = 1.0 if i == j else posterior.correlations[index, i + j - 1]
                covariance[i, j] += correlation * math.sqrt(own[i] * own[j])
        errors = _angle_errors(axes, geometry.rank, paths.positions[path], covariance)
        out[index, AZIMUTH_SD], out[index, ELEVATION_SD] = errors
        added = max(covariance[INVERSE_RANGE, INVERSE_RANGE], 0.0)
        out[index, INVERSE_RANGE_SD] = math.sqrt(own[INVERSE_RANGE] + added)
        spread = _delay_spread(fit.nodes, paths, path) if paths.has_gain[path] else 0.0
        out[index, DELAY_SD] = math.sqrt(own[DELAY] + spread)
