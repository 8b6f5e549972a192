"""The reading of a frame as a few rays behind RF chains of unknown gains.

Where each chain has antennas or beams of its own, an envelope or many rays absorb such gains, and
leave no residual.
"""

from typing import NamedTuple

import numpy as np

from ....model.whitening import Whitened
from ..fitting import Fit, PathFitter
from ..hardware_scores import chain_scores
from ..noise.interferers import Interferer
from ..plan import Plan, only_rays
from .evidence import fit_length

# Of the frame's energy, for a ray to join. Weak rays would hold the chains' errors in place.
_SHARES = (1.0, 0.05, 0.005, 2e-4)
_ALTERNATIONS = 4  # between gains and rays, at each share
_PRIOR_VARIANCE = 0.1  # of a gain
_SIZES = 0.7, 1.4  # beyond these it is a shadow


class ChainGains(NamedTuple):
    gains: np.ndarray
    energies: np.ndarray  # of the rays, in each chain
    length: float  # of this description, in nats

    def error(self, phases_only: bool) -> float:
        """The NMSE of a channel that has taken these gains in."""
        gains, shares = self.gains, self.energies / max(self.energies.sum(), 1e-30)
        gains = gains / np.abs(gains) if phases_only else gains
        return max(2 - 2 * abs(shares @ gains) / np.sqrt(shares @ np.abs(gains) ** 2 + 1e-300), 0.0)


def plain_length(
    fitter: PathFitter, frame: Whitened, work: float, threshold: float, noise: float
) -> float:
    """Of as many rays as `read_chain_gains` may take, without the gains."""
    fitter.tracks.reset()
    _fit(fitter, frame, np.ones(1), only_rays(_SHARES[-1], work))
    return fit_length(fitter.paths, threshold, noise)


def read_chain_gains(
    fitter: PathFitter, frame: Whitened, work: float, threshold: float, noise: float
) -> ChainGains:
    """Each fit starts from the rays of the one before."""
    paths, live = fitter.paths, frame.sensing.live
    gains = np.ones(live.shape[1], complex)
    interferers: tuple[Interferer, ...] = ()
    fitter.tracks.reset()
    for share in _SHARES:
        plan = only_rays(share, work)._replace(interferers=interferers)
        interferers = _fit(fitter, frame, gains, plan).covariance.interferers
        for _ in range(_ALTERNATIONS):
            scores, energies = (each.sum(axis=1) for each in chain_scores(paths.residual, live))
            new = gains * (1 + scores / (energies + paths.noise / _PRIOR_VARIANCE + 1e-30))
            sizes = np.abs(new) / max(np.abs(new).mean(), 1e-30)
            new = np.exp(1j * np.angle(new)) * sizes.clip(*_SIZES)
            paths.residual.multiply_slots(np.tile(gains / new, len(live)))
            paths.mark_for_refit(float(np.abs(gains / new - 1) ** 2 @ energies))
            paths.refine()
            gains = new
        fitter.tracks.update()
    penalty = np.sort(np.log1p(energies * _PRIOR_VARIANCE / noise))[1:].sum()
    return ChainGains(gains, energies, fit_length(paths, threshold, noise) + float(penalty))


def _fit(fitter: PathFitter, frame: Whitened, gains: np.ndarray, plan: Plan) -> Fit:
    values = frame.values / np.resize(gains, frame.values.shape[1]).astype(np.complex64)
    fit = fitter.fit(fitter.copied(frame._replace(values=values)), plan)
    fitter.tracks.update()
    return fit
