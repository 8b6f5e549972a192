"""Which other readings of a frame are tried, and the error of the worst one that fits."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....metrics import quotient, total_power
from ...base import Options
from ..choose import Candidate, Model, choose
from ..fitting import Fit, PathFitter
from ..history.checks import Checks
from ..models import DENSE_NMSE, Models, cold_channel
from ..noise.covariance import RAY_DOF
from ..paths.nodes import MANY_ROWS
from ..paths.window_terms import MOST_WINDOWS
from ..plan import Plan
from ..report import Report
from ..tables import Tables
from .chain_gains import plain_length, read_chain_gains
from .evidence import fit_length, length_ratio, white_power

_FEW_DOF = 0.15  # of the rows; rays with fewer, that leave only noise, need no check
_SELECTION_BIAS = 1.6  # a larger model was chosen on the frame that it is judged by
# Of the dense description's length. Shorter ones do not fit by chance; an envelope does so sooner.
_SHORT_ENVELOPE, _SHORT_RAYS = 0.45, 0.75
_FOLDS = 8  # one slot in so many is held out
_CLEAN_SLOT = 0.5  # its weight
_EXCESS, _SMALL_NMSE = 4.0, 0.01  # times the predicted NMSE; and one that needs no second fold
_LARGE_NMSE = 0.4  # no check could make it much worse
_POOR_NMSE = 0.25  # from there on, the estimate may be worse than least squares
_GAINS_LEAD = 10.0  # nats, by which chains' gains must beat the same rays without them
_CHAINS_EVERY = 16  # tracked frames; hardware changes slowly
_FAILED_FOR = 8  # tracked frames, for which a check that failed stands
_MISPLACED = 3.0  # times the blind share: misfit moves paths into it, and loses those there
_MISPLACED_NMSE = 0.5  # of rays between narrow beams, under hardware that is not as described
_COMPARED_RAYS = 8  # of the reading with chains' gains


class Verdict(NamedTuple):
    nmse: float
    blames_chains: bool = False
    overfit_nmse: float = 0.0  # the part that is known to be the paths' own invention


class Validator:
    """It reads frames in buffers of its own, which are made when they are first needed."""

    def __init__(self, tables: Tables, options: Options) -> None:
        self._tables = tables
        self._max_paths = options.max_paths
        self._work = options.max_work or math.inf

    def validate(self, models: Models, best: Candidate, checks: Checks) -> Candidate:
        """With the error that the checks find. Paths that they refute give way to the diffuse
        term alone, or else are shrunk."""
        fit = models.fit
        checks.count()
        nmse, blames_chains, invented = self._judge(fit, models.found, best, checks)
        weight = self._unseen_weight(fit, best, checks) if nmse >= _POOR_NMSE else 1.0
        has_fault = best.has_fault or blames_chains
        if best.has_fault and fit.frame.whitener.blind_share:
            nmse = max(nmse, _MISPLACED_NMSE)
            invented = max(invented, _MISPLACED_NMSE)
        channel = None
        if nmse > 2 * best.nmse and weight < 1 and not has_fault:
            refuted = best._replace(error=nmse * best.signal, is_validated=True)
            if (other := choose(refuted, models.alone)) is not refuted:
                channel = other.channel
                nmse = max(other.nmse, nmse / 2)
        if channel is None:
            channel = models.shrunk(best.channel, invented * best.signal, weight)
        return best._replace(
            channel=channel,
            error=nmse * best.signal,
            nmse=nmse,
            is_validated=True,
            inflation=quotient(nmse, best.nmse),
            has_fault=has_fault,
        )

    def _judge(self, fit: Fit, found: Report, best: Candidate, checks: Checks) -> Verdict:
        paths, own = fit.paths, best.nmse
        few = _FEW_DOF * paths.sensing.num_rows
        is_simple = sum(paths.state.dof[paths.live].tolist()) < few
        if (best.is_clean and is_simple and not paths.any_gain) or not own < _LARGE_NMSE:
            return Verdict(own)
        if _hides_chains(fit) and checks.chains.is_due and paths.budget.allows_a_check:
            checks.chains.start(_CHAINS_EVERY, self._by_chain_gains(fit))
        verdict = Verdict(checks.chains.result, blames_chains=checks.chains.result > own)
        if verdict.nmse < _LARGE_NMSE:
            other = self._by_other_slots(fit, found, best, checks)
            verdict = other if other.nmse > 2 * verdict.nmse else verdict
        blind = 0.0 if best.is_clean else _MISPLACED * found.blind_share
        is_few = best.is_clean and RAY_DOF * paths.count < few
        biased = own if best.has_fault or best.is_validated or is_few else own * _SELECTION_BIAS
        return verdict._replace(nmse=min(max(verdict.nmse, blind, biased), 1.0))

    def _unseen_weight(self, fit: Fit, best: Candidate, checks: Checks) -> float:
        """For what a poor estimate holds where the combiner does not see."""
        has_unseen = fit.frame.sensing.num_rows < fit.frame.whitener.config.num_antennas
        if not has_unseen or best.has_fault or best.model is Model.FIELD:
            return 1.0
        if checks.unseen.is_due and len(slots := _slots_to_hold_out(fit)):
            self._hold_out(fit, slots[1::_FOLDS], best.channel, checks)
        return checks.unseen.result

    def _by_chain_gains(self, fit: Fit) -> float:
        """The NMSE if the chains have gains that a few rays show."""
        scoring = _scoring(fit)
        given = self._ray_fitter, fit.frame, self._work, *scoring
        reading = read_chain_gains(*given)
        if not reading.length < plain_length(*given) - _GAINS_LEAD:
            return 0.0
        if reading.length < fit_length(fit.paths, *scoring):
            return reading.error(phases_only=False)
        # Their sizes may be a shadow.
        return reading.error(phases_only=True) if fit.paths.envelopes else 0.0

    def _by_other_slots(self, fit: Fit, found: Report, best: Candidate, checks: Checks) -> Verdict:
        """Cross-validate paths that could have fitted any frame, and what looks like noise."""
        paths, own = fit.paths, best.nmse
        could_span_rows = paths.envelopes and paths.sensing.num_rows < 2 * MOST_WINDOWS
        short = _SHORT_ENVELOPE if could_span_rows else _SHORT_RAYS
        ratio = 0.0
        is_flexible = paths.any_gain or paths.sensing.num_rows < MANY_ROWS or own > DENSE_NMSE
        if paths.count and is_flexible and best.model is Model.PATHS:
            ratio = length_ratio(paths, *_scoring(fit), least=short)
        is_rays = best.is_clean and not paths.any_gain
        white = white_power(self._tables.taps, fit, found, None if is_rays else best.channel)
        white /= best.signal
        if ratio < short and white < _EXCESS * own:
            return Verdict(0.0)
        if not len(clean := _slots_to_hold_out(fit)):
            unseen = 1 - len(paths.sensing.svd.values) / best.channel.shape[1]
            nmse = white + unseen if ratio >= short else white
        elif not checks.refutation.is_due:
            nmse = checks.refutation.result
        else:
            nmse = self._hold_out(fit, clean[1::_FOLDS], best.channel, checks)
            if nmse > max(_EXCESS * own, _SMALL_NMSE):  # the smaller fit may just have failed
                nmse = min(nmse, 2 * self._hold_out(fit, clean[::_FOLDS], best.channel, checks))
            if ratio < short and not (paths.envelopes or found.undelayed):
                nmse = min(nmse, white)
            if nmse > _LARGE_NMSE:
                checks.refutation.start(_FAILED_FOR, nmse)
        return Verdict(nmse, overfit_nmse=nmse if ratio > 1 else 0.0)

    def _hold_out(self, fit: Fit, slots: np.ndarray, channel: np.ndarray, checks: Checks) -> float:
        """The NMSE between the estimate and one that is made without these slots.

        It also regresses what they add on what that one expects of them, for the unseen weight.
        """
        frame, residual, whitener = fit.frame, fit.paths.residual, fit.frame.whitener
        present = frame.sensing.present.copy()
        present[slots] = False
        whole, kept = frame.sensing, frame.sensing.whole.of_slots(present)
        if not kept.num_rows:
            return 0.0
        values = residual.model + residual.unweighted
        part = frame._replace(values=values * kept.row_mask, sensing=kept)
        plan = Plan(self._work, fit.plan.known_noise)
        other = cold_channel(self._tables, self._cold_fitter, part, plan)[0]
        scaled = other[whitener.rows] * (whitener.has_pilot[:, None] / np.float32(frame.scale))
        seen = kept.svd.to_antennas.apply(kept.svd.from_antennas.apply(scaled))
        expected = whole.forward.apply(scaled - seen)
        match = np.vdot(expected, values - whole.forward.apply(seen)).real
        weight = float(np.clip(match / max(total_power(expected), 1e-30), 0, 1))
        checks.unseen.start(_FAILED_FOR, weight)
        used = whitener.rows[self._tables.taps.comb]
        ours, other = channel[used], other[used]
        return total_power(ours - other) / max(min(total_power(ours), total_power(other)), 1e-300)

    @cached_property
    def _cold_fitter(self) -> PathFitter:
        return PathFitter(self._tables, self._max_paths, aligns_slots=False)

    @cached_property
    def _ray_fitter(self) -> PathFitter:
        return PathFitter(self._tables, _COMPARED_RAYS, aligns_slots=False, corrects=False)


def _hides_chains(fit: Fit) -> bool:
    whitener = fit.frame.whitener
    has_own_rows = whitener.wiring is not None or not whitener.is_spread
    return whitener.config.num_rf_chains > 1 and has_own_rows


def _slots_to_hold_out(fit: Fit) -> np.ndarray:
    """None of narrow beams: one that is held out takes its paths with it."""
    paths = fit.paths
    clean = np.flatnonzero(paths.sensing.present & (fit.covariance.slot_weights > _CLEAN_SLOT))
    can_check = len(clean) > 1 and fit.frame.whitener.is_spread and paths.budget.allows_a_check
    return clean if can_check else clean[:0]


def _scoring(fit: Fit) -> tuple[float, float]:
    """The threshold and the noise by which description lengths are counted."""
    noise = fit.paths.noise
    return fit.threshold, max(min(noise, fit.floor or noise), fit.paths.floor, 1e-30)
