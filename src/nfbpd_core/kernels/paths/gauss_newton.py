"""One damped Gauss-Newton step for several paths at once.

The Hessian is that of the whitened columns themselves, so it holds for any combiner.
"""

import numpy as np

from ..linalg.cholesky import solve
from ..runtime.jit import helper
from ..runtime.rows import dot
from .signature import (
    INCOHERENT,
    compress,
    may_overlap,
    overlap,
    sidelobe,
    weigh_nodes,
)
from .state import Geometry, Nodes, Paths, Step, Workspace
from .steering import inverse_range_limit

# Radians rms of phase in one step; the linear model errs by a third there.
TRUST_RADIUS = 0.7
LEAST_DAMPING = 1e-5  # of the Hessian's diagonal, which float32 gives to 1e-6
_BOUND_PENALTY = 1e6  # times the diagonal: what holds an unknown at its bound
_RETRIES = 6


@helper
def _column(unknown: int, groups: int) -> tuple[int, complex]:
    """The column behind a real unknown, and its factor."""
    if unknown < 2 * groups:
        return unknown // 2, 1j if unknown % 2 else 1 + 0j
    return unknown - groups, 1 + 0j


@helper
def _may_be_coherent(nodes: Nodes, paths: Paths, first: int, second: int) -> bool:
    """A sum over the band of two rays' product is set by the band's ends."""
    groups, last = paths.amplitudes.shape[1], len(nodes.fractions) - 1
    if paths.has_gain[first] or paths.has_gain[second] or last < 2:
        return True
    least = nodes.weak / sidelobe(nodes, paths, first, second)
    for k in range(0, last + 1, last):
        for a in range(groups, paths.columns.shape[1] - 1):  # the delay and the directions
            left = paths.columns[first, a, k]
            size = dot(left, left).real * least
            for b in range(groups, paths.columns.shape[1] - 1):
                right = paths.columns[second, b, k]
                value = dot(left, right)
                if value.real**2 + value.imag**2 > size * dot(right, right).real:
                    return True
    return False


@helper
def coherence(nodes: Nodes, workspace: Workspace, paths: Paths, first: int, second: int) -> float:
    """How far two paths' columns overlap. It fills `paths.gram`; each path's own come first."""
    if paths.coherence[first, second] >= 0:
        return paths.coherence[first, second]
    if first != second and not may_overlap(nodes, paths, first, second):
        return 0.0
    if first != second and not _may_be_coherent(nodes, paths, first, second):
        paths.coherence[first, second] = paths.coherence[second, first] = 0.0
        return 0.0
    weigh_nodes(nodes, workspace, paths.gains[first], paths.gains[second])
    most, gram = 0.0, paths.gram
    for a in range(gram.shape[2]):
        for b in range(a + 1 if first == second else gram.shape[2]):
            value = overlap(workspace, paths.columns[first, a], paths.columns[second, b])
            gram[first, second, a, b], gram[second, first, b, a] = value, value.conjugate()
            sizes = gram[first, first, a, a].real * gram[second, second, b, b].real
            most = max(most, (value.real**2 + value.imag**2) / max(sizes, 1e-300))
    most = 1.0 if first == second else min(most, 1.0) if most > INCOHERENT else 0.0
    paths.coherence[first, second] = paths.coherence[second, first] = most
    return most


@helper
def mark_for_refit(
    nodes: Nodes, workspace: Workspace, paths: Paths, live: np.ndarray, path: int
) -> None:
    """Note what the live paths may have to gain, now that this one is new."""
    for other in live:
        coherence(nodes, workspace, paths, other, other)
    for other in live:
        both = max(coherence(nodes, workspace, paths, path, other), INCOHERENT)
        paths.expected_reduction[other] += paths.energies[path] * both


@helper
def entry(gram: np.ndarray, groups: int, i: int, j: int) -> float:
    """The real inner product of two unknowns' columns."""
    (a, left), (b, right) = _column(i, groups), _column(j, groups)
    return (left.conjugate() * gram[a, b] * right).real


@helper
def find_gradient(
    nodes: Nodes, workspace: Workspace, paths: Paths, path: int, ridge: float, out: np.ndarray
) -> None:
    compress(nodes, workspace, paths.gains[path], workspace.nodes[1])
    groups = paths.amplitudes.shape[1]
    for column in range(paths.columns.shape[1]):
        value = dot(paths.columns[path, column], workspace.nodes[1])
        if column < groups:
            value -= ridge * paths.gram[path, path, column, column] * paths.amplitudes[path, column]
            out[2 * column], out[2 * column + 1] = value.real, value.imag
        else:
            out[groups + column] = value.real


@helper
def _assemble(
    geometry: Geometry, paths: Paths, step: Step, count: int, noise: float, ridge: float
) -> None:
    """Write the lower triangle of the damped Hessian, and the gradient to `step.change`."""
    size, groups, hessian = step.gradient.shape[1], paths.amplitudes.shape[1], step.hessian
    for i in range(count):
        path, first, at = step.members[i], 0, i * size
        while paths.coherence[path, step.members[first]] <= 0:
            first += 1
        for j in range(first, i + 1):
            gram = paths.gram[path, step.members[j]]
            coherent = paths.coherence[path, step.members[j]] > 0
            for a in range(size):
                for b in range(size):
                    hessian[at + a, j * size + b] = entry(gram, groups, a, b) if coherent else 0
        damping, energy = paths.damping[path], paths.energies[path]
        for a in range(size):
            step.firsts[at + a], step.change[i, a] = first * size, step.gradient[i, a]
            hessian[at + a, at + a] = hessian[at + a, at + a] * (1 + damping + ridge) + 1e-9
            if a >= 2 * groups:
                # A prior of one radian, and of the whole range for what changes no phase at all.
                unit = 1 / geometry.max_inverse_range**2 if a == size - 1 else 1.0
                metric = paths.metrics[path, a - groups] + unit
                hessian[at + a, at + a] += (noise + damping * energy) * metric
        direction, position = at + 2 * groups + 1, paths.positions[path]
        if step.at_bound[i, 0]:
            penalty = _BOUND_PENALTY * hessian[direction, direction]
            for a in range(geometry.rank):
                for b in range(a + 1):
                    hessian[direction + a, direction + b] += penalty * position[a] * position[b]
        if step.at_bound[i, 1]:
            hessian[at + size - 1, at + size - 1] *= _BOUND_PENALTY


@helper
def _check_step(geometry: Geometry, paths: Paths, step: Step, i: int) -> bool:
    """Measure one path's step. If it leaves a bound or the trust region, amend and return False."""
    path, change, groups = step.members[i], step.change[i], paths.amplitudes.shape[1]
    position, moved, phase, size, outward = paths.positions[path], 0.0, 0.0, 0.0, 0.0
    for a in range(len(change)):
        for b in range(len(change)):
            moved += change[a] * entry(paths.gram[path, path], groups, a, b) * change[b]
        if a >= 2 * groups:
            phase += change[a] ** 2 * paths.metrics[path, a - groups]
    step.moved[i, 0], step.moved[i, 1] = moved, phase
    for axis in range(geometry.rank):
        size += position[axis] ** 2
        outward += position[axis] * change[2 * groups + 1 + axis]
    by = change[len(change) - 1]
    leaves = size > 1 - 1e-9 and outward > 0 and not step.at_bound[i, 0]
    at_end = (
        position[3] <= 0
        if by < 0
        else position[3] >= 0.999 * inverse_range_limit(geometry, position)
    )
    if leaves or (at_end and not step.at_bound[i, 1]):
        step.at_bound[i, 0] |= leaves
        step.at_bound[i, 1] |= at_end
        return False
    if phase > TRUST_RADIUS**2:
        paths.damping[path] = max(
            4 * paths.damping[path], min(phase**0.5 / TRUST_RADIUS - 1, 1) / 8, 4e-3
        )
        return False
    return True


@helper
def find_step(
    geometry: Geometry, paths: Paths, step: Step, count: int, noise: float, ridge: float
) -> float:
    """Write `step.change` and `step.moved` from the gradient; return the energy it should gain."""
    size, reduction = step.gradient.shape[1], 0.0
    for i in range(count):
        step.at_bound[i, 0], step.at_bound[i, 1] = geometry.rank == 3, False
    for retry in range(_RETRIES + 1):
        _assemble(geometry, paths, step, count, noise, ridge)
        solved = good = solve(step.hessian, step.firsts, count * size, step.flat_change)
        for i in range(count):
            if solved:
                good &= _check_step(geometry, paths, step, i)
            else:
                paths.damping[step.members[i]] = max(8 * paths.damping[step.members[i]], 1e-3)
        if good:
            break
        if retry == _RETRIES and not solved:
            return 0.0
    for i in range(count):
        share = min(TRUST_RADIUS / max(step.moved[i, 1] ** 0.5, 1e-30), 1.0)
        for a in range(size):
            step.change[i, a] *= share
            reduction += step.change[i, a] * step.gradient[i, a]
    return reduction
