"""Frequency nodes: the few subcarriers whose responses determine all the others'."""

import numpy as np
import scipy.linalg

from ...array import array_of
from ...geometry import band_fractions, taps_per_metre
from ...kernels.layout import in_blocks
from ...kernels.state import Nodes
from ...whitening import Whitener
from ..delays import delay_window

_TOLERANCE = 1e-4  # of the largest singular value, which makes signatures good to -80 dB
_RADII = 1.05  # a plane wave's extra lengths end at the array's radius, and a near one's soon after
_STEP_TAPS = 0.5  # the nodes also carry one step in delay
_SIDELOBE_TAPS = 10.0  # at this distance the squared sinc, 1 / (pi taps)^2, is `UNCOUPLED`


def interpolation(fractions: np.ndarray, max_taps: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the real (subcarriers, nodes) map that carries any delay within +-max_taps."""
    taps = max_taps * np.cos(np.linspace(0, np.pi / 2, int(4 * max_taps) + 16))
    phases = 2 * np.pi * np.outer(fractions, taps)
    basis, values, _ = np.linalg.svd(np.hstack([np.cos(phases), np.sin(phases)]), False)
    basis = basis[:, values > _TOLERANCE * values[0]]
    nodes = np.sort(scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])
    return nodes, basis @ np.linalg.inv(basis[nodes])


def make_nodes(whitener: Whitener) -> Nodes:
    config, fractions = whitener.config, band_fractions(whitener.config)
    piloted = fractions[whitener.has_pilot]
    width = np.ptp(piloted) + 1 / len(fractions)
    coordinates, powers = array_of(config).coordinates, whitener.sensing.antenna_power
    centre = coordinates @ powers / powers.sum()  # lengths lose their mean, weighted like this
    taps = np.linalg.norm(coordinates.T - centre, axis=1).max() * taps_per_metre(config)
    nodes, on_pilots = interpolation(piloted, _RADII * taps + _STEP_TAPS / width)
    expand = np.zeros((len(fractions), len(nodes)), np.float32)
    expand[whitener.has_pilot] = on_pilots
    return Nodes(
        piloted[nodes],
        expand,
        expand.T.copy(),
        in_blocks(fractions.astype(np.float32)).ravel(),
        float(np.var(2 * np.pi * piloted)),
        delay_window(config)[1],
        taps + _SIDELOBE_TAPS / width,
    )
