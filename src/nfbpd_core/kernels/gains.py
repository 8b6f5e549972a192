"""A path's gains across subcarriers, from its matched filter (`work.matched`, `work.norms`)."""

import math

from .jit import helper
from .lanes import (
    conj,
    is_positive,
    load,
    load_real,
    phasor,
    power,
    real,
    reciprocal,
    splat,
    store,
    total,
)
from .state import Band, PathRecord, Work

# A ray's gain may tilt and bend across the band, up to this polynomial order. Each term must
# hold this many times the noise; by chance one in 20,000 does.
_SHAPE_ORDER = 2
_SHAPE_THRESHOLD = 10.0
_SEARCH_TAPS = 8


@helper
def search_delay(band: Band, work: Work, around: float) -> float:
    """The delay near `around`, to half a tap, at which the matched filter adds up best."""
    best, most = around, 0.0
    for step in range(-2 * _SEARCH_TAPS, 2 * _SEARCH_TAPS + 1):
        delay, level = around + step / 2, splat(0j)
        for b in range(work.norms.shape[0]):
            level += phasor(load_real(band.fractions, b) * delay) * load(work.matched, b)
        if abs(total(level)) > most:
            best, most = delay, abs(total(level))
    return best


@helper
def _align_delay(band: Band, work: Work, path: PathRecord) -> None:
    """Newton's method on the delay; leaves its phasors in `work.turns`."""
    blocks = work.norms.shape[0]
    weight = first = second = splat(0.0)
    for b in range(blocks):
        norm, fraction = load_real(work.norms, b), load_real(band.fractions, b)
        weight += norm
        first += norm * fraction
        second += norm * fraction * fraction
    centre = total(first) / max(total(weight), 1e-30)
    spread = total(second) / max(total(weight), 1e-30) - centre * centre
    step = 0.0
    for _ in range(6):
        offset = (path.delay + step - band.delay_start) % band.delay_period
        path.delay = band.delay_start + offset
        level = slope = splat(0j)
        for b in range(blocks):
            fraction = load_real(band.fractions, b)
            turn = phasor(fraction * -path.delay)
            store(work.turns, b, turn)
            term = conj(turn) * load(work.matched, b)
            level += term
            slope += term * (fraction - centre)
        size = total(level)
        scale = 2 * math.pi * spread * (size.real * size.real + size.imag * size.imag)
        if spread < 1e-7 or scale < 1e-60:
            break
        step = min(max(-(total(slope) * size.conjugate()).imag / scale, -0.4), 0.4)
        if abs(step) < 3e-5:
            break


@helper
def _fit_ray(band: Band, work: Work, path: PathRecord, noise: float) -> None:
    """One delay times a short series of polynomials, made orthogonal by their recurrence."""
    _align_delay(band, work, path)
    blocks, gains = work.norms.shape[0], work.gains[path.row]
    current, earlier = work.polynomials[0], work.polynomials[1]
    for b in range(blocks):
        store(current, b, splat(1.0))
        store(earlier, b, splat(0.0))
        store(gains, b, splat(0j))
    path.freedom, whole, last = 1.5, 1e-30, 1.0
    for order in range(_SHAPE_ORDER + 1):
        weights = moments = splat(0.0)
        overlap = splat(0j)
        for b in range(blocks):
            value = load_real(current, b)
            weight = load_real(work.norms, b) * value * value
            weights += weight
            moments += weight * load_real(band.fractions, b)
            overlap += conj(load(work.turns, b)) * load(work.matched, b) * value
        size = total(weights)
        if size <= 1e-7 * whole:
            break
        whole = max(whole, size)
        amplitude = total(overlap) * (1 / size)
        strength = (amplitude.real * amplitude.real + amplitude.imag * amplitude.imag) * size
        if order == 0 or strength > _SHAPE_THRESHOLD * noise:
            path.freedom += 1.0
        else:
            amplitude = 0j
        centre = total(moments) / size
        for b in range(blocks):
            value = load_real(current, b)
            store(gains, b, load(gains, b) + load(work.turns, b) * value * amplitude)
            shifted = (load_real(band.fractions, b) - centre) * value
            store(current, b, shifted - load_real(earlier, b) * (size / last))
            store(earlier, b, value)
        last = size
    path.error = path.freedom * noise * band.num_subcarriers / whole


@helper
def _fit_diffuse(band: Band, work: Work, path: PathRecord, noise: float) -> None:
    """A free gain at each subcarrier, kept as far as it stands above the noise (Wiener)."""
    blocks = work.norms.shape[0]
    strengths = weights = seen = splat(0.0)
    for b in range(blocks):
        norm = load_real(work.norms, b)
        strengths += power(load(work.matched, b)) * reciprocal(norm)
        weights += norm
        seen += is_positive(norm)
    variance = max(total(strengths) - total(seen) * noise, 0.0) / max(total(weights), 1e-30)
    freedom = kept = splat(0.0)
    for b in range(blocks):
        norm = load_real(work.norms, b)
        filtered = reciprocal(norm * variance + noise) * variance
        store(work.gains, (path.row, b), load(work.matched, b) * filtered)
        share = filtered * norm
        kept += share
        freedom += share * (2.0 - share)
    path.freedom = 1.0 + total(freedom)
    path.error = variance * max(band.num_subcarriers - total(kept), 0.0)


@helper
def fit_gains(band: Band, work: Work, path: PathRecord, noise: float) -> None:
    """Set the path's gains, and the energy that they explain."""
    if path.diffuse:
        _fit_diffuse(band, work, path, noise)
    else:
        _fit_ray(band, work, path, noise)
    explained = splat(0.0)
    for b in range(work.norms.shape[0]):
        gain = load(work.gains, (path.row, b))
        explained += real(conj(gain) * load(work.matched, b)) * 2.0
        explained -= power(gain) * load_real(work.norms, b)
    path.energy = total(explained)
