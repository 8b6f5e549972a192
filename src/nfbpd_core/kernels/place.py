"""A path's place: its exact spherical signature, and Gauss-Newton steps on angle and curvature."""

import math

import numpy as np

from .jit import helper
from .lanes import Lanes, conj, load, load_real, phasor, splat, store, total
from .linear import multiply_block, resample
from .state import Band, PathRecord, System, Work

# The most that one step may turn the wavefront, in radians rms over the aperture.
_TRUST = 0.7


@helper
def _nearness(band: Band, sine: float, curvature: float) -> float:
    return min(2 * curvature / max(1 - sine * sine, 1e-12), band.max_nearness)


@helper
def trace_lengths(band: Band, weights: np.ndarray, path: PathRecord, lengths: np.ndarray) -> float:
    """Fill r^(n) - r and its two slopes, less their means; return the mean length.

    Without their means, a move of the place is orthogonal to a change of gain or delay.
    """
    sine = path.sine
    nearness = _nearness(band, sine, path.curvature)
    mean0 = mean1 = mean2 = 0.0
    for n in range(len(band.positions)):
        x = band.positions[n]
        rise = nearness * x * x - 2 * x * sine
        ratio = math.sqrt(1 + nearness * rise)
        length = rise / (1 + ratio)
        by_curvature = 2 * x * x / (ratio * (ratio + 1 - nearness * x * sine))
        by_sine = sine * nearness * by_curvature - x / ratio
        lengths[0, n], lengths[1, n], lengths[2, n] = length, by_sine, by_curvature
        mean0 += weights[n] * length
        mean1 += weights[n] * by_sine
        mean2 += weights[n] * by_curvature
    for n in range(len(band.positions)):
        lengths[0, n] -= mean0
        lengths[1, n] -= mean1
        lengths[2, n] -= mean2
    return mean0


@helper
def _response(band: Band, length: float, offsets: Lanes) -> Lanes:
    at_carrier = -length * band.carrier
    at_carrier -= np.rint(at_carrier)  # in double precision, before float32 sees it
    return phasor(at_carrier - offsets * length)


@helper
def make_signature(band: Band, system: System, work: Work, path: PathRecord) -> None:
    trace_lengths(band, system.weights, path, work.lengths)
    for k in range(band.node_offsets.shape[0]):
        offsets = load_real(band.node_offsets, k)
        for n in range(len(band.positions)):
            store(work.node_antennas, (k, n), _response(band, work.lengths[0, n], offsets))
        multiply_block(system.forward, work.node_antennas[k], work.node_rows[k])
    resample(band.expand, work.node_rows, work.signatures[path.row])


@helper
def gather(band: Band, system: System, work: Work, path: PathRecord) -> None:
    """Bring the residual, matched to the path's gains, back to the antennas at the nodes."""
    for b in range(work.residual.shape[0]):
        gain = conj(load(work.gains, (path.row, b)))
        for row in range(work.residual.shape[1]):
            store(work.weighted, (b, row), gain * load(work.residual, (b, row)))
    resample(band.compress, work.weighted, work.node_rows)
    for k in range(band.compress.shape[0]):
        multiply_block(system.adjoint, work.node_rows[k], work.node_antennas[k])


@helper
def step_place(
    band: Band, system: System, work: Work, path: PathRecord, removed: float
) -> tuple[float, float]:
    """Take one step after `gather`; return its squared rms phase and the energy behind it.

    The gradient comes from the residual. The Hessian is the bare array's, which a random combiner
    only scales. `removed` is the path's energy if it has been taken off the residual, else 0.
    """
    lengths = work.lengths
    trace_lengths(band, system.weights, path, lengths)
    overlap = pull1 = pull2 = splat(0j)
    for k in range(band.coarse_offsets.shape[0]):
        offsets = load_real(band.coarse_offsets, k)
        frequency = offsets * (1 / band.carrier) + 1.0
        for n in range(len(band.positions)):
            term = conj(_response(band, lengths[0, n], offsets)) * load(work.node_antennas, (k, n))
            overlap += term
            term *= frequency
            pull1 += term * lengths[1, n]
            pull2 += term * lengths[2, n]
    h11 = h12 = h22 = 1e-30
    for n in range(len(band.positions)):
        h11 += system.weights[n] * lengths[1, n] * lengths[1, n]
        h12 += system.weights[n] * lengths[1, n] * lengths[2, n]
        h22 += system.weights[n] * lengths[2, n] * lengths[2, n]
    h22 += 1e-9 * h11  # two antennas cannot see curvature

    level = complex(removed, 0.0) if removed else total(overlap)
    size = level.real * level.real + level.imag * level.imag
    if size < 1e-60:
        return 0.0, 0.0
    wavenumber = 2 * math.pi * band.carrier
    g1 = -(total(pull1) * level.conjugate()).imag / (size * wavenumber)
    g2 = -(total(pull2) * level.conjugate()).imag / (size * wavenumber)
    d_sine = (h22 * g1 - h12 * g2) / max(h11 * h22 - h12 * h12, 1e-90)
    # At a bound (endfire, far field, nearest distance) the other coordinate still moves.
    sine = min(max(path.sine + d_sine, -1.0), 1.0)
    most = band.max_nearness * (1 - sine * sine) / 2
    free = path.curvature + (g2 - h12 * (sine - path.sine)) / h22
    d_curvature = min(max(free, 0.0), most) - path.curvature
    d_sine = min(max(path.sine + (g1 - h12 * d_curvature) / h11, -1.0), 1.0) - path.sine

    turn = wavenumber**2 * (
        h11 * d_sine * d_sine + 2 * h12 * d_sine * d_curvature + h22 * d_curvature * d_curvature
    )
    share = path.damping * min(1.0, _TRUST / math.sqrt(max(turn, 1e-30)))
    path.sine += share * d_sine
    path.curvature += share * d_curvature
    return turn * share * share, math.sqrt(size)
