"""The test over delay, which makes candidate paths of the search's positions."""

import math

import numpy as np
import scipy.special

from ....kernels.paths.addition import Candidates, new_candidates
from ....model.sensing import Sensing
from ...delays import in_window, strongest_delays
from ..paths.frequency_basis import FrequencyBasis
from ..paths.pathset import PathSet
from .lobes import lobe_heights, real_share
from .scanner import ScanTables
from .search import Proposal

KEEP = 0.6  # of the threshold: a path has passed it once, and noise has moved it since
LOCK_ENERGY = 100.0  # noise variances that the tracks must explain, for a quick scan to do
_FALSE_ALARM = 0.002  # per frame
_PRESELECTION = 0.6  # of the threshold: a cell may be 1 dB off along two axes, and in delay
_EXCESS_SIGMAS = 4.0  # standard deviations


class Detector:
    """Energies and log likelihoods are in noise variances.

    Attributes:
        ambiguity_dof: the degrees of freedom of a weak path's choice among its grating lobes.
    """

    def __init__(self, tables: ScanTables, gains: FrequencyBasis) -> None:
        self._gains, self._pilots = gains, tables.num_pilots
        self._groups, axes = tables.array.num_groups, min(tables.array.rank, 2)
        # The largest of a smooth random field in d dimensions has a tail of t^(d / 2) exp(-t).
        level = math.log(max(tables.num_positions / 2**axes, 1) * self._pilots / _FALSE_ALARM)
        # Lobes almost as high as the main one pass a threshold together, and count as one cell.
        blur = np.std(2 * np.pi * gains.fractions[gains.pilots]) * tables.taps_per_metre
        alike = np.exp(-level / 2 * (1 - lobe_heights(tables.array, tables.lobes, blur)))
        self.ambiguity_dof = math.log1p(alike @ real_share(tables.lobes))
        level -= self.ambiguity_dof
        one_gain = level + (axes + 1 + (self._pilots > 1)) / 2 * math.log(level)
        self._all_gains = scipy.special.gammainccinv(self._groups, math.exp(-one_gain))
        # Well above the share of its energy that chance gives one delay of a path with none.
        self._ray_share = min(1.7 * (math.log(self._pilots) + 8) / self._pilots, 0.7)

    def threshold(self, sensing: Sensing) -> float:
        """What a new path must explain. The noise is measured with the path still in it."""
        samples = sensing.num_samples
        return -samples * math.expm1(-self._all_gains / samples)

    def candidates(
        self, paths: PathSet, proposal: Proposal, threshold: float
    ) -> tuple[Candidates, np.ndarray]:
        """Those positions that may be paths, strongest first, and the log-likelihood ratio for
        each.
        """
        matched = paths.match(paths.group_steering(proposal.positions))
        matched = matched.reshape(len(proposal.positions), self._groups, matched.shape[1])
        taps, coherent, whole, spread = strongest_delays(matched, proposal.windows)
        taps = in_window(self._gains.config, taps)
        precisions, terms = 1 / (proposal.norms * paths.noise), self._pilots * self._groups
        llr = coherent * precisions / self._pilots
        # A gain with no one delay can only hide in an energy well above that of noise.
        raw = llr < self._ray_share * (spread * precisions - terms)
        raw &= whole * precisions - terms > _EXCESS_SIGMAS * math.sqrt(terms)
        gains, dof = {}, np.zeros(len(taps))
        for index in np.flatnonzero(raw):
            # The scan's norm is rough, and a gain's test adds up its error over the band.
            norms = paths.band_norms(paths.group_steering(proposal.positions[[index]]))
            mean = float(norms[:, self._gains.pilots].mean())
            matched[index] *= np.sqrt(mean / norms)
            llr[index] *= 1 / (mean * paths.noise) / precisions[index]
            precisions[index] = 1 / (mean * paths.noise)
            ((delay,), (best,), _, _) = strongest_delays(matched[[index]])
            if best / self._pilots > self._ray_share * (spread[index] - terms / precisions[index]):
                continue  # it is a ray, at a delay outside its window
            delay = in_window(self._gains.config, delay)
            _, sizes, shapes = np.linalg.svd(matched[index], full_matrices=False)
            fit = self._gains.smooth(sizes[0] * shapes[:1], np.array([delay]), precisions[[index]])
            if fit.llr[0] > max(llr[index], threshold):
                gains[index] = fit.gains[0] / np.sqrt(
                    np.mean(np.abs(fit.gains[0, self._gains.pilots]) ** 2)
                )
                taps[index], llr[index], dof[index] = (
                    delay,
                    fit.llr[0],
                    fit.dof[0],
                )

        order = np.argsort(-llr, kind="stable")[: (llr > _PRESELECTION * threshold).sum()]
        found = new_candidates(len(order), 0)._replace(
            positions=proposal.positions[order],
            delays=taps[order],
            gains=self._gains.delayed(taps[order]),
            dof=dof[order],
            norms=proposal.norms[order] * self._pilots,
            needed=threshold + dof[order],
        )
        for row in np.flatnonzero(found.dof):
            found.gains[row] = gains[order[row]]
        return found, llr[order]
