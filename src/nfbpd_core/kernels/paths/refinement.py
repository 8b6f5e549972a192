"""Fitting paths to the residual, until no step is worth its cost. Energies are in `noise`."""

import math

import numpy as np

from ..linalg.products import energy
from ..runtime.jit import brief_kernel, helper, kernel
from ..runtime.rows import mix
from .doppler import DOPPLER_DOF, find_doppler_step, take_doppler_step
from .gauss_newton import LEAST_DAMPING, coherence, find_gradient, find_step
from .signature import INCOHERENT, delay_by, make_jacobian, make_signature, replace_signature
from .state import Geometry, Nodes, Paths, PathState, SensingTables, Step, Workspace
from .steering import confine

# In noise variances. The noise itself costs every path at least 2.5, so these cost it 0.1 dB.
MIN_REDUCTION = 0.2
_MIN_PATH_REDUCTION = 0.05
_PAIR_COST, _BAND_COST = 0.25, 3e-4
_TYPICAL_PATHS = 6  # paths, for which that holds; more of them have more noise
_STALE_RAD = 0.1  # radians rms; older columns would waste over 1% of what the data tell
HIGH_COHERENCE = 0.1  # paths that are more coherent always step together
_HESSIAN_ERROR = 1e-3  # squared; the nodes' sums stand for the band's only so well


@helper
def _select(
    nodes: Nodes, workspace: Workspace, paths: Paths, live: np.ndarray, step: Step, noise: float
) -> int:
    """List by delay the paths with something to gain, and those close to them; return how many."""
    count = 0
    for path in live:
        coherence(nodes, workspace, paths, path, path)
    for path in live:
        wanted = paths.expected_reduction[path] > MIN_REDUCTION * noise
        for other in live:
            if not wanted and paths.expected_reduction[other] > MIN_REDUCTION * noise:
                wanted = coherence(nodes, workspace, paths, path, other) > HIGH_COHERENCE
        if wanted:
            at = count
            while at and paths.delays[step.members[at - 1]] > paths.delays[path]:
                step.members[at] = step.members[at - 1]
                at -= 1
            step.members[at] = path
            count += 1
    for i in range(count):
        for j in range(i):
            coherence(nodes, workspace, paths, step.members[i], step.members[j])
    return count


@helper
def _extrapolate(workspace: Workspace, paths: Paths, step: Step, i: int) -> None:
    """Write member i's new signature to `workspace.nodes[0]`, from its columns."""
    path, change, groups = step.members[i], step.change[i], paths.amplitudes.shape[1]
    columns, out = paths.columns[path], workspace.nodes[0]
    for column in range(len(columns)):
        if column < groups:
            factor = np.complex64(complex(change[2 * column], change[2 * column + 1]))
        else:
            axis = 3 if column == len(columns) - 1 else column - groups - 1
            factor = np.complex64(paths.positions[path, axis] - step.before[i, axis])
        if column != groups:  # the delay is in the gain
            mix(out, 1.0, out if column else paths.signatures[path], factor, columns[column])


@helper
def _move(fit: PathState, tables: SensingTables, i: int, share: float, noise: float) -> None:
    """Go `share` of member i's step further."""
    geometry, nodes, workspace = fit.geometry, fit.nodes, fit.workspace
    paths, step = fit.paths, fit.step
    path, change, groups = step.members[i], step.change[i], paths.amplitudes.shape[1]
    position, amplitudes = paths.positions[path], paths.amplitudes[path]
    for axis in range(4):
        position[axis] = step.before[i, axis]
    _step_parameters(geometry, paths, path, change, share, 1.0 if share > 0 else 0.0)
    take_doppler_step(paths, path, step.dopplers[i], share)
    paths.drift[path] += math.sqrt(step.moved[i, 0] / max(paths.energies[path], 1e-300))
    square = paths.drift[path] ** 2
    is_stale = paths.drift[path] > _STALE_RAD or share < 0
    is_small = (
        square * (square + _HESSIAN_ERROR) * paths.energies[path] < _MIN_PATH_REDUCTION * noise
    )
    is_small &= step.dopplers[i, 0] == 0
    if is_small and not is_stale:
        _extrapolate(workspace, paths, step, i)
    delay_by(nodes, paths, path, share * change[2 * groups])
    if is_stale:
        make_jacobian(fit, tables, path)
    elif not is_small:
        shape = paths.spreads[path], paths.dopplers[path]
        make_signature(fit, tables, position, amplitudes, *shape, path)
    replace_signature(nodes, workspace, paths, path)


@helper
def _predict_reductions(
    paths: Paths, live: np.ndarray, step: Step, count: int, reduction: float
) -> None:
    """Before a step, note what each path will have left to gain after it."""
    for i in range(count):
        paths.expected_reduction[step.members[i]] = 0.0
    for i in range(count):
        path, moved = step.members[i], min(step.moved[i, 0], reduction)
        left = step.moved[i, 0] / max(paths.energies[path], 1e-300) + paths.drift[path] ** 2
        paths.expected_reduction[path] += moved * min(
            left + paths.damping[path] + _HESSIAN_ERROR, 1.0
        )
        for other in live:
            if other != path:
                both = paths.coherence[path, other]
                paths.expected_reduction[other] += moved * (both if both > 0 else INCOHERENT)
                if both > HIGH_COHERENCE:  # their difference counts, so they need fresh columns
                    paths.drift[path] = max(paths.drift[path], _STALE_RAD * both)


@helper
def _defer(paths: Paths, live: np.ndarray, step: Step, count: int, most: float) -> int:
    """Note the steps that can wait, and strike them; return how many are left."""
    left = count
    for i in range(count):
        path = step.members[i]
        can_wait = step.moved[i, 0] < most and step.dopplers[i, 0] == 0
        for other in live:
            can_wait &= other == path or paths.coherence[path, other] < HIGH_COHERENCE
        if can_wait:
            for a in range(step.change.shape[1]):
                paths.deferred[path, a] = step.change[i, a]
            paths.deferred[path, -1], paths.expected_reduction[path] = step.moved[i, 0], 0.0
            step.moved[i, 0], left = 0.0, left - 1
    return left


@helper
def _step_parameters(
    geometry: Geometry, paths: Paths, path: int, change: np.ndarray, share: float, along: float
) -> None:
    """`share` is the amplitudes', and `along` the position's."""
    groups, position = paths.amplitudes.shape[1], paths.positions[path]
    for group in range(groups):
        paths.amplitudes[path, group] += share * complex(change[2 * group], change[2 * group + 1])
    for axis in range(geometry.rank):
        position[axis] += along * change[2 * groups + 1 + axis]
    position[3] += along * change[2 * groups + 1 + geometry.rank]
    confine(geometry, position)


@helper
def take_deferred(geometry: Geometry, nodes: Nodes, paths: Paths, live: np.ndarray) -> None:
    """At a frame's end. Only the parameters move; the residual keeps what these steps explain."""
    for path in live:
        if paths.deferred[path, -1] > 0:
            paths.drift[path] += math.sqrt(paths.deferred[path, -1] / paths.energies[path])
            _step_parameters(geometry, paths, path, paths.deferred[path], 1.0, 1.0)
            delay_by(nodes, paths, path, paths.deferred[path, 2 * paths.amplitudes.shape[1]])


@helper
def reopen_deferred(paths: Paths, live: np.ndarray) -> None:
    """Leave those steps to the next `refine`."""
    for path in live:
        paths.expected_reduction[path] += paths.deferred[path, -1]


@helper
def _cost(paths: Paths, step: Step, count: int) -> float:
    """Of a step of these members. Each coherent pair adds inner products, and widens the solve."""
    result = 0.0
    for i in range(count):
        pairs = band = 0
        for j in range(i):
            if paths.coherence[step.members[i], step.members[j]] > 0:
                pairs, band = pairs + 1, max(band, i - j)
        result += 1 + _PAIR_COST * pairs + _BAND_COST * band**2
    return result


@helper
def _objective(workspace: Workspace, paths: Paths, live: np.ndarray, ridge: float) -> float:
    result = energy(workspace.residual)
    for path in live:
        result += ridge * paths.energies[path]
    return result


@brief_kernel
def fill_gram(nodes: Nodes, workspace: Workspace, paths: Paths, live: np.ndarray) -> None:
    """Bring `paths.gram` and `paths.coherence` up to date for all pairs of live paths."""
    for path in live:
        coherence(nodes, workspace, paths, path, path)
    for path in live:
        for other in live:
            coherence(nodes, workspace, paths, path, other)


@brief_kernel
def all_significant(
    nodes: Nodes, workspace: Workspace, paths: Paths, live: np.ndarray, base: float, noise: float
) -> bool:
    """Whether each path surely explains `base` plus its `dof`, whatever the others take."""
    for path in live:
        coherence(nodes, workspace, paths, path, path)
    for i in range(len(live)):
        shared = 0.0
        for other in live:
            if other != live[i]:
                shared += math.sqrt(coherence(nodes, workspace, paths, live[i], other))
        dof = paths.dof[live[i]] - DOPPLER_DOF * (paths.dopplers[live[i]] != 0)
        if paths.energies[live[i]] * (1 - shared) < (base + dof) * noise:
            return False
    return True


@kernel
def refine(
    fit: PathState,
    tables: SensingTables,
    live: np.ndarray,
    noise: float,
    ridge: float,
    max_steps: int,
    allowance: int,
    deferrable: float,
) -> float:
    """Improve the live paths together; return what that took, in steps of a lone path.

    It updates them and the residual, and starts no step once the `allowance` is used. A lone
    path's step that explains under `deferrable` is only noted, for `take_deferred`.

    It lowers the residual's energy plus `ridge` times the paths' own. Without that, two close
    paths can grow without bound while they cancel.
    """
    nodes, workspace, paths, step = fit.nodes, fit.workspace, fit.paths, fit.step
    taken = 0.0
    for _ in range(max_steps):
        count = _select(nodes, workspace, paths, live, step, noise) if taken < allowance else 0
        if count == 0:
            break
        taken += _cost(paths, step, count)
        # `noise` may be coarse.
        level = min(noise, energy(workspace.residual) / workspace.residual.size)
        for i in range(count):
            paths.deferred[step.members[i], -1] = 0.0
            find_gradient(nodes, workspace, paths, step.members[i], ridge, step.gradient[i])
            find_doppler_step(tables, workspace, paths, step.members[i], level, step.dopplers[i])
        reduction = find_step(fit.geometry, paths, step, count, noise, ridge)
        for i in range(count):
            reduction += step.dopplers[i, 2]
            step.moved[i, 0] += step.dopplers[i, 2]
        if not reduction > MIN_REDUCTION * noise * max(count / _TYPICAL_PATHS, 1.0):
            for i in range(count):
                paths.expected_reduction[step.members[i]] = 0.0
            continue
        if not _defer(paths, live, step, count, deferrable):
            continue
        _predict_reductions(paths, live, step, count, reduction)
        before = _objective(workspace, paths, live, ridge)
        for i in range(count):
            for axis in range(4):
                step.before[i, axis] = paths.positions[step.members[i], axis]
        for share in (1.0, -1.0):  # the second takes back a step that made things worse
            for i in range(count):
                path = step.members[i]
                if step.moved[i, 0] > _MIN_PATH_REDUCTION * noise:
                    _move(fit, tables, i, share, noise)
                    if share < 0:
                        paths.damping[path] = max(32 * paths.damping[path], 0.02)
                        paths.expected_reduction[path] = reduction
                    else:
                        paths.damping[path] = max(paths.damping[path] / 4, LEAST_DAMPING)
            if _objective(workspace, paths, live, ridge) < before * (1 + 1e-6) + noise:
                break
    return taken
