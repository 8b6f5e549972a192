"""The state that the off-grid kernels share. docs/refined.md has the equations.

A path's *signature* is its whitened steering vector, without its gain across the band. It varies
slowly with frequency, so it is computed at a few *nodes* and interpolated from there. Its *columns*
are the signature's derivatives: one for each group's amplitude, then the delay, each direction
cosine that the array can see, and the inverse range. Each path has one row in every array of
`Paths`.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.bundle import Bundle

FOLDED_ROWS = 36  # mirrored pairs of subcarriers that are handled at once, to stay in the cache


@dataclass(frozen=True, eq=False)
class Geometry(Bundle):
    """The array, as `Array` describes it."""

    coordinates: np.ndarray  # (3, N)
    groups: np.ndarray
    rank: int
    per_metre: float  # cycles at the carrier
    taps_per_metre: float  # 0 without beam split
    max_inverse_range: float
    lobes: np.ndarray  # (any, 3): offsets of the grating lobes, in two cosines and curvature


@dataclass(frozen=True, eq=False)
class Nodes(Bundle):
    """Frequencies are fractions x = (f - carrier) / B, and a tap is 1 / B seconds."""

    fractions: np.ndarray  # (K,)
    expand: np.ndarray  # (M, K): nodes to subcarriers, zero where there is no pilot
    compress: np.ndarray  # its transpose, in whole lanes
    # Nodes mirror about the middle of the pilots, so even and odd parts need half the work.
    unfold: (
        np.ndarray
    )  # (even or odd, half the pilots' span, pairs of nodes): `expand` in those parts
    fold: np.ndarray  # its transpose
    first_pilot: int
    last_pilot: int
    has_pilot: np.ndarray  # float32 (M,)
    # A path with little beam split is sensed at fewer frequencies, and its derivatives at fewer
    # still.
    short_counts: np.ndarray  # (signature or derivatives, levels of beam split)
    short_fractions: np.ndarray  # (2, levels, K)
    short_maps: np.ndarray  # (2, levels, K, K): from those to the nodes
    taps_per_level: float
    subcarriers: np.ndarray  # float32 (whole lanes,): every subcarrier's fraction
    spread: float  # the variance of 2 pi x over the pilots
    delay_period: float
    weak: float  # a squared overlap of two rays that the steps can do without


@dataclass(frozen=True, eq=False)
class SensingTables(Bundle):
    """What a frame's `Sensing` gives the kernels."""

    forward: np.ndarray
    adjoint: np.ndarray
    shares: np.ndarray  # each antenna's share of the combiner; they sum to 1
    gains: np.ndarray  # complex64 (whole lanes,): of the antennas, which the matrices leave out
    slots: np.ndarray  # (P,): each one's time from the middle of the frame
    samples: float  # that the frame has
    tests_doppler: bool  # a path that has none may take one


@dataclass(frozen=True, eq=False)
class Paths(Bundle):
    """The one record of a path: a row in every field.

    Its channel is amplitude[group] x steering vector x taper[n] x gain[m] x Doppler[slot]. Taper
    times gain is its envelope, or the rank-one part of one that is not separable. A ray is a path
    with no taper, whose gain is a pure delay.
    """

    positions: np.ndarray  # (L, 4)
    delays: np.ndarray  # taps, averaged over the aperture
    amplitudes: np.ndarray  # (L, groups)
    dopplers: np.ndarray  # radians a slot; exactly 0 until it is detected
    gains: np.ndarray  # (L, whole lanes): over the band, with the delay
    has_gain: np.ndarray  # the gain is more than a delay
    tapers: np.ndarray  # (L, whole lanes): over the array
    has_taper: np.ndarray
    spreads: np.ndarray  # its amplitude falls as 1 / distance along the array; the paper's does not
    track_ids: np.ndarray  # -1 until a tracker has seen it
    dof: np.ndarray  # complex degrees of freedom
    remembered: np.ndarray  # those of them that earlier frames have supplied
    energies: np.ndarray  # of its signature times its gain
    signatures: np.ndarray  # (L, K, rows), as subtracted from the residual
    columns: np.ndarray  # (L, columns, K, rows): its part of the Jacobian
    metrics: np.ndarray  # (L, columns): squared rms phase for a unit step along each
    drift: np.ndarray  # rms phase moved since the columns were made; 1 or more if they are void
    damping: np.ndarray
    # (L, unknowns + 1): a step too small to be worth taking off the residual, and what it explains.
    deferred: np.ndarray
    expected_reduction: np.ndarray  # of the residual's energy, by another step
    # (L, L, columns, columns): inner products of columns. Their real parts, times 2 / noise, are
    # the Fisher information, which `posterior.measure` inverts.
    gram: np.ndarray
    coherence: np.ndarray  # (L, L): the largest of those, normalised and squared; -1 if not known


@dataclass(frozen=True, eq=False)
class Workspace(Bundle):
    residual: np.ndarray  # (M, rows)
    # The rest is scratch.
    band: np.ndarray  # (M + 1, rows)
    parts: np.ndarray  # (even or odd, `FOLDED_ROWS`, rows)
    by_subcarrier: np.ndarray  # complex lanes, for M values
    nodes: np.ndarray  # (2, K, rows)
    spare: np.ndarray  # (K, rounded up to whole pairs, rows)
    antennas: np.ndarray  # (K, whole lanes)
    node_weights: np.ndarray  # (K,)
    by_row: np.ndarray  # complex64 (2, rows)
    lengths: np.ndarray  # (4, N): extra lengths, and room for their derivatives
    means: np.ndarray  # (2, groups)
    phases: np.ndarray  # float32 (2, whole lanes): cycles at the carrier, and taps
    derivatives: np.ndarray  # float32 (4, 2, whole lanes): the same for each derivative
    levels: np.ndarray  # complex64 (whole lanes,): each antenna's amplitude
    split: np.ndarray  # float32 (2 K, whole lanes), and room for a `CHUNK` of rows
    product: np.ndarray


@dataclass(frozen=True, eq=False)
class Step(Bundle):
    """Scratch for one Gauss-Newton step. Unknowns are real: two for an amplitude, else one."""

    members: np.ndarray  # (L,): the paths that take part, by delay
    hessian: np.ndarray
    firsts: np.ndarray  # the first entry of each of its rows that is not zero
    gradient: np.ndarray  # (L, unknowns)
    change: np.ndarray  # (L, unknowns)
    flat_change: np.ndarray  # the same memory
    at_bound: np.ndarray  # (L, 2): direction and inverse range are at their bounds
    moved: np.ndarray  # (L, 2): energy, and squared rms phase
    before: np.ndarray  # (L, 4): positions
    dopplers: np.ndarray  # (L, 3): a Doppler step, the slot that it pivots on, and what it explains


@dataclass(frozen=True, eq=False)
class PathState(Bundle):
    """What a `PathSet` owns, and its rules."""

    geometry: Geometry
    nodes: Nodes
    workspace: Workspace
    paths: Paths
    step: Step
    rows: np.ndarray  # those in use come first
    floor: float  # of the frame's energy
    ray_dof: float
    max_steps: int
