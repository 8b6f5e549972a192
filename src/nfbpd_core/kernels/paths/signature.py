"""One path and the residual: matching it, taking it off, and its overlap with another."""

import math

import numpy as np

from ..linalg.products import energy, multiply
from ..runtime.jit import brief_kernel, helper, kernel
from ..runtime.lanes import conj, phasor, store, store_interleaved, total
from ..runtime.processor import WIDE
from ..runtime.rows import add_mix, dot, mix, scale
from ..runtime.tiles import floats
from ..runtime.wide import load, load_interleaved, load_real, splat
from .doppler import apply_doppler
from .state import FOLDED_ROWS, Nodes, Paths, PathState, SensingTables, Workspace
from .steering import (
    ALL_GROUPS,
    NO_DERIVATIVES,
    apply_taper,
    sense,
    set_derivatives,
    set_levels,
    set_position,
)

INCOHERENT = 1e-3  # the squared overlap assumed of rays that are not looked at


@brief_kernel
def noise_variance(
    workspace: Workspace, paths: Paths, live: np.ndarray, samples: float, floor: float
) -> float:
    """The residual's energy for each of `samples` that the paths have not used up."""
    dof = 0.0
    for path in live:
        dof += paths.dof[path]
    spare = max(samples - dof, 0.1 * samples)
    return max(energy(workspace.residual) / spare, floor)


@helper
def compress(nodes: Nodes, workspace: Workspace, gain: np.ndarray, out: np.ndarray) -> None:
    """Write the residual, matched to a gain, at the nodes."""
    (_, pairs, half), residual = nodes.fold.shape, workspace.residual
    parts, sums, width = workspace.parts, workspace.spare, 2 * residual.shape[1]
    for first in range(0, half, FOLDED_ROWS):
        count = min(FOLDED_ROWS, half - first)
        for row in range(count):
            low, high = nodes.first_pilot + first + row, nodes.last_pilot - first - row
            lower, upper = gain[low].conjugate(), gain[high].conjugate()
            mix(parts[0, row], lower, residual[low], upper, residual[high])
            mix(parts[1, row], lower, residual[low], -upper, residual[high])
        target = workspace.band if first else sums
        for part in range(2):
            table, product = floats(nodes.fold[part, 0, first:]), floats(target[part * pairs :])
            multiply(table, floats(parts[part]), product, pairs, count, width, half)
        if first:
            mix(sums, 1.0, sums, 1.0, target)
    for k in range(pairs):
        mix(out[k], 1.0, sums[k], 1.0, sums[pairs + k])
        mix(out[len(out) - 1 - k], 1.0, sums[k], -1.0, sums[pairs + k])


@helper
def subtract(
    nodes: Nodes, workspace: Workspace, gain: np.ndarray, values: np.ndarray, sign: float
) -> None:
    """Take `sign` times a gain times values at the nodes off the residual."""
    (_, half, pairs), residual = nodes.unfold.shape, workspace.residual
    parts, sums, width = workspace.parts, workspace.spare, 2 * residual.shape[1]
    for k in range(pairs):
        own, mirror = values[k], values[len(values) - 1 - k]
        share = -sign / 2 if 2 * k + 1 == len(values) else -sign
        mix(sums[k], share, own, share, mirror)
        mix(sums[pairs + k], share, own, -share, mirror)
    for first in range(0, half, FOLDED_ROWS):
        count = min(FOLDED_ROWS, half - first)
        for part in range(2):
            table, source = floats(nodes.unfold[part, first:]), floats(sums[part * pairs :])
            multiply(table, source, floats(parts[part]), count, pairs, width, pairs)
        for row in range(count):
            low, high = nodes.first_pilot + first + row, nodes.last_pilot - first - row
            lower, upper = gain[low] * nodes.has_pilot[low], gain[high] * nodes.has_pilot[high]
            add_mix(residual[low], lower, parts[0, row], lower, parts[1, row])
            add_mix(residual[high], upper, parts[0, row], -upper, parts[1, row])


@helper
def weigh_nodes(nodes: Nodes, workspace: Workspace, left: np.ndarray, right: np.ndarray) -> None:
    """Write `workspace.node_weights`, which make a sum over the nodes stand for one
    over the band.
    """
    product = workspace.by_subcarrier
    for m in range(0, len(left), WIDE):
        store(product, m // WIDE, conj(load_interleaved(left, m)) * load_interleaved(right, m))
    for k in range(len(nodes.fractions)):
        weight = splat(0j)
        for m in range(0, len(left), WIDE):
            weight += load(product, m // WIDE) * load_real(nodes.compress, (k, m))
        workspace.node_weights[k] = total(weight)


@helper
def overlap(workspace: Workspace, left: np.ndarray, right: np.ndarray) -> complex:
    """The inner product over the band of two signatures or columns, after `weigh_nodes`."""
    result = 0j
    for k in range(len(left)):
        result += workspace.node_weights[k] * dot(left[k], right[k])
    return result


@helper
def sidelobe(nodes: Nodes, paths: Paths, first: int, second: int) -> float:
    """The most squared overlap that two rays' delays allow: the envelope of a sinc."""
    periods = (paths.delays[first] - paths.delays[second]) / nodes.delay_period
    taps = (periods - np.rint(periods)) * nodes.delay_period
    return 1 / max(4 * nodes.spread * taps**2, 1.0)


@helper
def may_overlap(nodes: Nodes, paths: Paths, first: int, second: int) -> bool:
    return (
        paths.has_gain[first]
        or paths.has_gain[second]
        or sidelobe(nodes, paths, first, second) > nodes.weak
    )


@helper
def delay_by(nodes: Nodes, paths: Paths, path: int, taps: float) -> None:
    """Delay the path's gain, and advance its signature by as much: their product stays."""
    paths.delays[path] += taps
    for m in range(0, paths.gains.shape[1], WIDE):
        ramp = phasor(load_real(nodes.subcarriers, m) * -taps)
        store_interleaved(paths.gains, (path, m), load_interleaved(paths.gains, (path, m)) * ramp)
    for k in range(len(nodes.fractions)):
        angle = 2 * math.pi * nodes.fractions[k] * taps
        values = paths.signatures[path, k]
        scale(values, complex(math.cos(angle), math.sin(angle)), values)


@helper
def make_signature(
    fit: PathState,
    tables: SensingTables,
    position: np.ndarray,
    amplitudes: np.ndarray,
    spreads: bool,
    doppler: float,
    path: int,
) -> None:
    """Write the signature of a position to `workspace.nodes[0]`."""
    geometry, nodes, workspace, paths = fit.geometry, fit.nodes, fit.workspace, fit.paths
    set_position(geometry, tables, workspace, position)
    set_levels(geometry, workspace, amplitudes, ALL_GROUPS, position[3] * spreads)
    apply_taper(paths, path, workspace.levels)
    sense(nodes, tables, workspace, NO_DERIVATIVES, workspace.nodes)
    apply_doppler(tables, workspace, workspace.nodes[0], doppler)


@helper
def make_jacobian(fit: PathState, tables: SensingTables, path: int) -> None:
    """Write the path's columns and metrics, and its signature to `workspace.nodes[0]`."""
    geometry, nodes, workspace, paths = fit.geometry, fit.nodes, fit.workspace, fit.paths
    amplitudes, columns, metrics = paths.amplitudes[path], paths.columns[path], paths.metrics[path]
    groups, spreading = len(amplitudes), paths.positions[path, 3] * paths.spreads[path]
    set_position(geometry, tables, workspace, paths.positions[path])
    set_derivatives(geometry, tables, workspace, paths.positions[path], metrics[groups + 1 :])
    metrics[groups] = nodes.spread
    for group in range(groups if groups > 1 else 0):
        set_levels(geometry, workspace, amplitudes, group, spreading)
        apply_taper(paths, path, workspace.levels)
        sense(nodes, tables, workspace, NO_DERIVATIVES, columns[group:])
    set_levels(geometry, workspace, amplitudes, ALL_GROUPS, spreading)
    apply_taper(paths, path, workspace.levels)
    sense(nodes, tables, workspace, geometry.rank + 1, columns[groups:])
    for column in range(0 if groups > 1 else 1, len(columns)):
        apply_doppler(tables, workspace, columns[column], paths.dopplers[path])
    scale(workspace.nodes[0], 1.0, columns[groups])
    paths.drift[path] = 0.0
    _finish_jacobian(nodes, workspace, paths, path)


@helper
def renew_jacobian(fit: PathState, tables: SensingTables, path: int) -> None:
    """`make_jacobian` for a ray of one group, whose columns of the position may stay."""
    paths = fit.paths
    shape = paths.spreads[path], paths.dopplers[path]
    make_signature(fit, tables, paths.positions[path], paths.amplitudes[path], *shape, path)
    _finish_jacobian(fit.nodes, fit.workspace, paths, path)


@helper
def _finish_jacobian(nodes: Nodes, workspace: Workspace, paths: Paths, path: int) -> None:
    """Write the columns that follow from the signature."""
    amplitudes, columns, signature = paths.amplitudes[path], paths.columns[path], workspace.nodes[0]
    for k in range(len(nodes.fractions)):
        rate = np.complex64(-2j * math.pi * nodes.fractions[k])
        scale(columns[len(amplitudes), k], rate, signature[k])
    if len(amplitudes) == 1:
        size = max(abs(amplitudes[0]) ** 2, 1e-60)
        scale(columns[0], np.complex64(amplitudes[0].conjugate() * (1 / size)), signature)
    for other in range(len(paths.drift)):
        paths.coherence[path, other] = paths.coherence[other, path] = -1.0


@helper
def replace_signature(nodes: Nodes, workspace: Workspace, paths: Paths, path: int) -> None:
    """Make `workspace.nodes[0]` the path's signature, and bring the residual up to date."""
    gain, signature = paths.gains[path], paths.signatures[path]
    mix(signature, 1.0, workspace.nodes[0], -1.0, signature)
    subtract(nodes, workspace, gain, signature, 1.0)
    scale(signature, 1.0, workspace.nodes[0])
    weigh_nodes(nodes, workspace, gain, gain)
    paths.energies[path] = overlap(workspace, signature, signature).real


@kernel
def insert(fit: PathState, tables: SensingTables, path: int) -> None:
    """Compute the Jacobian and signature of a path that is not in the model, and subtract it."""
    nodes, paths = fit.nodes, fit.paths
    for k in range(len(nodes.fractions)):
        for row in range(paths.signatures.shape[2]):
            paths.signatures[path, k, row] = 0
    make_jacobian(fit, tables, path)
    replace_signature(nodes, fit.workspace, paths, path)


@kernel
def take_off(
    nodes: Nodes, workspace: Workspace, paths: Paths, which: np.ndarray, sign: float
) -> None:
    """Take these paths off the residual (sign 1), or give them back to it (sign -1)."""
    for path in which:
        subtract(nodes, workspace, paths.gains[path], paths.signatures[path], sign)


@kernel
def match_band(
    nodes: Nodes,
    workspace: Workspace,
    signature: np.ndarray,
    matched: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Write a signature's match to the residual, and its squared norm, at each subcarrier."""
    count, rows = workspace.residual.shape
    sizes = count, len(signature), 2 * rows, len(signature)
    multiply(floats(nodes.expand), floats(signature), floats(workspace.band), *sizes)
    for m in range(count):
        matched[m] = dot(workspace.band[m], workspace.residual[m])
        norms[m] = dot(workspace.band[m], workspace.band[m]).real


@brief_kernel
def signature_overlaps(
    nodes: Nodes, workspace: Workspace, paths: Paths, live: np.ndarray, out: np.ndarray
) -> None:
    """Write the Gram matrix of the live paths, as they are taken off the residual."""
    for i in range(len(live)):
        for j in range(i + 1):
            first, second, value = live[i], live[j], 0j
            if may_overlap(nodes, paths, first, second) and paths.coherence[first, second] != 0:
                weigh_nodes(nodes, workspace, paths.gains[first], paths.gains[second])
                value = overlap(workspace, paths.signatures[first], paths.signatures[second])
            out[i, j], out[j, i] = value, value.conjugate()
