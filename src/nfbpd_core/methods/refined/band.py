"""Frequency nodes: the few subcarriers whose responses determine all the others'."""

import numpy as np
import scipy.linalg

from ...config import SPEED_OF_LIGHT
from ...geometry import antenna_positions_m, band_fractions
from ...kernels.lanes import LANES
from ...kernels.layout import num_blocks, to_lanes
from ...kernels.state import Band
from ...whitening import Whitener
from ..delays import delay_window

# The extra length to cover, in apertures, and the share of the largest singular value below which
# the rest are left out. Signatures are good to -80 dB. An error in a gradient does not move the
# point where it vanishes, so gradients make do with less.
_FINE, _COARSE = (0.6, 1e-4), (0.5, 0.1)
_NEAREST_APERTURES = 1.0  # no path is placed nearer to the array's centre than this


def _interpolation(
    fractions: np.ndarray, max_taps: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the real (subcarriers, nodes) map that carries any delay within +-max_taps."""
    taps = max_taps * np.cos(np.linspace(0, np.pi / 2, int(4 * max_taps) + 16))
    phases = 2 * np.pi * np.outer(fractions, taps)
    basis, values, _ = np.linalg.svd(np.hstack([np.cos(phases), np.sin(phases)]), False)
    needed = int((values > tolerance * values[0]).sum())
    free = int((values > 1e-9 * values[0]).sum())  # nodes that fill up the last block cost nothing
    basis = basis[:, : min(num_blocks(needed) * LANES, free)]
    nodes = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    return nodes, basis @ np.linalg.inv(basis[nodes])


def _mixer(weights: np.ndarray) -> np.ndarray:
    """An (outputs, inputs) matrix as `resample` takes it."""
    whole_blocks = np.pad(weights, [(0, 0), (0, -weights.shape[1] % LANES)])
    return to_lanes(whole_blocks.T).transpose(1, 0, 2).copy()


def make_band(whitener: Whitener) -> Band:
    config = whitener.config
    fractions = band_fractions(config)
    taps = config.aperture_m * config.bandwidth_hz / SPEED_OF_LIGHT
    piloted = fractions[whitener.has_pilot]

    def nodes_for(reach: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        nodes, on_pilots = _interpolation(piloted, reach * taps, tolerance)
        expand = np.zeros((config.num_subcarriers, len(nodes)))
        expand[whitener.has_pilot] = on_pilots
        return to_lanes(piloted[nodes] * config.bandwidth_hz / SPEED_OF_LIGHT), expand

    (fine, expand), (coarse, compress) = nodes_for(*_FINE), nodes_for(*_COARSE)
    return Band(
        antenna_positions_m(config),
        1 / config.wavelength_m,
        config.wavelength_m / config.spacing_m,
        1 / (_NEAREST_APERTURES * config.aperture_m),
        fine,
        _mixer(expand),
        coarse,
        _mixer(compress.T),
        to_lanes(fractions),
        config.num_subcarriers,
        *delay_window(config),
    )
