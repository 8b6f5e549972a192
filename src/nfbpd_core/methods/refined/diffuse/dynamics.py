"""What is known of a diffuse channel between frames, in cells of one tap and one beam.

A cell's gain is a first-order autoregressive process. Its power comes from sparse Bayesian
learning over all frames, and its complex correlation from a regression of each frame on the last.
"""

from typing import NamedTuple

import numpy as np

from .covariance import Solution
from .timing import powers_of

_POWER_MEMORY, _CORRELATION_MEMORY = 0.75, 0.9  # the share that is kept from frame to frame
# A cell's least power, so that it can come back: of its tap's level times its direction's share,
# of its tap's level, and of the noise over all beams.
_PROFILE_FLOOR, _WHITE_FLOOR, _NOISE_FLOOR = 0.02, 1e-4, 1e-4
_FIRST_CORRELATION, _MOST_CORRELATION = 0.5, 0.98
_SHRINKAGE = 2.0  # observations that a wider average counts for: of the tap, and of all taps
_PROCESS_NOISE = 0.7  # of its stationary value, since a learnt power also holds the mean's
_FADING_EXPONENT, _MOST_GROWTH = 0.7, 9.0  # for a mean and a variance, as a cell's power changes


class Cells(NamedTuple):
    """Each array is (taps, beams)."""

    powers: np.ndarray
    growth: np.ndarray  # of the powers, by the last frame
    means: np.ndarray  # the posterior of the last frame
    variances: np.ndarray
    energies: np.ndarray  # a power is the quotient of these two sums
    counts: np.ndarray
    products: np.ndarray  # and a correlation of these two
    norms: np.ndarray
    correlations: np.ndarray  # complex, from one frame to the next


class Prior(NamedTuple):
    means: np.ndarray
    variances: np.ndarray
    regressors: np.ndarray  # the means that a correlation of 1 in the last step would give


def new_cells(powers: np.ndarray) -> Cells:
    """Of which only the powers are known."""
    powers = powers.astype(np.float32)
    zeros, nothing = np.zeros_like(powers), np.zeros(powers.shape, np.complex64)
    return Cells(powers, zeros + 1, nothing, powers, zeros, zeros, nothing, zeros, nothing)


def rearranged(cells: Cells, origins: np.ndarray, levels: np.ndarray) -> Cells:
    """The rows at these `origins`. For -1 a new row has its `levels`, in the usual directions."""
    is_new = origins < 0
    cells, fresh = (
        Cells(*(each[origins] for each in cells)),
        new_cells(np.outer(levels[is_new], _directions(cells.powers))),
    )
    for old, new in zip(cells, fresh, strict=True):
        old[is_new] = new
    return cells


def predict(cells: Cells, frames: int) -> Prior:
    """So many frames later."""
    regressors = cells.means * np.minimum(cells.growth, 1) ** np.float32(_FADING_EXPONENT)
    if frames > 1:
        regressors *= cells.correlations ** (frames - 1)
    kept = powers_of(cells.correlations) ** frames
    old = cells.variances * np.minimum(cells.growth, _MOST_GROWTH)
    new = cells.powers * (1 - (1 - _PROCESS_NOISE) * (cells.counts > 0)).astype(np.float32)
    return Prior(regressors * cells.correlations, kept * old + (1 - kept) * new, regressors)


def update(
    cells: Cells,
    prior: Prior,
    dynamic: Solution,
    static: Solution,
    assumed: np.ndarray,
    noise: float,
) -> Cells:
    """Take a frame, as solved under the `prior`, and under the `assumed` powers alone."""
    energies = _POWER_MEMORY * cells.energies + powers_of(assumed * static.scores)
    counts = _POWER_MEMORY * cells.counts + assumed * static.information
    powers = energies / np.maximum(counts, 1e-20)
    floors = _PROFILE_FLOOR * _directions(powers) + _WHITE_FLOOR
    powers += powers.mean(axis=1, keepdims=True) * floors + _NOISE_FLOOR * noise / powers.shape[1]

    measured = dynamic.information * prior.means + dynamic.scores
    products = _CORRELATION_MEMORY * cells.products + measured * prior.regressors.conj()
    norms = _CORRELATION_MEMORY * cells.norms + dynamic.information * powers_of(prior.regressors)
    correlations = np.complex64(_FIRST_CORRELATION)
    for axes in ((0, 1), (1,), ()):
        correlations = (products.sum(axes, keepdims=True) + _SHRINKAGE * correlations) / (
            norms.sum(axes, keepdims=True) + _SHRINKAGE
        )
    correlations *= _MOST_CORRELATION / np.maximum(np.abs(correlations), _MOST_CORRELATION)
    means = prior.means + prior.variances * dynamic.scores
    variances = prior.variances * np.maximum(1 - prior.variances * dynamic.information, 1e-6)
    growth = powers / cells.powers
    return Cells(powers, growth, means, variances, energies, counts, products, norms, correlations)


def _directions(powers: np.ndarray) -> np.ndarray:
    """(beams,), of mean 1."""
    profile = powers.mean(axis=0) + np.float32(1e-30)
    return profile / profile.mean()
