"""Fitting paths to the residual one at a time, until no visit is worth its cost."""

import numpy as np

from .gains import fit_gains
from .jit import helper, kernel
from .lanes import load, load_real, phasor, power, splat, store, total
from .linear import energy, inner_product, squared_norm, subtract_scaled
from .place import gather, make_signature, step_place
from .state import Band, PathRecord, System, Work

# In units of the noise variance. The noise itself costs every ray 2.5.
_WORTH_A_STEP = 0.1
_WORTH_A_VISIT = 0.3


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


@kernel
def probe(
    band: Band, system: System, work: Work, paths: np.ndarray, index: int, noise: float
) -> float:
    """Lock a new path onto the residual, without taking it off; return the energy it explains."""
    path = paths[index]
    path.damping = 1.0
    if path.diffuse:
        _measure(band, system, work, path, noise)
    else:
        for b in range(work.residual.shape[0]):
            store(work.gains, (path.row, b), phasor(load_real(band.fractions, b) * -path.delay))
    gather(band, system, work, path)
    for _ in range(12):
        if step_place(band, system, work, path, np.bool_(False))[0] < 1e-5:
            break
    _measure(band, system, work, path, noise)
    return path.energy


@kernel
def commit(
    band: Band, system: System, work: Work, paths: np.ndarray, index: int, sign: float
) -> None:
    """Take a probed path off the residual (sign 1), or give a path back to it (sign -1)."""
    path = paths[index]
    _subtract(work, path, sign)
    path.gained = path.pending = max(path.energy, 1e-30)
    _disturb(band, system, paths, index, path.gained)


@helper
def _visit(band: Band, system: System, work: Work, path: PathRecord, noise: float) -> float:
    """Improve one path's place and gains; return how much energy that moved."""
    sine, curvature = path.sine, path.curvature
    gather(band, system, work, path)
    turn, level = step_place(band, system, work, path, np.bool_(True))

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
        freedom = 0.0
        for index in range(len(paths)):
            freedom += paths[index].freedom
        spare = max(system.num_samples - freedom, 0.1 * system.num_samples)
        noise = max(energy(work.residual) / spare, system.floor)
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
