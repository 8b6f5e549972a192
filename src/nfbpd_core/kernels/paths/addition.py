"""Taking up candidates as paths."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.jit import helper, kernel
from ..runtime.rows import dot, scale
from .ambiguities import resolve_ambiguities
from .doppler import DOPPLER_DOF
from .gauss_newton import LEAST_DAMPING, coherence, mark_for_refit
from .refinement import HIGH_COHERENCE
from .signature import (
    compress,
    make_jacobian,
    noise_variance,
    overlap,
    renew_jacobian,
    replace_signature,
    weigh_nodes,
)
from .single_path import refine_single
from .state import Geometry, Nodes, Paths, PathState, SensingTables, Workspace
from .steering import confine

_GRID_LOSS = 0.75  # of what is needed: the best cell may still be 1 dB off
_KEPT_COLUMNS_RAD = 0.25  # rms; such columns waste 6% of what a frame tells of the position
_RECOUNT = 0.05  # of the noise as last measured: what is left below it is measured again


class Candidates(NamedTuple):
    positions: np.ndarray
    delays: np.ndarray
    gains: np.ndarray  # (any, M)
    dof: np.ndarray  # spent on the gain; 0 for a ray
    spreads: np.ndarray
    norms: np.ndarray  # roughly, of one group's signature over the band
    needed: np.ndarray  # the energy that it must explain, in noise variances
    expected: np.ndarray  # and the least power that it must have, in the frame's own units
    is_coarse: np.ndarray  # False for a track whose position and delay are predicted
    dopplers: np.ndarray
    tapers: np.ndarray  # (any, whole lanes); it needs no columns if none has one
    has_taper: np.ndarray
    track_ids: np.ndarray


def new_candidates(count: int, subcarriers: int, antennas: int = 0) -> Candidates:
    """Room for so many new rays, at coarse positions."""
    delays, dof, norms, needed, expected, dopplers = np.zeros((6, count))
    spreads, has_taper = np.zeros((2, count), bool)
    gains, tapers = (np.zeros((count, size), np.complex64) for size in (subcarriers, antennas))
    positions, is_coarse, track_ids = np.zeros((count, 4)), np.ones(count, bool), np.full(count, -1)
    known = positions, delays, gains, dof, spreads, norms, needed, expected, is_coarse
    return Candidates(*known, dopplers, tapers, has_taper, track_ids)


@helper
def _drift_to(geometry: Geometry, paths: Paths, path: int, tracks: Candidates, index: int) -> float:
    """How stale a free row's columns would be for a track: its own from the last frame, or void."""
    is_own = paths.track_ids[path] == tracks.track_ids[index] and not tracks.is_coarse[index]
    is_own &= paths.spreads[path] == tracks.spreads[index] and paths.amplitudes.shape[1] == 1
    is_own &= not (paths.has_taper[path] or tracks.has_taper[index])
    if not is_own or paths.dopplers[path] != tracks.dopplers[index]:
        return 1.0
    square = 0.0
    for column in range(geometry.rank + 1):
        axis = column if column < geometry.rank else 3
        apart = tracks.positions[index, axis] - paths.positions[path, axis]
        square += apart**2 * paths.metrics[path, 2 + column]
    return paths.drift[path] + math.sqrt(square)


@helper
def _load(geometry: Geometry, paths: Paths, path: int, candidates: Candidates, index: int) -> None:
    """Write a candidate to a free row."""
    for axis in range(4):
        paths.positions[path, axis] = candidates.positions[index, axis]
    for m in range(candidates.gains.shape[1]):
        paths.gains[path, m] = candidates.gains[index, m]
    for n in range(candidates.tapers.shape[1] * candidates.has_taper[index]):
        paths.tapers[path, n] = candidates.tapers[index, n]
    paths.delays[path], paths.damping[path] = candidates.delays[index], LEAST_DAMPING
    paths.spreads[path], paths.dopplers[path] = (
        candidates.spreads[index],
        candidates.dopplers[index],
    )
    paths.has_taper[path], paths.track_ids[path] = (
        candidates.has_taper[index],
        candidates.track_ids[index],
    )
    paths.has_gain[path] = candidates.dof[index] > 0 or candidates.has_taper[index]
    paths.remembered[path], paths.deferred[path, -1], paths.drift[path] = 0.0, 0.0, 1.0
    own = paths.amplitudes.shape[1] + 1 + min(geometry.rank, 2) / 2
    paths.dof[path] = own + candidates.dof[index] + DOPPLER_DOF * (paths.dopplers[path] != 0)


@helper
def power_of(nodes: Nodes, paths: Paths, path: int) -> float:
    """At an antenna of each group together, before any taper. It is the same for any combiner."""
    gain, size = paths.gains[path, : len(nodes.has_pilot)], 0.0
    for amplitude in paths.amplitudes[path]:
        size += amplitude.real**2 + amplitude.imag**2
    return size * dot(gain, gain).real / len(gain)


@helper
def _fit_amplitude(nodes: Nodes, workspace: Workspace, paths: Paths, path: int) -> float:
    """After `make_jacobian`, scale the path to `workspace.nodes[1]`; return what it explains."""
    signature, groups = workspace.nodes[0], paths.amplitudes.shape[1]
    weigh_nodes(nodes, workspace, paths.gains[path], paths.gains[path])
    match, norm = (
        dot(signature, workspace.nodes[1]),
        overlap(workspace, signature, signature).real,
    )
    factor = np.complex64(match * (1 / max(norm, 1e-30)))
    for group in range(groups):
        paths.amplitudes[path, group] *= factor
    scale(paths.columns[path, groups:], factor, paths.columns[path, groups:])
    scale(signature, factor, signature)
    scale(paths.signatures[path], 0.0, signature)
    return (match.real**2 + match.imag**2) / max(norm, 1e-30)


@helper
def _is_coherent(nodes: Nodes, workspace: Workspace, paths: Paths, fresh: np.ndarray) -> bool:
    """Whether the last of these is close to another. It may be only that one's envelope."""
    for path in fresh:
        coherence(nodes, workspace, paths, path, path)
    for path in fresh[:-1]:
        if coherence(nodes, workspace, paths, path, fresh[-1]) > HIGH_COHERENCE:
            return True
    return False


@kernel
def add_paths(
    fit: PathState,
    tables: SensingTables,
    count: int,
    floor: float,
    candidates: Candidates,
    new: bool,
    number: int,
) -> int:
    """Add the first `number` candidates that explain enough to the `count` paths in `fit.rows`.

    It returns the new count, and updates the paths and the residual. `new` candidates come from a
    search, so their ambiguities are resolved, and one that is coherent with another new path waits
    for the next search.
    """
    geometry, nodes, workspace, paths = fit.geometry, fit.nodes, fit.workspace, fit.paths
    rows, samples = fit.rows, tables.samples
    noise, first = noise_variance(workspace, paths, rows[:count], samples, floor), count
    counted = noise
    for index in range(number):
        if count == len(rows):
            break
        path, alone = rows[count], rows[count : count + 1]
        drift = 1.0 if new else _drift_to(geometry, paths, path, candidates, index)
        _load(geometry, paths, path, candidates, index)
        needed = candidates.needed[index] * noise
        gain, amplitudes = paths.gains[path], paths.amplitudes[path]
        compress(nodes, workspace, gain, workspace.nodes[1])
        least = _GRID_LOSS * needed * candidates.norms[index]
        if candidates.is_coarse[index]:
            if not refine_single(fit, tables, path, least, new):
                continue
            for group in range(len(amplitudes)):
                amplitudes[group] *= 1 / candidates.norms[index]
        else:
            amplitudes[0] = amplitudes[0] if drift < _KEPT_COLUMNS_RAD else 1
            confine(geometry, paths.positions[path])
        if drift < _KEPT_COLUMNS_RAD:
            paths.drift[path] = drift
            renew_jacobian(fit, tables, path)
        else:
            make_jacobian(fit, tables, path)
        explained = _fit_amplitude(nodes, workspace, paths, path)
        if not explained > needed:
            continue
        if power_of(nodes, paths, path) < candidates.expected[index]:
            continue
        if new and _is_coherent(nodes, workspace, paths, rows[first : count + 1]):
            continue
        replace_signature(nodes, workspace, paths, path)
        paths.expected_reduction[path] = 0.0
        if new:
            resolve_ambiguities(fit, tables, alone, noise, new)
        count += 1
        mark_for_refit(nodes, workspace, paths, rows[:count], path)
        noise -= explained / samples
        if new or noise < _RECOUNT * counted:
            noise = counted = noise_variance(workspace, paths, rows[:count], samples, floor)
    return count
