"""Fitting paths to the residual one at a time, until no visit is worth its cost."""

import math

import numpy as np

from .gains import fit_gains, search_delay
from .jit import brief_kernel, helper, kernel
from .lanes import LANES, load, load_real, phasor, power, splat, store, store_interleaved, total
from .linear import energy, inner_product, squared_norm, subtract_scaled
from .place import gather, make_signature, step_place, trace_lengths
from .state import Band, Fit, PathRecord, System, Thresholds, Work

# In units of the noise variance. The noise itself costs every ray 2.5.
_WORTH_A_STEP = 0.1
_WORTH_A_VISIT = 0.3
_REFUSALS = 3
_LOST = 0.5  # of a tracked ray's energy in the last frame


@helper
def _match(work: Work, path: PathRecord) -> None:
    for b in range(work.residual.shape[0]):
        signature = work.signatures[path.row, b]
        store(work.matched, b, inner_product(signature, work.residual[b]))
        store(work.norms, b, squared_norm(signature))


@helper
def _measure(band: Band, system: System, work: Work, path: PathRecord, noise: float) -> None:
    make_signature(band, system, work, path)
    _match(work, path)
    fit_gains(band, work, path, noise)


@helper
def _subtract(work: Work, path: PathRecord, sign: float) -> None:
    for b in range(work.residual.shape[0]):
        gain = load(work.gains, (path.row, b)) * sign
        subtract_scaled(work.residual[b], gain, work.signatures[path.row, b])


@helper
def _disturb(band: Band, system: System, paths: np.ndarray, index: int, moved: float) -> None:
    """Note roughly how much of one path's change the others will want to answer."""
    path = paths[index]
    for j in range(len(paths)):
        other = paths[j]
        turns = (other.sine - path.sine) / band.period
        beams = (turns - np.rint(turns)) * len(band.positions)
        coupling = 2.5 / system.num_rows + 1 / (1 + 2 * beams * beams)
        if not (path.diffuse or other.diffuse):
            turns = (other.delay - path.delay) / band.delay_period
            taps = (turns - np.rint(turns)) * band.delay_period
            coupling /= 1 + taps * taps / 4
        if j != index:
            other.pending += moved * min(coupling, 1.0)


@helper
def _noise(system: System, work: Work, paths: np.ndarray) -> float:
    freedom = 0.0
    for index in range(len(paths)):
        freedom += paths[index].freedom
    spare = max(system.num_samples - freedom, 0.1 * system.num_samples)
    return max(energy(work.residual) / spare, system.floor)


@helper
def _probe(
    band: Band,
    system: System,
    work: Work,
    path: PathRecord,
    start: PathRecord,
    shift: float,
    noise: float,
) -> float:
    """Lock a path onto the residual without taking it off; return the energy that it explains.

    It starts from a candidate, or from an alias whose sine differs by `shift`.
    """
    path.sine = min(max(start.sine + shift, -1.0), 1.0)
    path.curvature, path.delay, path.diffuse = start.curvature, start.delay, start.diffuse
    path.damping = 1.0
    if path.diffuse:
        _measure(band, system, work, path, noise)
    else:
        for b in range(work.residual.shape[0]):
            store(work.gains, (path.row, b), phasor(load_real(band.fractions, b) * -path.delay))
    gather(band, system, work, path)
    for _ in range(12):
        if step_place(band, system, work, path, 0.0)[0] < 1e-5:
            break
    _measure(band, system, work, path, noise)
    return path.energy


@helper
def _try_aliases(
    band: Band, system: System, work: Work, path: PathRecord, start: PathRecord, noise: float
) -> None:
    """Other angles give the same response at the carrier; only beam split tells them apart."""
    reach = 1 + band.period / len(band.positions)
    first = math.ceil((-reach - start.sine) / band.period)
    last = math.floor((reach - start.sine) / band.period)
    best, most, latest = 0, path.energy, 0
    for turn in range(first, last + 1):
        if turn:
            latest = turn
            if _probe(band, system, work, path, start, turn * band.period, noise) > most:
                best, most = turn, path.energy
    if best != latest:
        _probe(band, system, work, path, start, best * band.period, noise)


@brief_kernel
def commit(
    band: Band, system: System, work: Work, paths: np.ndarray, index: int, sign: float
) -> None:
    """Take a probed path off the residual (sign 1), or give a path back to it (sign -1)."""
    path = paths[index]
    _subtract(work, path, sign)
    path.gained = path.pending = max(path.energy, 1e-30)
    _disturb(band, system, paths, index, path.gained)


@kernel
def admit(
    band: Band,
    system: System,
    work: Work,
    paths: np.ndarray,
    count: int,
    candidates: np.ndarray,
    thresholds: Thresholds,
    new: bool,
) -> int:
    """Refine candidates, strongest first, and add those that pass to `count` paths.

    Returns the new count. `new` ones come from a scan: their aliases are tried, and after a few
    refusals in a row the rest are taken for sidelobes. The candidates' energies are used up.
    """
    noise, refusals = _noise(system, work, paths[:count]), 0
    for _ in range(len(candidates)):
        if count == len(paths) or (new and refusals == _REFUSALS):
            break
        strongest = 0
        for index in range(len(candidates)):
            if candidates[index].energy > candidates[strongest].energy:
                strongest = index
        start, path = candidates[strongest], paths[count]
        expected, start.energy = start.energy, -1e300
        needed = noise * (thresholds.diffuse if start.diffuse else thresholds.ray)
        refusals += 1
        _probe(band, system, work, path, start, 0.0, noise)
        if not (new or start.diffuse) and path.energy < _LOST * expected:
            # Frames were dropped, or the timing jumped: look for the ray at nearby delays.
            path.sine, path.curvature = start.sine, start.curvature
            make_signature(band, system, work, path)
            _match(work, path)
            start.delay = search_delay(band, work, start.delay)
            _probe(band, system, work, path, start, 0.0, noise)
        if path.energy > needed:
            if new:
                _try_aliases(band, system, work, path, start, noise)
            count, refusals = count + 1, 0
            commit(band, system, work, paths[:count], count - 1, 1.0)
            noise = _noise(system, work, paths[:count])
    return count


@helper
def _visit(band: Band, system: System, work: Work, path: PathRecord, noise: float) -> float:
    """Improve one path's place and gains; return how much energy that moved."""
    sine, curvature = path.sine, path.curvature
    gather(band, system, work, path)
    turn, level = step_place(band, system, work, path, max(path.energy, 1e-20))

    _subtract(work, path, -1.0)
    for b in range(work.residual.shape[0]):
        store(work.previous, b, load(work.gains, (path.row, b)))
    _match(work, path)
    fit_gains(band, work, path, noise)
    change = splat(0.0)
    for b in range(work.residual.shape[0]):
        difference = load(work.gains, (path.row, b)) - load(work.previous, b)
        change += power(difference) * load_real(work.norms, b)

    moved = total(change)
    if turn * level > _WORTH_A_STEP * noise:
        before = path.energy
        _measure(band, system, work, path, noise)
        moved += turn * level
        if path.energy < before * (1 - 2e-6):  # overshot: the combiner is far from random
            path.sine, path.curvature = sine, curvature
            path.damping /= 2
            _measure(band, system, work, path, noise)
    else:
        path.sine, path.curvature = sine, curvature
    _subtract(work, path, 1.0)
    return moved


@kernel
def settle(band: Band, system: System, work: Work, paths: np.ndarray, max_sweeps: int) -> float:
    """Revisit paths in turn while they have something to gain; return the noise variance."""
    noise = 0.0
    for sweep in range(max_sweeps + 1):
        noise = _noise(system, work, paths)
        visited = False
        for index in range(len(paths) if sweep < max_sweeps else 0):
            path = paths[index]
            if path.pending > _WORTH_A_VISIT * noise:
                moved = _visit(band, system, work, path, noise)
                # Convergence is linear, so the last two gains foretell the next.
                path.pending = moved * min(max(moved / path.gained, 2 / system.num_rows), 1.0)
                path.gained = max(moved, 1e-30)
                _disturb(band, system, paths, index, moved)
                visited = True
        if not visited:
            break
    return noise


@brief_kernel
def mark_distinct(band: Band, paths: np.ndarray, keep: np.ndarray) -> None:
    """Mark the paths that are not within half a beam and half a tap of a stronger one."""
    beams = len(band.positions) / band.period
    aperture = 2 * band.positions[-1]
    for i in range(len(paths)):
        path, keep[i] = paths[i], True
        for j in range(len(paths)):
            other = paths[j]
            if (
                other.energy > path.energy
                and abs(other.sine - path.sine) * beams < 0.5
                and abs(other.curvature - path.curvature) * beams * aperture < 2
                and (path.diffuse or other.diffuse or abs(other.delay - path.delay) < 0.5)
            ):
                keep[i] = False


@brief_kernel
def read_fit(
    band: Band, system: System, work: Work, paths: np.ndarray, scale: float, fit: Fit
) -> None:
    for index in range(len(paths)):
        path = paths[index]
        fit.mean_lengths[index] = trace_lengths(band, system.weights, path, work.lengths)
        for n in range(len(band.positions)):
            fit.lengths[index, n] = work.lengths[0, n]
        gains, squares = work.gains[path.row], 0.0
        for b in range(gains.shape[0]):
            store_interleaved(fit.gains, (index, b * LANES), load(gains, b) * scale)
        for m in range(band.num_subcarriers):
            squares += gains[m // LANES, m % LANES] ** 2 + gains[m // LANES, m % LANES + LANES] ** 2
        fit.powers[index] = squares * scale * scale / band.num_subcarriers
