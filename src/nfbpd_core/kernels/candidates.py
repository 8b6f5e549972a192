"""From a scan's scores to a short list of candidate paths.

These are small jobs. They are kernels because each numpy call would hand the GIL to another worker.
"""

from typing import NamedTuple

import numpy as np

from .jit import brief_kernel, helper

_SIDELOBE = 12.0  # the highest sidelobe of a few paths under a random combiner, times its rows
# Refinement wins back what the grid loses, so a candidate may start below the thresholds.
_RAY_ALLOWANCE, _DIFFUSE_ALLOWANCE = 0.65, 0.8


class Rules(NamedTuple):
    """Energies are in noise variances."""

    num_pilots: int
    num_antennas: int
    period: float  # of the array's response, in sine of angle
    ring_step: float  # how many beams wide a path is, for each ring that it is out of focus
    ray_threshold: float  # energy at one delay
    clear: float  # energy along a pattern, above that of noise
    ray_share: float  # of the energy that is spread over delays, which one delay must hold
    mean_taps: float  # a unit of curvature delays the aperture's mean by this


class Places(NamedTuple):
    sines: np.ndarray
    curvatures: np.ndarray
    norms: np.ndarray


@helper
def _clutter(scores: np.ndarray, norms: np.ndarray, noise: float) -> float:
    """The median score over that of noise, if above 1: a dense channel raises all scores alike."""
    low, high = 1.0, 1024.0
    for _ in range(16):
        middle, above = (low * high) ** 0.5, 0
        for angle in range(len(scores)):
            above += scores[angle] > middle * noise * norms[angle]
        low, high = (middle, high) if 2 * above > len(scores) else (low, middle)
    return low


@helper
def _is_echo(rules: Rules, sine: float, ring: int, other_sine: float, other_ring: int) -> bool:
    turns = (sine - other_sine) / rules.period
    beams = abs(turns - np.rint(turns)) * rules.num_antennas
    return beams < 3 + 1.3 * rules.ring_step * (max(ring, other_ring) + 0.5)


@brief_kernel
def choose_places(
    rules: Rules,
    scores: np.ndarray,
    grid: Places,
    noise: float,
    num_rows: int,
    depth: int,
    heights: np.ndarray,
    indices: np.ndarray,
    out: Places,
) -> tuple[int, float, bool]:
    """Pick up to `depth` places that are no echo of a higher one, in order of ring.

    A peak can hide a second path at another delay. Its sidelobes then outlive the removal of the
    first and would pass for paths, so whatever may be one waits for the next scan.
    Returns their count, the clutter, and whether a clear peak lies on the innermost ring.
    `heights` (2, angles) and `indices` (2, angles) are scratch.
    """
    num_rings, num_angles = scores.shape
    clutter = _clutter(scores[0], grid.norms[0], noise)
    best, open_, rings, chosen = heights[0], heights[1], indices[0], indices[1]
    top = -1e30
    for angle in range(num_angles):
        best[angle] = -1e30
        for ring in range(num_rings):
            ratio = scores[ring, angle] / (grid.norms[ring, angle] * noise * clutter)
            if (ratio - 1) * rules.num_pilots > best[angle]:
                best[angle], rings[angle] = (ratio - 1) * rules.num_pilots, ring
        top = max(top, best[angle])
    # Noise displaces the peak of a faint path, so a deep look takes in the shoulders too.
    shoulders = 4 * depth >= num_angles and top <= rules.clear
    floor = top * min(_SIDELOBE / num_rows, 0.7) if top > rules.clear else -1e29
    for angle in range(num_angles):
        around = max(best[max(angle - 1, 0)], best[min(angle + 1, num_angles - 1)])
        open_[angle] = best[angle] if shoulders or best[angle] >= around else -1e30

    count, innermost = 0, False
    for _ in range(depth):
        angle, height = 0, -1e30
        for other in range(num_angles):
            if open_[other] > height:
                angle, height = other, open_[other]
        if height < floor:
            break
        open_[angle], chosen[count] = -1e30, angle
        count += 1
        if height > rules.clear:
            innermost |= rings[angle] == num_rings - 1
            for other in range(num_angles):
                if _is_echo(
                    rules, grid.sines[other], rings[other], grid.sines[angle], rings[angle]
                ):
                    open_[other] = -1e30

    place = 0
    for ring in range(num_rings):
        for index in range(count):
            if rings[chosen[index]] == ring:
                out.sines[place] = grid.sines[chosen[index]]
                out.curvatures[place] = grid.curvatures[ring]
                out.norms[place] = grid.norms[ring, chosen[index]]
                place += 1
    return count, clutter, innermost


@brief_kernel
def judge_places(
    rules: Rules, places: Places, delays: np.ndarray, level: float, candidates: np.ndarray
) -> int:
    """Write the promising places as candidates, each a ray or diffuse; return their count.

    `delays` is the result of `strongest_delays` on the places' matched filters.
    """
    count = 0
    for i in range(delays.shape[1]):
        coherent = delays[1, i] / (places.norms[i] * level)
        excess = (delays[2, i] / (places.norms[i] * level) - 1) * rules.num_pilots
        spread = (delays[3, i] / (places.norms[i] * level) - 1) * rules.num_pilots
        is_ray = coherent > max(_RAY_ALLOWANCE * rules.ray_threshold, rules.ray_share * spread)
        if is_ray or excess > _DIFFUSE_ALLOWANCE * rules.clear:
            candidate = candidates[count]
            candidate.sine, candidate.curvature = places.sines[i], places.curvatures[i]
            candidate.delay = delays[0, i] + places.curvatures[i] * rules.mean_taps
            candidate.diffuse, candidate.energy = not is_ray, coherent if is_ray else excess
            count += 1
    return count
