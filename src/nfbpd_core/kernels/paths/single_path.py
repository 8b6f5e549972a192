"""Newton refinement of a single candidate, before it is worth computing its Jacobian.

This works at the antennas, as if the combiner saw them all alike, so a step costs no matrix
product. It only gives a start: the joint steps that follow use the real combiner.
"""

import math

import numpy as np

from ..linalg.cholesky import solve
from ..linalg.products import apply_matrix
from ..runtime.jit import helper
from ..runtime.lanes import conj, phasor, store_interleaved, total
from ..runtime.processor import WIDE
from ..runtime.wide import load_interleaved, load_real, splat
from .doppler import apply_doppler
from .gauss_newton import TRUST_RADIUS
from .signature import delay_by
from .state import Geometry, Nodes, Paths, PathState, SensingTables, Step, Workspace
from .steering import confine, set_derivatives, set_position

_SHIFTS = 8  # delays tried within half a tap on either side
_WEAK_RATIO = 6.0  # times what is needed; below this, noise can move a scan's peak by a cell or two
_HALF_BEAM_RAD = 0.9  # radians rms: half a beam
_NEWTON_STEPS = 5
_CONVERGED_RAD = 0.02  # radians rms, which is about what the combiner's unevenness costs here


@helper
def _phasor_at(nodes: Nodes, k: int, taps: float) -> complex:
    angle = 2 * math.pi * nodes.fractions[k] * taps
    return complex(math.cos(angle), math.sin(angle))


@helper
def _best_shift(nodes: Nodes, matches: np.ndarray) -> float:
    """The delay within half a tap at which matches at the nodes add up best."""
    best, most, before, after, last = 0, 0.0, 0.0, 0.0, 0.0
    for index in range(-_SHIFTS, _SHIFTS + 1 if nodes.spread > 0 else -_SHIFTS):
        level = 0j
        for k in range(len(matches)):
            level += matches[k] * _phasor_at(nodes, k, index / (2 * _SHIFTS))
        size = level.real**2 + level.imag**2
        if size > most:
            best, most, before, after = index, size, last, size
        elif index == best + 1:
            after = size
        last = size
    between = (after - before) / max(2 * (2 * most - before - after), 1e-300)
    return (best + between * (abs(best) < _SHIFTS)) / (2 * _SHIFTS)


@helper
def _match_antennas(
    nodes: Nodes, tables: SensingTables, workspace: Workspace, paths: Paths, path: int
) -> None:
    """Write to `workspace.levels` what each antenna holds along the path, at its best delay."""
    for k in range(len(nodes.fractions)):
        x, whole = nodes.fractions[k], splat(0j)
        for n in range(0, workspace.levels.shape[0], WIDE):
            back = phasor(
                load_real(workspace.phases, (1, n)) * x + load_real(workspace.phases, (0, n))
            )
            back *= conj(load_interleaved(tables.gains, n))
            if paths.has_taper[path]:
                back *= conj(load_interleaved(paths.tapers, (path, n)))
            value = load_interleaved(workspace.antennas, (k, n)) * back
            store_interleaved(workspace.antennas, (k, n), value)
            whole += value
        workspace.node_weights[k] = total(whole)
    # Groups have phases of their own, so their sum says nothing of delay.
    shift = _best_shift(nodes, workspace.node_weights) if paths.amplitudes.shape[1] == 1 else 0.0
    delay_by(nodes, paths, path, shift)
    for n in range(len(workspace.levels)):
        workspace.levels[n] = 0
    for k in range(len(nodes.fractions)):
        phase = np.complex64(_phasor_at(nodes, k, shift))
        for n in range(0, workspace.levels.shape[0], WIDE):
            value = load_interleaved(workspace.antennas, (k, n)) * phase
            store_interleaved(workspace.levels, n, load_interleaved(workspace.levels, n) + value)
        residual = workspace.nodes[1, k]
        for row in range(len(residual)):
            residual[row] *= phase


@helper
def _sum_groups(geometry: Geometry, workspace: Workspace, sums: np.ndarray) -> float:
    for group in range(len(sums)):
        sums[group] = 0j
    for n in range(len(geometry.groups)):
        sums[geometry.groups[n]] += workspace.levels[n]
    power = 0.0
    for group in range(len(sums)):
        power += sums[group].real ** 2 + sums[group].imag ** 2
    return power


@helper
def _steer(
    geometry: Geometry, tables: SensingTables, workspace: Workspace, position: np.ndarray
) -> None:
    """Steer `workspace.levels` from the last position that was set to this one."""
    confine(geometry, position)
    for n in range(0, workspace.levels.shape[0], WIDE):
        value = load_interleaved(workspace.levels, n) * phasor(
            load_real(workspace.phases, (0, n)) * -1.0
        )
        store_interleaved(workspace.levels, n, value)
    set_position(geometry, tables, workspace, position)
    for n in range(0, workspace.levels.shape[0], WIDE):
        value = load_interleaved(workspace.levels, n) * phasor(load_real(workspace.phases, (0, n)))
        store_interleaved(workspace.levels, n, value)


@helper
def _best_cell(
    geometry: Geometry, workspace: Workspace, metrics: np.ndarray, position: np.ndarray
) -> None:
    """Move the position to the best of 5 x 3 x 3 cells round it. Groups have no such help."""
    last = geometry.rank
    along, up = (
        _HALF_BEAM_RAD / math.sqrt(metrics[0] + 1),
        _HALF_BEAM_RAD / math.sqrt(metrics[1] + 1) * (last > 1),
    )
    closer = _HALF_BEAM_RAD / math.sqrt(metrics[last] + (10 / geometry.max_inverse_range) ** 2)
    best, most = (0.0, 0.0, 0.0), 0.0
    for cell in range(0 if workspace.means.shape[1] > 1 else 45 if last > 1 else 15):
        a, c, b = (cell % 5 - 2) * along, (cell // 5 % 3 - 1) * closer, (cell // 15 - 1) * up
        c, beam = max(c, -position[3]), splat(0j)
        for n in range(0, workspace.levels.shape[0], WIDE):
            radians = (
                load_real(workspace.derivatives, (0, 0, n)) * a
                + load_real(workspace.derivatives, (1, 0, n)) * b
            )
            radians += load_real(workspace.derivatives, (last, 0, n)) * c
            beam += load_interleaved(workspace.levels, n) * phasor(radians * (0.5 / math.pi))
        if abs(total(beam)) > most:
            best, most = (a, b, c), abs(total(beam))
    position[0], position[1], position[3] = (
        position[0] + best[0],
        position[1] + best[1],
        position[3] + best[2],
    )


@helper
def _newton(
    geometry: Geometry,
    tables: SensingTables,
    workspace: Workspace,
    sums: np.ndarray,
    step: Step,
    power: float,
) -> float:
    """Write a step for the position to `step.flat_change`; return its rms phase."""
    size, derivatives, change = geometry.rank + 1, workspace.derivatives, step.flat_change
    for a in range(size):
        change[a], step.firsts[a] = 0.0, 0
        for n in range(len(geometry.groups)):
            change[a] -= (
                derivatives[a, 0, n]
                * (workspace.levels[n] * sums[geometry.groups[n]].conjugate()).imag
            )
        change[a] /= power
        step.gradient[0, a] = change[a]
        for b in range(a + 1):
            entry = 0.0
            for n in range(len(geometry.groups)):
                entry += tables.shares[n] * derivatives[a, 0, n] * derivatives[b, 0, n]
            step.hessian[a, b] = entry
        # What changes the phase by under 0.1 rad over its whole range stays about where it is.
        step.hessian[a, a] += 0.01 if a < geometry.rank else 0.01 / geometry.max_inverse_range**2
        step.hessian[a, a] *= 1.001
    phase = 0.0
    if solve(step.hessian, step.firsts, size, change):
        for a in range(size):
            phase += change[a] * step.gradient[0, a]
    return math.sqrt(max(phase, 0.0))


@helper
def refine_single(
    fit: PathState, tables: SensingTables, path: int, needed: float, try_neighbours: bool
) -> bool:
    """Move a path's position and delay to the peak of the compressed residual in
    `workspace.nodes[1]`.

    That is kept in step with the delay. It writes each group's match to the path's amplitudes, and
    returns False at once if their power is under `needed`. With `try_neighbours`, a weak one first
    tries the neighbouring cells.
    """
    geometry, nodes, workspace = fit.geometry, fit.nodes, fit.workspace
    paths, step = fit.paths, fit.step
    position, sums, before = paths.positions[path], paths.amplitudes[path], step.before[0]
    apply_doppler(tables, workspace, workspace.nodes[1], -paths.dopplers[path])
    apply_matrix(
        tables.adjoint, workspace.nodes[1], workspace.split, workspace.product, workspace.antennas
    )
    apply_doppler(tables, workspace, workspace.nodes[1], paths.dopplers[path])
    set_position(geometry, tables, workspace, position)
    _match_antennas(nodes, tables, workspace, paths, path)
    power = _sum_groups(geometry, workspace, sums)
    if try_neighbours and power < _WEAK_RATIO * needed:
        set_derivatives(geometry, tables, workspace, position, paths.metrics[path])
        _best_cell(geometry, workspace, paths.metrics[path], position)
        _steer(geometry, tables, workspace, position)
        power = _sum_groups(geometry, workspace, sums)
    if not power > needed:
        return False
    for _ in range(_NEWTON_STEPS):
        set_derivatives(geometry, tables, workspace, position, paths.metrics[path])
        phase = _newton(geometry, tables, workspace, sums, step, power)
        if phase < _CONVERGED_RAD:
            break
        for axis in range(4):
            before[axis] = position[axis]
        for a in range(geometry.rank + 1):
            position[a if a < geometry.rank else 3] += step.flat_change[a] * min(
                TRUST_RADIUS / phase, 1.0
            )
        _steer(geometry, tables, workspace, position)
        last, power = power, _sum_groups(geometry, workspace, sums)
        if power < last:  # a bound has bent the step
            for axis in range(4):
                position[axis] = before[axis]
            break
    return True
