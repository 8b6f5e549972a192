"""The tracking fast path: a frame of a few tracked paths and a few clear births, in one call.

It takes the steps of `PathFitter.fit`, and hands over at the first that needs a decision.
"""

from dataclasses import dataclass

import numpy as np

from .frames.marginals import MarginalPowers, is_homogeneous
from .linalg.products import energy
from .paths.addition import Candidates, add_paths
from .paths.ambiguities import resolve_ambiguities
from .paths.refinement import all_significant, refine, reopen_deferred, take_deferred
from .paths.signature import noise_variance
from .paths.state import PathState, SensingTables
from .paths.synthesis import SynthesisBuffers, synthesise
from .paths.tracks import TrackState, predict, shape_gains, update
from .runtime.bundle import Bundle
from .runtime.jit import helper, kernel
from .search.births import BirthDetector, find_birth, shows_a_peak
from .search.delay_profile import delay_profile

# How far a frame got. Where most tracks are lost, the residual is spoilt and it starts again.
UNTOUCHED, LOST, FOLLOWED, DONE = range(4)
_MOST_BIRTHS = 3  # beyond those that take the places of lost tracks
# Noise variances of a path's misfit that no test of the residual notices; and of the samples.
_DEFERRABLE, _DEFERRABLE_SHARE = 8.0, 5e-4


@dataclass(frozen=True, eq=False)
class FastPath(Bundle):
    fitting: PathState
    buffers: SynthesisBuffers
    detector: BirthDetector
    track_state: TrackState
    marginals: MarginalPowers
    born: Candidates  # room for one
    raw_outlier: float  # times the usual noise, for a part of the frame to stand out
    residual_outlier: float  # the same in the residual
    threshold: float  # noise variances that a new path must explain
    keep: float  # the share of that for one to stay
    tracking: float  # noise variances that all must explain together


@helper
def _refine(
    fast: FastPath, tables: SensingTables, live: np.ndarray, whole: float, allowance: int
) -> float:
    """Fit the paths together; return the noise that they leave."""
    fit = fast.fitting
    noise = noise_variance(fit.workspace, fit.paths, live, tables.samples, fit.floor * whole)
    deferrable = min(_DEFERRABLE, _DEFERRABLE_SHARE * tables.samples)
    refine(fit, tables, live, noise, noise / whole, fit.max_steps, allowance, deferrable * noise)
    return noise_variance(fit.workspace, fit.paths, live, tables.samples, fit.floor * whole)


@helper
def _is_accepted(fast: FastPath, live: np.ndarray, noise: float) -> bool:
    """Whether every path is significant."""
    fit, explained = fast.fitting, 0.0
    for path in live:
        explained += fit.paths.energies[path]
    base = fast.keep * fast.threshold - fit.ray_dof
    return explained > fast.tracking * noise and all_significant(
        fit.nodes, fit.workspace, fit.paths, live, base, noise
    )


@kernel
def run(
    fast: FastPath,
    tables: SensingTables,
    colour: np.ndarray,
    unit: float,
    known: int,
    age: int,
    baseline_noise: float,
    are_strong: bool,
    may_skip_scan: bool,
    allowance: int,
    channel: np.ndarray,
) -> tuple[int, int, float, float, bool, float, float, float]:
    """Fit the frame in the residual to the `known` tracks, and write its channel if that is all.

    It returns how far it got, the paths' count, the noise and the frame's energy. Then come whether
    it scanned, and the results of `update` and `synthesise`.
    """
    fit, detector, values = fast.fitting, fast.detector, fast.fitting.workspace.residual
    if not is_homogeneous(fast.marginals, values, colour, fast.raw_outlier):
        return UNTOUCHED, 0, 0.0, 0.0, False, 0.0, 0.0, 0.0
    whole = max(energy(values), 1e-15)
    predict(fit.geometry, fit.nodes, fast.track_state, known, age, unit)
    shape_gains(fast.track_state, known)
    count = add_paths(fit, tables, 0, fit.floor * whole, fast.track_state.next, False, known)
    lost = known - count
    if count < lost and (age == 1 or not count):  # over a gap, young tracks are often lost
        return LOST, 0, 0.0, 0.0, False, 0.0, 0.0, 0.0

    for births in range(lost + _MOST_BIRTHS + 1):
        live = fit.rows[:count]
        noise = _refine(fast, tables, live, whole, allowance)
        if births and resolve_ambiguities(fit, tables, live, noise, not births):
            noise = _refine(fast, tables, live, whole, allowance)
        if not _is_accepted(fast, live, noise):
            break
        median, num_detected, marginal = delay_profile(
            detector.blocks, values, colour, detector.detection, detector.marginal
        )
        if not num_detected:  # until then, a path that is yet to be found makes the rows uneven
            if not is_homogeneous(fast.marginals, values, colour, fast.residual_outlier):
                break
            scans = marginal + births > 0 or not may_skip_scan
            level = noise * tables.samples / len(detector.blocks.strongest)
            cutoff = (detector.idle_threshold if are_strong else detector.quick_threshold) * min(
                median or np.inf, level
            )
            if not noise < baseline_noise or (scans and shows_a_peak(detector, tables, cutoff)):
                break
            take_deferred(fit.geometry, fit.nodes, fit.paths, live)
            least, mean = update(fit, live, fast.track_state, known, age, noise, unit)
            synthesised = synthesise(fit, tables, live, noise, unit, fast.buffers, channel)
            return DONE, count, noise, whole, scans, least, mean, synthesised

        has_terms = False  # rays would come to make up for one that has changed
        for path in live:
            has_terms |= fit.paths.has_gain[path]
        if (
            has_terms
            or births == lost + _MOST_BIRTHS
            or count >= min(len(fast.buffers.table), len(fit.rows))
        ):
            break
        misfit = noise * tables.samples - median * len(detector.blocks.strongest)
        misfit /= max(lost - births, 1)  # which so many paths are expected to share
        if not find_birth(detector, fit, tables, fast.track_state, live, misfit, fast.born):
            break
        count = add_paths(
            fit, tables, count, fit.floor * whole, fast.born, count > 0, min(count, 1)
        )
        if count == len(live):
            break
    reopen_deferred(fit.paths, fit.rows[:count])
    return FOLLOWED, count, noise, whole, False, 0.0, 0.0, 0.0
