"""The steering vector of a position and its derivatives: `Array.lengths` and `Array.derivatives`,
compiled.

Lengths lose their mean, so that a move of the position is orthogonal to a change of delay. Phases
at the carrier lose their mean in each group, so that it is orthogonal to a change of amplitude too.
"""

import math
from typing import Any

import numpy as np

from ..linalg.products import apply_split, multiply
from ..runtime.jit import brief_kernel, helper
from ..runtime.lanes import imag, phasor, real, store, store_interleaved, times_j
from ..runtime.processor import WIDE
from ..runtime.tiles import floats
from ..runtime.wide import load_interleaved, load_real
from .state import Geometry, Nodes, Paths, PathState, SensingTables, Workspace

ENDFIRE_APERTURES = 1.4  # times as far as ahead: at endfire a nearer source would be in the array
# Within 10 degrees of endfire, where cos^2 is below this, curvature says little of inverse range.
GRAZING = 0.03
# Not Python's integers: Numba would compile a helper anew for each of those.
ALL_GROUPS: Any = np.int64(-1)
NO_PATH: Any = np.int64(-1)
NO_DERIVATIVES: Any = np.int64(0)
# Of the distance to the centroid; no antenna is taken to be nearer a source.
_MIN_RANGE_RATIO = 0.05


@helper
def inverse_range_limit(geometry: Geometry, position: np.ndarray) -> float:
    return geometry.max_inverse_range / max(
        ENDFIRE_APERTURES * (position[0] ** 2 + position[1] ** 2), 1.0
    )


@helper
def confine(geometry: Geometry, position: np.ndarray) -> None:
    """`Array.confined`, in place."""
    size = math.sqrt(position[0] ** 2 + position[1] ** 2 + position[2] ** 2)
    for axis in range(3):
        position[axis] /= max(size, 1e-9 if geometry.rank == 3 else 1.0)
    position[3] = min(max(position[3], 0.0), inverse_range_limit(geometry, position))


@helper
def length_differences(coordinates: np.ndarray, position: np.ndarray, lengths: np.ndarray) -> None:
    """Write r_n - r to `lengths`."""
    u, v, w, inverse_range = position[0], position[1], position[2], position[3]
    first, second, third = coordinates[0], coordinates[1], coordinates[2]
    for n in range(len(lengths)):
        a, b, c = first[n], second[n], third[n]
        rise = inverse_range * (a * a + b * b + c * c) - 2 * (a * u + b * v + c * w)
        lengths[n] = rise / (1 + math.sqrt(max(1 + inverse_range * rise, 0.0)))


@helper
def _centred(
    geometry: Geometry, shares: np.ndarray, values: np.ndarray, means: np.ndarray, out: np.ndarray
) -> float:
    """Write lengths as cycles at the carrier and as taps, less their means; return the mean."""
    mean, groups, cycles, taps = 0.0, geometry.groups, out[0], out[1]
    for n in range(len(values)):
        mean += shares[n] * values[n]
    for n in range(len(values)):
        taps[n] = (values[n] - mean) * geometry.taps_per_metre
        cycles[n] = (values[n] - mean) * geometry.per_metre
    if means.shape[1] > 1:
        for group in range(means.shape[1]):
            means[0, group], means[1, group] = 0.0, 1e-30
        for n in range(len(values)):
            means[0, groups[n]] += shares[n] * values[n]
            means[1, groups[n]] += shares[n]
        for n in range(len(values)):
            cycles[n] = (values[n] - means[0, groups[n]] / means[1, groups[n]]) * geometry.per_metre
    return mean


@helper
def set_position(
    geometry: Geometry, tables: SensingTables, workspace: Workspace, position: np.ndarray
) -> float:
    """Write `workspace.phases` and the first row of `workspace.lengths`; return the mean length."""
    length_differences(geometry.coordinates, position, workspace.lengths[0])
    # Whole cycles go in double precision, before float32 sees the phase.
    exact = workspace.lengths[1:3]
    mean = _centred(geometry, tables.shares, workspace.lengths[0], workspace.means, exact)
    for n in range(exact.shape[1]):
        workspace.phases[0, n], workspace.phases[1, n] = (
            exact[0, n] - np.rint(exact[0, n]),
            exact[1, n],
        )
    return mean


@helper
def set_derivatives(
    geometry: Geometry,
    tables: SensingTables,
    workspace: Workspace,
    position: np.ndarray,
    metrics: np.ndarray,
) -> None:
    """After `set_position`, write `workspace.derivatives`, and each one's squared rms phase to
    `metrics`.
    """
    lengths, derivative, exact = workspace.lengths[0], workspace.lengths[3], workspace.lengths[1:3]
    p = geometry.coordinates
    for axis in range(geometry.rank + 1):
        if axis < geometry.rank:
            for n in range(len(lengths)):
                derivative[n] = -p[axis, n]
        else:
            for n in range(len(lengths)):
                square = p[0, n] * p[0, n] + p[1, n] * p[1, n] + p[2, n] * p[2, n]
                derivative[n] = (square - lengths[n] * lengths[n]) / 2
        for n in range(len(lengths)):
            derivative[n] /= max(1 + position[3] * lengths[n], 1e-6)
        _centred(geometry, tables.shares, derivative, workspace.means, exact)
        variance, out = 0.0, workspace.derivatives[axis]
        for n in range(len(lengths)):
            out[0, n], out[1, n] = 2 * math.pi * exact[0, n], 2 * math.pi * exact[1, n]
            variance += tables.shares[n] * exact[0, n] * exact[0, n]
        metrics[axis] = 4 * math.pi * math.pi * variance


@helper
def set_levels(
    geometry: Geometry,
    workspace: Workspace,
    amplitudes: np.ndarray,
    only: int,
    spreading: float,
) -> None:
    """Write `workspace.levels`: each antenna's amplitude, or 1 in the group `only`.

    `spreading` is the inverse range of a source whose amplitude falls as 1 / distance, or else 0.
    """
    levels = workspace.levels
    for n in range(len(geometry.groups)):
        group, ratio = geometry.groups[n], 1 + spreading * workspace.lengths[0, n]
        falls = 1 / max(ratio, _MIN_RANGE_RATIO)
        levels[n] = (amplitudes[group] if only < 0 else (1 + 0j) * (group == only)) * falls


@helper
def apply_taper(paths: Paths, path: int, values: np.ndarray) -> None:
    """Multiply a value for each antenna by a path's taper. `NO_PATH` has none."""
    if path >= 0 and paths.has_taper[path]:
        for n in range(len(values)):
            values[n] *= paths.tapers[path, n]


@helper
def _sense_part(
    nodes: Nodes,
    tables: SensingTables,
    workspace: Workspace,
    level: int,
    axis: int,
    out: np.ndarray,
) -> None:
    """The steering vector, or with an `axis` from 0 its derivative along that."""
    kind = int(axis >= 0)
    count, fractions = nodes.short_counts[kind, level], nodes.short_fractions[kind, level]
    for n in range(0, workspace.levels.shape[0], WIDE):
        cycles, taps = load_real(workspace.phases, (0, n)), load_real(workspace.phases, (1, n))
        amplitude = load_interleaved(workspace.levels, n) * load_interleaved(tables.gains, n)
        for k in range(count):
            wave = phasor(taps * -fractions[k] - cycles) * amplitude
            if kind:
                rate = load_real(workspace.derivatives, (axis, 1, n)) * -fractions[k]
                wave = times_j(wave) * (rate - load_real(workspace.derivatives, (axis, 0, n)))
            store(workspace.split, (2 * k, n), real(wave))
            store(workspace.split, (2 * k + 1, n), imag(wave))
    size, rows = out.shape
    apply_split(
        tables.forward,
        workspace.split,
        count,
        workspace.product,
        out if count == size else workspace.spare,
    )
    if count < size:
        operands = floats(nodes.short_maps[kind, level]), floats(workspace.spare), floats(out)
        multiply(*operands, size, count, 2 * rows, size)


@helper
def sense(
    nodes: Nodes, tables: SensingTables, workspace: Workspace, derivatives: int, out: np.ndarray
) -> None:
    """Write the whitened steering vector at the nodes to out[0], and `derivatives` derivatives
    after it.

    The steering vector is that of `workspace.phases` and `workspace.levels`. It overwrites
    `workspace.split`.
    """
    reach = 0.0
    for n in range(workspace.phases.shape[1]):
        reach = max(reach, abs(workspace.phases[1, n]))
    level = int(min(nodes.short_counts.shape[1] - 1, reach / (nodes.taps_per_level + 1e-30)))
    for part in range(derivatives + 1):
        _sense_part(nodes, tables, workspace, level, part - 1, out[part])


@helper
def steering_vector(
    fit: PathState,
    tables: SensingTables,
    position: np.ndarray,
    amplitudes: np.ndarray,
    spreading: float,
    weights: np.ndarray,
    taps: np.ndarray,
) -> float:
    """Write a position's steering vector at the carrier and its delays; return its mean extra
    length.
    """
    geometry, workspace = fit.geometry, fit.workspace
    mean = set_position(geometry, tables, workspace, position)
    set_levels(geometry, workspace, amplitudes, ALL_GROUPS, spreading)
    for n in range(0, len(weights), WIDE):
        wave = phasor(load_real(workspace.phases, (0, n)) * -1.0) * load_interleaved(
            workspace.levels, n
        )
        store_interleaved(weights, n, wave)
        store(taps, n, load_real(workspace.phases, (1, n)))
    return mean


@brief_kernel
def steering_vectors(
    fit: PathState,
    tables: SensingTables,
    positions: np.ndarray,
    amplitudes: np.ndarray,
    spreading: np.ndarray,
    weights: np.ndarray,
    taps: np.ndarray,
) -> None:
    """`steering_vector` for each position, with no taper, into (L, whole lanes)."""
    for i in range(len(positions)):
        shape = positions[i], amplitudes[i], spreading[i]
        steering_vector(fit, tables, *shape, weights[i], taps[i])
