"""The state that the off-grid kernels share.

A path's *signature* is its whitened response at every subcarrier. The response varies slowly
with frequency, so it is computed at a few *nodes* and interpolated from there.
"""

from typing import Any, NamedTuple

import numpy as np

PATH = np.dtype(
    [
        ("sine", "f8"),
        ("curvature", "f8"),  # alpha, 1/m
        ("delay", "f8"),  # taps of 1 / B, averaged over the aperture
        ("diffuse", "?"),  # its gain is free at each subcarrier; otherwise it is a ray
        ("energy", "f8"),  # of the observations that it explains
        ("freedom", "f8"),  # complex degrees of freedom spent on it
        ("error", "f8"),  # expected squared error of its gains, summed over subcarriers
        ("pending", "f8"),  # the energy that another visit is expected to gain
        ("gained", "f8"),  # what the last visit gained
        ("damping", "f8"),
        ("row", "i8"),  # where its signature and gains are kept
    ],
    align=True,
)
PathRecord = Any  # in annotations: one element of an array of PATH


class Thresholds(NamedTuple):
    """The energy that a new path must explain, in noise variances."""

    ray: float
    diffuse: float


class Band(NamedTuple):
    """The array and the band. Frequencies are in cycles per metre, f / c."""

    positions: np.ndarray
    carrier: float
    period: float  # of the array's response at the carrier, in sine of angle
    max_nearness: float  # 1 / r
    node_offsets: np.ndarray  # real lanes: each node's frequency less the carrier
    expand: np.ndarray  # nodes to subcarriers, zero where there is no pilot
    coarse_offsets: np.ndarray  # fewer nodes, which are enough to steer by
    compress: np.ndarray  # subcarriers to those
    fractions: np.ndarray  # real lanes: (f - carrier) / B
    num_subcarriers: int
    delay_start: float
    delay_period: float


class System(NamedTuple):
    """The whitened combiner of one frame."""

    forward: np.ndarray
    adjoint: np.ndarray
    weights: np.ndarray  # each antenna's share of it; they sum to 1
    num_rows: int
    num_samples: int
    floor: float  # the least noise variance to assume: below it lies float32 rounding


class Fit(NamedTuple):
    """The finished paths as plain arrays."""

    lengths: np.ndarray  # (paths, N): each antenna's extra length in metres, less their mean
    mean_lengths: np.ndarray
    gains: np.ndarray  # complex64 (paths, whole blocks of subcarriers), in the caller's units
    powers: np.ndarray  # their mean squares


class Work(NamedTuple):
    residual: np.ndarray  # (blocks, rows)
    signatures: np.ndarray  # (paths, blocks, rows)
    gains: np.ndarray  # (paths, blocks)
    # The rest is scratch.
    matched: np.ndarray  # (blocks,): signature^H residual
    norms: np.ndarray  # (blocks,), real: the signature's squared norm
    previous: np.ndarray  # (blocks,)
    turns: np.ndarray  # (blocks,)
    polynomials: np.ndarray  # (2, blocks), real
    weighted: np.ndarray  # (blocks, rows)
    node_rows: np.ndarray  # (node blocks, rows)
    node_antennas: np.ndarray  # (node blocks, antennas)
    lengths: np.ndarray  # (3, N): extra length and its slopes in sine and curvature
