"""Beams that are not quite what their table says.

Under narrow beams a ray can fit one beam's error: it hides in a sidelobe, or all but cancels
another ray, and is given far more power than the frame shows. Such a fit is made again, strictly:
of plain rays that are strong, apart from each other and inside the beams.
"""

import numpy as np

from ...kernels.linalg.products import energy
from ...kernels.paths.addition import Candidates
from .error_prediction import loads
from .miscalibration import Miscalibration
from .paths.pathset import PathSet

STRICT_SHARE = 0.03  # of the frame's energy, for a ray of a strict fit
_SAFE_LOAD = 0.3  # of the rows at one delay; rays that use fewer cannot fit whatever is there
_HIDDEN_POWER = 1.5  # times what the frame shows
_BLIND_SHARE = 0.7  # beyond it, true paths are mostly hidden too
_DIMMEST = 0.25  # of the combiner's gain
_APART_RAD = 1.8  # rms: one beam


def is_overfitted(paths: PathSet) -> bool:
    whitener = paths.residual.whitener
    if whitener.is_spread or whitener.blind_share > _BLIND_SHARE:
        return False
    state, live, count = paths.state, paths.live, whitener.config.num_antennas
    if not (paths.any_gain or (paths.count and loads(paths).max() > _SAFE_LOAD)):
        return False
    powers = np.mean(np.abs(paths.steering(live).weights[:, :count]) ** 2, axis=1)
    over_band = np.abs(state.gains[live, : len(paths.has_pilot)]) ** 2 @ paths.has_pilot
    expected = powers @ over_band * whitener.gain
    return bool(expected > _HIDDEN_POWER * energy(paths.residual.observed))


def within_beams(paths: PathSet, rays: Candidates) -> np.ndarray:
    whitener = paths.residual.whitener
    known = paths.state.positions[paths.live]
    apart = whitener.array.radians_apart(rays.positions[:, None], known)
    least = _DIMMEST * whitener.gain * whitener.num_pilots / whitener.array.num_groups
    return (apart > _APART_RAD).all(axis=1) & (rays.norms > least) & (rays.dof == 0)


def pattern_errors(paths: PathSet, floor: float) -> Miscalibration:
    """What a strict fit leaves above the noise's `floor`."""
    misfit = max(paths.noise - floor, 0) * paths.sensing.num_samples
    explained = paths.state.energies[paths.live].sum()
    return Miscalibration(None, float(misfit / max(misfit + explained, 1e-300)), floor)
