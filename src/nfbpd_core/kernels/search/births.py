"""Birth detection for the fast path: is there anything new, and if it is one clear ray, where?"""

from dataclasses import dataclass

import numpy as np

from ..paths.addition import Candidates
from ..paths.signature import make_signature, match_band
from ..paths.state import Nodes, PathState, SensingTables
from ..paths.steering import NO_PATH
from ..paths.tracks import TrackState, set_delay, taps_apart
from ..runtime.bundle import Bundle
from ..runtime.jit import helper
from ..runtime.lanes import phasor, total
from ..runtime.processor import WIDE
from ..runtime.wide import load_interleaved, load_real, splat
from .beams import Beams, BeamScratch, scan
from .delay_profile import DelayBlocks

_DELAY_STEP = 0.25  # taps between the delays that are tried
_BLOCK_REACH = 1.5  # blocks; a block also stands for its neighbours
# An error of a path's envelope or of the hardware shows at that path's delay, and a smooth gain
# reaches three taps. A ray that is further from all, and much of the misfit, is no such error.
_MIN_TAPS_APART, _MIN_MISFIT_SHARE = 4.0, 0.25
# Nor is one at that delay, if it comes from elsewhere and has this share of the path's energy.
_MIN_RADIANS_APART, _OWN_SHARE = 20.0, 0.1


@dataclass(frozen=True, eq=False)
class BirthDetector(Bundle):
    """What a `Search` owns, and its rules."""

    blocks: DelayBlocks
    beams: Beams
    rings: np.ndarray
    quick_rings: int
    weights: np.ndarray
    limits: np.ndarray  # (directions, 4): the nearest position in each
    inverse_range: np.ndarray  # (directions,), for a unit of curvature
    near_limit: float  # a peak of more inverse range needs a closer look; negative if all do
    scratch: BeamScratch
    peaks: np.ndarray  # a row for each block of a quick scan
    matched: np.ndarray  # (whole lanes,), scratch
    norms: np.ndarray
    unit: np.ndarray  # an amplitude of 1 for each group
    detection: float  # shares of the median block's energy
    marginal: float
    quick_threshold: float  # for a peak, times a block's energy
    idle_threshold: float  # the same among strong tracks


@helper
def _scan(detector: BirthDetector, tables: SensingTables, blocks: int, rings: int) -> None:
    for n in range(len(detector.scratch.gains)):
        detector.scratch.gains[n] = tables.gains[n].conjugate()
    chosen = (
        detector.blocks.rows,
        detector.blocks.strongest[:blocks],
        detector.rings[:rings],
        detector.weights,
    )
    scan(
        detector.beams,
        tables.adjoint,
        *chosen,
        detector.scratch,
        detector.peaks,
        detector.weights[:0],
    )


@helper
def shows_a_peak(detector: BirthDetector, tables: SensingTables, cutoff: float) -> bool:
    """After `delay_profile`, a quick scan."""
    _scan(detector, tables, len(detector.peaks), detector.quick_rings)
    highest = 0.0
    for row in detector.peaks:
        highest = max(highest, row[0].height)
    return highest >= cutoff


@helper
def _best_delay(nodes: Nodes, detector: BirthDetector) -> tuple[float, float]:
    """Where about the strongest block `detector.matched` adds up best, and its power there."""
    width, best, most = len(nodes.has_pilot) / len(detector.blocks.strongest), 0.0, 0.0
    for index in range(int(2 * _BLOCK_REACH * width / _DELAY_STEP)):
        taps, beam = (
            (detector.blocks.strongest[0] - _BLOCK_REACH) * width + index * _DELAY_STEP,
            splat(0j),
        )
        for m in range(0, len(detector.matched), WIDE):
            rotation = phasor(load_real(nodes.subcarriers, m) * taps)
            beam += load_interleaved(detector.matched, m) * rotation
        whole = total(beam)
        if whole.real**2 + whole.imag**2 > most:
            best, most = taps, whole.real**2 + whole.imag**2
    return best, most


@helper
def find_birth(
    detector: BirthDetector,
    fit: PathState,
    tables: SensingTables,
    track_state: TrackState,
    live: np.ndarray,
    misfit: float,
    out: Candidates,
) -> bool:
    """After `delay_profile`, write the strongest block's ray to `out`; say whether it is clearly
    new.
    """
    geometry, nodes, workspace, paths = fit.geometry, fit.nodes, fit.workspace, fit.paths
    _scan(detector, tables, min(len(detector.peaks), 1), len(detector.rings))
    peak, position = detector.peaks[0, 0], out.positions[0]
    for axis in range(4):
        position[axis] = detector.limits[peak.cell, axis]
    position[3] = min(position[3], detector.rings[peak.ring, 0] * detector.inverse_range[peak.cell])
    if position[3] > detector.near_limit:
        return False
    make_signature(fit, tables, position, detector.unit, out.spreads[0], out.dopplers[0], NO_PATH)
    match_band(nodes, workspace, workspace.nodes[0], detector.matched, detector.norms)
    (taps, power), norm = _best_delay(nodes, detector), 1e-30
    for each in detector.norms:
        norm += each
    set_delay(nodes, track_state, out, 0, taps)
    out.norms[0], is_new = norm, power > _MIN_MISFIT_SHARE * misfit * norm
    for path in live:
        square, first = 0.0, paths.amplitudes.shape[1] + 1
        for axis in range(geometry.rank):
            apart = position[axis] - paths.positions[path, axis]
            square += apart**2 * paths.metrics[path, first + axis]
        is_own = square > _MIN_RADIANS_APART**2 and power > _OWN_SHARE * paths.energies[path] * norm
        is_new &= is_own or abs(taps_apart(nodes, taps, paths.delays[path])) > _MIN_TAPS_APART
    return is_new
