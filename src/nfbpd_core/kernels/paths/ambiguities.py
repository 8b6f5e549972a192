"""A path's ambiguities: its grating lobes, and whether its amplitude falls as 1 / distance."""

import math

import numpy as np

from ..runtime.jit import helper, kernel
from ..runtime.rows import dot
from .gauss_newton import mark_for_refit
from .signature import (
    compress,
    make_jacobian,
    make_signature,
    overlap,
    replace_signature,
    weigh_nodes,
)
from .state import Geometry, Paths, PathState, SensingTables
from .steering import GRAZING, confine

_MAX_SWITCHES = 12
_DISTINCT = 4.0  # noise variances by which the two amplitude models must differ, to be compared
_DISTINCT_WHEN_NEW = 0.01  # of the energy


@helper
def _alternative(
    geometry: Geometry, paths: Paths, path: int, index: int, least: float, out: np.ndarray
) -> bool:
    """Write the position of a grating lobe, or after the last lobe the path's own for the other
    amplitude model; say whether it is worth testing.
    """
    position = paths.positions[path]
    phases = paths.metrics[path, paths.amplitudes.shape[1] + 1 :]
    if index == len(geometry.lobes):
        variance = 0.0  # of the extra lengths
        for axis in range(3):
            out[axis] = position[axis]
            variance += position[axis] ** 2 * phases[axis] if axis < geometry.rank else 0.0
        variance = (variance + position[3] ** 2 * phases[geometry.rank]) / (
            2 * math.pi * geometry.per_metre
        ) ** 2
        out[3] = position[3]
        return paths.energies[path] * variance * position[3] ** 2 > least
    offset = geometry.lobes[index]
    out[0], out[1] = position[0] + offset[0], position[1] + offset[1]
    square, facing = out[0] ** 2 + out[1] ** 2, max(1 - out[0] ** 2, 0.0)
    out[2] = math.copysign(math.sqrt(max(1 - square, 0.0)), position[2]) * (geometry.rank == 3)
    out[3] = (
        (position[3] * (1 - position[0] ** 2) + 2 * offset[2]) * facing / (facing**2 + GRAZING**2)
    )
    confine(geometry, out)
    return math.sqrt(square) < 1 + 2 / math.sqrt(phases[0] + 1e-9)  # a beam beyond endfire leaks in


@helper
def _switch(fit: PathState, tables: SensingTables, path: int, noise: float, least: float) -> bool:
    """Move a path to its best alternative, if that explains more; say whether it did."""
    geometry, nodes, workspace, paths = fit.geometry, fit.nodes, fit.workspace, fit.paths
    alternative = fit.step.before[0]
    gain, signature, last = paths.gains[path], paths.signatures[path], len(geometry.lobes)
    amplitudes, other, residual = paths.amplitudes[path], workspace.nodes[0], workspace.nodes[1]
    best, most, factor = last + 1, -1.0, 1 + 0j
    for index in range(last + 1):
        if not _alternative(geometry, paths, path, index, least, alternative):
            continue
        if most < 0:
            compress(nodes, workspace, gain, residual)
            weigh_nodes(nodes, workspace, gain, gain)
            own = max(paths.energies[path], 1e-300)
            most = abs(dot(signature, residual) + own) ** 2 / own + noise
        spreads = paths.spreads[path] != (index == last)
        make_signature(fit, tables, alternative, amplitudes, spreads, paths.dopplers[path], path)
        match = dot(other, residual) + overlap(workspace, other, signature)
        norm = max(overlap(workspace, other, other).real, 1e-300)
        if abs(match) ** 2 / norm > most:
            best, most, factor = index, abs(match) ** 2 / norm, match * (1 / norm)
    if best > last:
        return False
    _alternative(geometry, paths, path, best, least, alternative)
    paths.spreads[path] ^= best == last
    for axis in range(4):
        paths.positions[path, axis] = alternative[axis]
    for group in range(len(amplitudes)):
        amplitudes[group] *= factor
    make_jacobian(fit, tables, path)
    replace_signature(nodes, workspace, paths, path)
    return True


@kernel
def resolve_ambiguities(
    fit: PathState, tables: SensingTables, live: np.ndarray, noise: float, is_new: bool
) -> int:
    """Move each live path to better alternatives while there are any; return how many moved.

    Undetected paths bias a new one, so its amplitude model is switched only on a large difference.
    """
    moved = 0
    for path in live:
        least = max(_DISTINCT * noise, _DISTINCT_WHEN_NEW * fit.paths.energies[path] * is_new)
        for switch in range(_MAX_SWITCHES):
            if not _switch(fit, tables, path, noise, least):
                break
            mark_for_refit(fit.nodes, fit.workspace, fit.paths, live, path)
            moved += switch == 0
    return moved
