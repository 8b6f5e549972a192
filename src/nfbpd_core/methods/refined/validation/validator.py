"""Which other readings of a frame are tried, and the error of the worst one that fits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....metrics import total_power
from ....model.whitening import Whitened, Whitener
from ...noise_level import Taps, quantile, to_delay
from ..finalisation import Outcome
from ..fitting import PathFitter
from ..noise.covariance import RAY_DOF
from ..paths.nodes import MANY_ROWS
from ..paths.window_terms import MOST_WINDOWS
from ..report import Report
from .chain_gains import plain_length, read_chain_gains
from .evidence import fit_length, length_ratio

_FEW_DOF = 0.15  # of the rows; rays with fewer, that leave only noise, need no check
_SELECTION_BIAS = 1.6  # a larger model was chosen on the frame that it is judged by
# Of the dense description's length. Shorter ones do not fit by chance; an envelope does so sooner.
_SHORT_ENVELOPE, _SHORT_RAYS = 0.45, 0.75
_FOLDS = 8  # one slot in so many is held out
_CLEAN_SLOT = 0.5  # its weight
_SURPRISE, _SMALL_NMSE = 4.0, 0.01  # times the predicted NMSE; and one that needs no second fold
_LARGE_NMSE = 0.4  # no check could make it much worse
_DENSE_NMSE = 0.06  # plain rays that leave so much may be fitting a dense channel
_POOR_NMSE = 0.25  # from there on, the estimate may be worse than least squares
_GAINS_LEAD = 10.0  # nats, by which chains' gains must beat the same rays without them
_CHAINS_EVERY = 16  # tracked frames; hardware changes slowly
_FAILED_FOR = 8  # tracked frames, for which a check that failed stands
_MISPLACED = 3.0  # times the blind share: misfit moves paths into it, and loses those there
_TAPS_TO_JUDGE = 16


class Verdict(NamedTuple):
    nmse: float
    blames_chains: bool = False
    overfit_nmse: float = 0.0  # the part that is known to be the paths' own invention
    unseen_weight: float = 1.0  # for what the estimate holds where the combiner does not see


class Validator:
    """For one fitter's frames. It changes nothing of the fit.

    Args:
        refit: makes a cold estimate (M, N) of a frame, in buffers of its own.
        ray_fitter: gives a fitter that tracks a few rays, also with buffers of its own.
        knows_noise: the caller has given the noise, so what exceeds it is channel.
    """

    def __init__(
        self,
        whitener: Whitener,
        fitter: PathFitter,
        refit: Callable[[Whitened], np.ndarray],
        ray_fitter: Callable[[], PathFitter],
        knows_noise: bool,
    ) -> None:
        self._fitter, self._taps = fitter, Taps(whitener)
        self._refit, self._ray_fitter, self._knows_noise = refit, ray_fitter, knows_noise
        self.reset()

    @property
    def _whitener(self) -> Whitener:
        return self._fitter.residual.whitener

    @property
    def _hides_chains(self) -> bool:
        whitener = self._whitener
        return whitener.config.num_rf_chains > 1 and (
            whitener.wiring is not None or not whitener.is_spread
        )

    def reset(self) -> None:
        self._chain_nmse, self._age = 0.0, _CHAINS_EVERY
        self._unseen_weight, self._unseen_age, self._failure = 1.0, _CHAINS_EVERY, 0.0

    def judge(self, frame: Whitened, found: Report, outcome: Outcome) -> Verdict:
        step = 1 if self._fitter.tracker.has_frame else _CHAINS_EVERY
        self._age, self._unseen_age = self._age + step, self._unseen_age + step
        verdict = self._judge(frame, found, outcome)
        has_unseen = frame.sensing.num_rows < self._whitener.config.num_antennas
        if not (verdict.nmse >= _POOR_NMSE and has_unseen) or outcome.has_fault or outcome.is_dense:
            return verdict
        if self._unseen_age >= _FAILED_FOR and len(slots := self._slots_to_hold_out()):
            self._hold_out(slots[1::_FOLDS], frame, found.channel)
        return verdict._replace(unseen_weight=self._unseen_weight)

    def _judge(self, frame: Whitened, found: Report, outcome: Outcome) -> Verdict:
        paths, own = self._fitter.paths, outcome.nmse
        is_simple = sum(paths.state.dof[paths.live].tolist()) < _FEW_DOF * paths.sensing.num_rows
        if (outcome.is_clean and is_simple and not paths.any_gain) or not own < _LARGE_NMSE:
            return Verdict(own)
        self._noise = max(min(paths.noise, self._fitter.floor or paths.noise), paths.floor, 1e-30)
        if self._hides_chains and self._age >= _CHAINS_EVERY and paths.budget.allows_a_check:
            self._chain_nmse, self._age = self._by_chain_gains(frame), 0
        verdict = Verdict(self._chain_nmse, blames_chains=self._chain_nmse > own)
        if verdict.nmse < _LARGE_NMSE:
            other = self._by_other_slots(frame, found, outcome)
            verdict = other if other.nmse > 2 * verdict.nmse else verdict
        blind = _MISPLACED * self._fitter.blindness.share * (not outcome.is_clean)
        is_few = outcome.is_clean and RAY_DOF * paths.count < _FEW_DOF * paths.sensing.num_rows
        biased = own * (1 if outcome.has_fault or outcome.is_dense or is_few else _SELECTION_BIAS)
        return verdict._replace(nmse=min(max(verdict.nmse, blind, biased), 1.0))

    def _by_chain_gains(self, frame: Whitened) -> float:
        """The NMSE if the chains have gains that a few rays show."""
        rays, paths, scoring = self._ray_fitter(), self._fitter.paths, self._scoring
        reading = read_chain_gains(rays, frame, *scoring)
        if not reading.length < plain_length(rays, frame, *scoring) - _GAINS_LEAD:
            return 0.0
        if reading.length < fit_length(paths, *scoring):
            return reading.error(phases_only=False)
        return reading.error(phases_only=True) if paths.envelopes else 0.0  # sizes may be a shadow

    def _by_other_slots(self, frame: Whitened, found: Report, outcome: Outcome) -> Verdict:
        """Cross-validate paths that could have fitted any frame, and what looks like noise."""
        paths, own = self._fitter.paths, outcome.nmse
        could_span_rows = paths.envelopes and paths.sensing.num_rows < 2 * MOST_WINDOWS
        short, ratio = _SHORT_ENVELOPE if could_span_rows else _SHORT_RAYS, 0.0
        is_flexible = paths.any_gain or paths.sensing.num_rows < MANY_ROWS or own > _DENSE_NMSE
        if paths.count and is_flexible and not outcome.is_dense:
            ratio = length_ratio(paths, *self._scoring, least=short)
        white = self.white_power(found, outcome) / outcome.signal
        if ratio < short and white < _SURPRISE * own:
            return Verdict(0.0)
        if not len(clean := self._slots_to_hold_out()):
            unseen = 1 - len(paths.sensing.svd.values) / self._whitener.config.num_antennas
            nmse = white + unseen * (ratio >= short)
        elif self._unseen_age < _FAILED_FOR and self._failure:
            nmse = self._failure
        else:
            nmse = self._hold_out(clean[1::_FOLDS], frame, found.channel)
            if nmse > max(_SURPRISE * own, _SMALL_NMSE):  # the smaller fit may just have failed
                nmse = min(nmse, 2 * self._hold_out(clean[::_FOLDS], frame, found.channel))
            if ratio < short and not (paths.envelopes or found.undelayed):
                nmse = min(nmse, white)
            self._failure = nmse * (nmse > _LARGE_NMSE)
        return Verdict(nmse, overfit_nmse=nmse * (ratio > 1))

    def _slots_to_hold_out(self) -> np.ndarray:
        """None of narrow beams: one that is held out takes its paths with it."""
        paths, weights = self._fitter.paths, self._fitter.covariance.slot_weights
        clean = np.flatnonzero(paths.sensing.present & (weights > _CLEAN_SLOT))
        can_check = len(clean) > 1 and self._whitener.is_spread and paths.budget.allows_a_check
        return clean if can_check else clean[:0]

    def white_power(self, found: Report, outcome: Outcome) -> float:
        """What the estimate holds at all delays alike, as noise and interference would."""
        undelayed = float(sum(each.mean() for each in found.undelayed))
        taps, paths = self._taps, self._fitter.paths
        is_rays = outcome.is_clean and not paths.any_gain
        if is_rays or self._knows_noise or taps.count < _TAPS_TO_JUDGE:
            return undelayed
        taper = np.hanning(taps.count + 2)[1:-1, None].astype(np.float32)
        band = found.channel[self._whitener.rows[taps.comb]] * (taper / paths.residual.scale)
        profile = np.mean(np.abs(to_delay(band)) ** 2, axis=1) / np.mean(taper**2)
        return max(undelayed, float(quantile(profile, 0.25)))

    def _hold_out(self, slots: np.ndarray, frame: Whitened, channel: np.ndarray) -> float:
        """The NMSE between the estimate and one that is made without these slots.

        It also regresses what they add on what that one expects of them, for the unseen weight.
        """
        residual, present = self._fitter.residual, frame.sensing.present.copy()
        present[slots] = False
        whole, kept = frame.sensing, frame.sensing.whole.of_slots(present)
        if not kept.num_rows:
            return 0.0
        values = residual.model + residual.unweighted
        other = self._refit(frame._replace(values=values * kept.row_mask, sensing=kept))
        scaled = other[self._whitener.rows] * (
            self._whitener.has_pilot[:, None] / np.float32(frame.scale)
        )
        seen = kept.svd.to_antennas.apply(kept.svd.from_antennas.apply(scaled))
        expected = whole.forward.apply(scaled - seen)
        match = np.vdot(expected, values - whole.forward.apply(seen)).real
        self._unseen_weight = float(np.clip(match / max(total_power(expected), 1e-30), 0, 1))
        self._unseen_age, used = 0, self._whitener.rows[self._taps.comb]
        ours, other = channel[used], other[used]
        return total_power(ours - other) / max(min(total_power(ours), total_power(other)), 1e-300)

    @property
    def _scoring(self) -> tuple[float, float]:
        return self._fitter.threshold, self._noise
