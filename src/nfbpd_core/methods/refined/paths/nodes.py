"""Frequency nodes: the few subcarriers whose steering vectors determine all the others'."""

import numpy as np
import scipy.linalg

from ....kernels.paths.state import Nodes
from ....kernels.runtime.wide import in_whole_lanes
from ....model.array import array_of
from ....model.geometry import band_fractions, taps_per_metre
from ....model.whitening import Whitener
from ...delays import delay_window

_TOLERANCE = 1e-4  # of the largest singular value, which makes signatures good to -80 dB
_DERIVATIVE_TOLERANCE = 1e-2  # derivatives only steer the steps
_LEVELS, _MIN_SAVING = 8, 0.9  # of beam split, with a shortcut each; of the nodes
MANY_ROWS = 64  # under fewer, all rays near one delay overlap a little, and that adds up
_NEGLIGIBLE_COHERENCE, _NEGLIGIBLE_UNDER_FEW_ROWS = 0.02, 1e-4
_RADII = 1.05  # a plane wave's extra lengths end at the array's radius, and a near one's soon after
_STEP_TAPS = 0.5  # the nodes also carry one step in delay


def _basis(fractions: np.ndarray, max_taps: float, tolerance: float) -> tuple[np.ndarray, int]:
    """Real functions on these frequencies, and how many carry any delay within +-max_taps."""
    taps = max_taps * np.cos(np.linspace(0, np.pi / 2, int(4 * max_taps) + 16))
    phases = 2 * np.pi * np.outer(fractions - fractions.mean(), taps)
    basis, values, _ = np.linalg.svd(np.hstack([np.cos(phases), np.sin(phases)]), False)
    return basis, int((values > tolerance * values[0]).sum())


def _best_rows(basis: np.ndarray) -> np.ndarray:
    return np.sort(scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])


def interpolation(fractions: np.ndarray, max_taps: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the real (subcarriers, nodes) map that carries any delay within +-max_taps."""
    basis, count = _basis(fractions, max_taps, _TOLERANCE)
    nodes = _best_rows(basis[:, :count])
    return nodes, basis[:, :count] @ np.linalg.inv(basis[nodes, :count])


def _mirrored(fractions: np.ndarray, max_taps: float) -> tuple[np.ndarray, np.ndarray]:
    """The same for evenly spaced frequencies, with nodes in mirrored pairs."""
    basis, count = _basis(fractions, max_taps, _TOLERANCE)
    last = len(fractions) - 1
    basis = basis[:, : count + count % 2 * (last % 2)]
    nodes = _best_rows(basis)
    nodes = (nodes + last - nodes[::-1]) // 2
    nodes = np.maximum(nodes, (last - nodes[::-1]) * (2 * np.arange(len(nodes)) >= len(nodes)))
    return nodes, basis @ np.linalg.inv(basis[nodes])


def _shortcuts(nodes: np.ndarray, max_taps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `short_*` fields of `Nodes`."""
    size, shape = len(nodes), (2, _LEVELS)
    counts, fractions = np.full(shape, size), np.tile(nodes, (*shape, 1))
    maps = np.zeros((*shape, size, size), np.float32)
    dense = np.append(nodes, np.linspace(nodes[0], nodes[-1], 2 * size + 16))
    for kind, level in np.ndindex(shape):
        reach = max_taps * (level + 1) / _LEVELS
        basis, count = _basis(dense, reach, (_TOLERANCE, _DERIVATIVE_TOLERANCE)[kind])
        if count < _MIN_SAVING * size:
            own = _best_rows(basis[:, :count])
            counts[kind, level], fractions[kind, level, :count] = count, dense[own]
            maps[kind, level, :, :count] = basis[:size, :count] @ np.linalg.inv(basis[own, :count])
    return counts, fractions, maps


def _folded(expand: np.ndarray) -> np.ndarray:
    """The even and the odd part of a mirrored map, as `Nodes.unfold` has them."""
    rows, nodes = ((size + 1) // 2 for size in expand.shape)
    parts = np.array([expand + expand[:, ::-1], expand - expand[:, ::-1]])[:, :rows, :nodes] / 2
    parts[:, rows - 1] /= 1 + len(expand) % 2  # a middle row is its own mirror image
    return np.ascontiguousarray(parts)


def make_nodes(whitener: Whitener) -> Nodes:
    config, fractions = whitener.config, band_fractions(whitener.config)
    pilots = np.flatnonzero(whitener.has_pilot)
    span = slice(pilots[0], pilots[-1] + 1)
    comb, width = whitener.comb, (span.stop - span.start) / len(fractions)
    coordinates, powers = array_of(config).coordinates, whitener.sensing.antenna_power
    centre = coordinates @ powers / powers.sum()  # lengths lose their mean, weighted like this
    taps = np.linalg.norm(coordinates.T - centre, axis=1).max() * taps_per_metre(config)
    nodes, on_comb = _mirrored(fractions[comb], _RADII * taps + _STEP_TAPS / width)
    nodes, expand = fractions[comb][nodes], np.zeros((len(fractions), len(nodes)), np.float32)
    expand[comb] = on_comb
    folded = _folded(expand[span])
    expand[~whitener.has_pilot] = 0
    return Nodes(
        nodes,
        expand,
        in_whole_lanes(expand.T),
        folded,
        folded.transpose(0, 2, 1).copy(),
        int(pilots[0]),
        int(pilots[-1]),
        whitener.has_pilot.astype(np.float32),
        *_shortcuts(nodes, _RADII * taps),
        _RADII * taps / _LEVELS,
        in_whole_lanes(fractions.astype(np.float32)),
        float(np.var(2 * np.pi * fractions[pilots])),
        delay_window(config)[1],
        _NEGLIGIBLE_COHERENCE
        if whitener.sensing.num_rows >= MANY_ROWS
        else _NEGLIGIBLE_UNDER_FEW_ROWS,
    )
