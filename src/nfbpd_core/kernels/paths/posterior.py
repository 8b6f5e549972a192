"""The covariance of the fitted paths' parameters, and the Kalman update of those by a prior.

Paths that overlap form a *coupled set*, whose Fisher information is inverted as one. A path's
*parameters* are the four of its position, its delay, and the logarithm of its magnitude. Its phase
is new in every frame. Its *unknowns* are those of a Gauss-Newton step.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..linalg.cholesky import invert
from ..runtime.bundle import Bundle
from ..runtime.jit import brief_kernel, helper
from .gauss_newton import LEAST_DAMPING, coherence, entry
from .signature import delay_by
from .state import Geometry, Nodes, Paths, PathState, Workspace
from .steering import confine

INVERSE_RANGE, DELAY, MAGNITUDE, PARAMETERS = range(3, 7)
MOST_COUPLED = 12  # paths; those of a larger one are taken alone, and are not corrected
_LINKED = 0.03  # the coherence that puts two paths in one set
_CROWDED = 4.0  # times its variance alone, for a path of too large a set
_MOST_CORRECTION = 0.3  # radians rms; beyond it the model is not linear
_ON_SPHERE = 1e4  # times a direction's information: what keeps it a unit vector


@dataclass(frozen=True, eq=False)
class Posterior(Bundle):
    """A row for each path, in the order of the list that `measure` was given."""

    order: np.ndarray  # the paths, set by set
    sizes: np.ndarray  # of the set that starts at this place in `order`; negative if crowded
    covariance: np.ndarray  # (L U, `MOST_COUPLED` U): the sets' matrices, in that order
    variances: np.ndarray  # (L, PARAMETERS), from this frame alone
    relative_errors: np.ndarray  # (L,): of its channel, over that channel's power
    corrections: np.ndarray  # (L, PARAMETERS): what its prior would add to each parameter alone
    shares: np.ndarray  # and the prior's share in the result
    correlations: np.ndarray  # (L, 3): of the cosines 0 and 1, 0 and 2, 1 and 2
    scratch: np.ndarray  # (2, `MOST_COUPLED` U)


def new_posterior(paths: int, unknowns: int) -> Posterior:
    order, sizes = np.zeros((2, paths), np.int64)
    variances, corrections, shares = np.zeros((3, paths, PARAMETERS))
    width = MOST_COUPLED * unknowns
    covariance, scratch = np.zeros((paths * unknowns, width)), np.zeros((2, width))
    by_path = variances, np.zeros(paths), corrections, shares, np.zeros((paths, 3))
    return Posterior(order, sizes, covariance, *by_path, scratch)


@helper
def is_seen(geometry: Geometry, parameter: int) -> bool:
    """An array tells as many direction cosines as it has dimensions."""
    return parameter < geometry.rank or parameter >= INVERSE_RANGE


@helper
def _column(geometry: Geometry, groups: int, parameter: int) -> int:
    if parameter == DELAY:
        return groups
    return groups + 1 + (geometry.rank if parameter == INVERSE_RANGE else parameter)


@helper
def unit_of(geometry: Geometry, paths: Paths, path: int, parameter: int) -> float:
    """The squared change that makes a radian rms; at most the parameter's whole range."""
    if parameter == MAGNITUDE:
        return 1.0
    least = 1 / geometry.max_inverse_range**2 if parameter == INVERSE_RANGE else 1.0
    metric = paths.metrics[path, _column(geometry, paths.amplitudes.shape[1], parameter)]
    return 1 / max(metric, least)


@helper
def _along(
    geometry: Geometry, paths: Paths, path: int, parameter: int, values: np.ndarray, at: int
) -> float:
    """The change of a parameter, for changes of a path's unknowns that start `at` in `values`."""
    groups = paths.amplitudes.shape[1]
    if parameter != MAGNITUDE:
        return values[at + groups + _column(geometry, groups, parameter)]
    change, size = 0.0, 1e-300
    for group in range(groups):
        amplitude = paths.amplitudes[path, group]
        change += amplitude.real * values[at + 2 * group]
        change += amplitude.imag * values[at + 2 * group + 1]
        size += amplitude.real**2 + amplitude.imag**2
    return change / size


@helper
def _couple(
    nodes: Nodes, workspace: Workspace, paths: Paths, live: np.ndarray, posterior: Posterior
) -> None:
    """Write `order` and `sizes`, by a breadth-first search."""
    order, first = posterior.order, 0
    for index in range(len(live)):
        order[index] = index
        coherence(nodes, workspace, paths, live[index], live[index])
    while first < len(live):
        at, end = first, first + 1
        while at < end:
            for other in range(end, len(live)):
                pair = live[order[at]], live[order[other]]
                if coherence(nodes, workspace, paths, *pair) > _LINKED:
                    order[end], order[other] = order[other], order[end]
                    end += 1
            at += 1
        for at in range(first, end):
            posterior.sizes[at] = end - first if end - first <= MOST_COUPLED else -1
        first = end


@helper
def _information(
    geometry: Geometry,
    paths: Paths,
    live: np.ndarray,
    members: np.ndarray,
    noise: float,
    out: np.ndarray,
) -> None:
    """Write a set's Fisher information, with the weak prior that `find_step` has."""
    groups = paths.amplitudes.shape[1]
    size = groups + paths.columns.shape[1]
    for i in range(len(members)):
        path, at = live[members[i]], i * size
        for j in range(len(members)):
            other = live[members[j]]
            gram, factor = paths.gram[path, other], 2 / noise * (paths.coherence[path, other] > 0)
            for a in range(size):
                for b in range(size):
                    out[at + a, j * size + b] = factor * entry(gram, groups, a, b) if factor else 0
        for a in range(at, at + size):
            out[a, a] = out[a, a] * (1 + LEAST_DAMPING) + 1e-9
        for parameter in range(MAGNITUDE):
            if is_seen(geometry, parameter):
                a = at + groups + _column(geometry, groups, parameter)
                out[a, a] += 1 / unit_of(geometry, paths, path, parameter)
        if geometry.rank == 3:
            first, position = at + 2 * groups + 1, paths.positions[path]
            penalty = _ON_SPHERE * out[first, first]
            for a in range(3):
                for b in range(3):
                    out[first + a, first + b] += penalty * position[a] * position[b]


@helper
def _project(
    geometry: Geometry,
    paths: Paths,
    path: int,
    parameter: int,
    matrix: np.ndarray,
    at: int,
    out: np.ndarray,
) -> float:
    """Write a parameter's covariance with each unknown of its set; return its variance."""
    for a in range(len(matrix)):
        out[a] = _along(geometry, paths, path, parameter, matrix[a], at)
    return max(_along(geometry, paths, path, parameter, out, at), 1e-300)


@helper
def _relative_error(paths: Paths, path: int, covariance: np.ndarray, at: int) -> float:
    """Of a path whose unknowns start `at`: its amplitudes' variance, and that of its phases."""
    groups = paths.amplitudes.shape[1]
    result, power = 0.0, 1e-300
    for a in range(2 * groups):
        result += covariance[at + a, at + a]
        power += abs(paths.amplitudes[path, a // 2]) ** 2 / 2
    result /= power
    for column in range(groups, paths.columns.shape[1]):
        a = at + groups + column
        result += covariance[a, a] * paths.metrics[path, column]
    return result


@brief_kernel
def measure(fit: PathState, live: np.ndarray, noise: float, posterior: Posterior) -> None:
    """Write the sets, their covariances, and each path's variances, error and correlations."""
    geometry, paths = fit.geometry, fit.paths
    posterior.shares[: len(live)] = 0.0
    _couple(fit.nodes, fit.workspace, paths, live, posterior)
    size, first = paths.amplitudes.shape[1] + paths.columns.shape[1], 0
    while first < len(live):
        members = posterior.order[first : first + abs(posterior.sizes[first])]
        matrix = posterior.covariance[first * size : (first + len(members)) * size]
        _information(geometry, paths, live, members, noise, matrix)
        is_solved = invert(matrix, len(matrix))
        factor = 1.0 if posterior.sizes[first] > 0 else _CROWDED
        for i in range(len(members)):
            path, variances = live[members[i]], posterior.variances[members[i]]
            for parameter in range(PARAMETERS):
                if not is_seen(geometry, parameter):
                    continue
                known = parameter, matrix, i * size, posterior.scratch[0]
                variances[parameter] = (
                    factor * _project(geometry, paths, path, *known)
                    if is_solved
                    else unit_of(geometry, paths, path, parameter)
                )
            error = factor * _relative_error(paths, path, matrix, i * size)
            posterior.relative_errors[members[i]] = error if is_solved else 1.0
            at = i * size + 2 * paths.amplitudes.shape[1] + 1
            for a in range(geometry.rank):
                for b in range(a):
                    scale = factor / math.sqrt(variances[a] * variances[b])
                    correlation = scale * matrix[at + a, at + b] if is_solved else 0.0
                    posterior.correlations[members[i], a + b - 1] = correlation
        if not is_solved:
            posterior.sizes[first : first + len(members)] = -1
        first += len(members)


@helper
def _find_change(
    geometry: Geometry,
    paths: Paths,
    live: np.ndarray,
    members: np.ndarray,
    matrix: np.ndarray,
    posterior: Posterior,
) -> bool:
    """Write the change of a set's unknowns to `scratch[1]`, one parameter's prior at a time.

    It returns whether the change is small enough to take.
    """
    gain, change, size = posterior.scratch[0], posterior.scratch[1], len(matrix) // len(members)
    for a in range(len(matrix)):
        change[a] = 0.0
    for i in range(len(members)):
        index, path = members[i], live[members[i]]
        for parameter in range(PARAMETERS):
            share = posterior.shares[index, parameter]
            if share < 1e-3:
                continue
            variance = _project(geometry, paths, path, parameter, matrix, i * size, gain)
            prior = posterior.variances[index, parameter] * (1 / share - 1)
            innovation = posterior.corrections[index, parameter] / share
            innovation -= _along(geometry, paths, path, parameter, change, i * size)
            for a in range(len(matrix)):
                weight, row = gain[a] / (variance + prior), matrix[a]
                change[a] += weight * innovation
                for b in range(len(matrix)):
                    row[b] -= weight * gain[b]
    for i in range(len(members)):
        path, moved = live[members[i]], 0.0
        for a in range(size):
            for b in range(size):
                weight = entry(paths.gram[path, path], paths.amplitudes.shape[1], a, b)
                moved += change[i * size + a] * weight * change[i * size + b]
        if paths.has_gain[path] or not moved < _MOST_CORRECTION**2 * paths.energies[path]:
            return False
    return True


@helper
def correct(
    geometry: Geometry, nodes: Nodes, paths: Paths, live: np.ndarray, posterior: Posterior
) -> None:
    """Move the rays to their posterior means. The residual stays that of the frame's own fit.

    The `shares` of the paths that it leaves alone become zero.
    """
    groups, first = paths.amplitudes.shape[1], 0
    size = groups + paths.columns.shape[1]
    while first < len(live):
        members = posterior.order[first : first + abs(posterior.sizes[first])]
        matrix = posterior.covariance[first * size : (first + len(members)) * size]
        is_taken = posterior.sizes[first] > 0 and _find_change(
            geometry, paths, live, members, matrix, posterior
        )
        for i in range(len(members)):
            path, change = live[members[i]], posterior.scratch[1, i * size :]
            if not is_taken:
                posterior.shares[members[i]] = 0.0
                continue
            for axis in range(DELAY):
                if is_seen(geometry, axis):
                    paths.positions[path, axis] += _along(geometry, paths, path, axis, change, 0)
            confine(geometry, paths.positions[path])
            delay_by(nodes, paths, path, change[2 * groups])
            for group in range(groups):
                paths.amplitudes[path, group] += complex(change[2 * group], change[2 * group + 1])
        first += len(members)
