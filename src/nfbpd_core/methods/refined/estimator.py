"""`bpd-refined` as a method: it fits the paths, and makes an estimate of them."""

import copy
import math
import weakref
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...estimate import GAINS, Estimate, with_prediction
from ...metrics import quotient
from ...model.whitening import Whitened, Whitener
from ..base import Method, Options, Uncertainty
from .config_mismatch import has_swapped_band, has_wrong_pilots
from .diffuse.kalman import Filtered, Guess
from .diffuse.oamp import Diffuse
from .field_tracking import FieldTables, FieldTracker
from .finalisation import Finaliser, Outcome, ResidualStatus
from .fitting import Fit, PathFitter, Tables
from .miscalibration import Miscalibration
from .numbering import Numbering
from .path_errors import PathErrors
from .report import Report, report
from .validation.validator import Validator

_SPARSE_PATHS = 12  # rays; so few cannot imitate a swapped band
_MOST_CAUTION = 3.0  # the validated error over the model's own, for terms to be held
_COMPARED_RAYS = 8  # of the reading with chains' gains
_MISPLACED_NMSE = 0.5  # of rays between narrow beams, under hardware that is not as described


class Refined(Method):
    """`fitter` runs the loop, and holds what it left of the last frame."""

    def __init__(self, whitener: Whitener, options: Options) -> None:
        self.tables, self._diffuse = Tables(whitener), Diffuse(whitener)
        self._field_tables = FieldTables(whitener)
        super().__init__(whitener, options)

    def reset(self) -> None:
        self.fitter.reset()
        self._validator.reset()
        self._field.reset()
        self._numbering.forget()

    def skip(self, frames: int) -> None:
        self.fitter.tracker.age += frames
        self._field.age += frames
        self._numbering.frame += frames

    def allow(self, work: float | None) -> None:
        self.fitter.limit = min(self._options.max_work or math.inf, work or math.inf)
        self._field.allowance = work or math.inf

    @property
    def work(self) -> float:
        return self.fitter.paths.budget.spent + self.fitter.reserved

    def uncertainty(self) -> Uncertainty:
        tracker = self.fitter.tracker
        if self._field.leads:
            return Uncertainty(
                tracker.frames, 1.0, self._field.errors(self.fitter.paths.sensing.gains)
            )
        if not tracker.count:
            return Uncertainty(tracker.frames)
        errors = PathErrors(self._whitener, self.fitter.paths, tracker.track_state)
        return Uncertainty(tracker.frames, errors.confidence, errors)

    @property
    def is_rich(self) -> bool:
        """The last frame's channel came from the field's filter."""
        return self._field.leads

    def warm(self) -> None:
        self.fitter.warm()
        if self._options.track:
            self._field_tables.warm()

    def with_options(self, options: Options) -> "Refined":
        """A clone with other options."""
        twin = copy.copy(self)
        twin._options = options
        return twin.clone()

    def rays_estimate(self, frame: Whitened, fault: Miscalibration) -> Estimate:
        """After `fitter.fit`, for a frame that errors of the hardware have spoilt."""
        return self._deliver(frame, *self._finalise(frame, Fit(True, fault=fault)))

    def channel(self, frame: Whitened) -> np.ndarray:
        """Just the channel, with no check of the model. It leaves the frame as it is."""
        self._whitened[:] = frame.values
        frame = frame._replace(values=self._whitened)
        return self._finalise(frame, self.fitter.fit(frame))[0].channel

    def _allocate(self) -> None:
        super()._allocate()
        options, whitener = self._options, self._whitener
        self.fitter = PathFitter(self.tables, options, self._whitened)
        self._finaliser = Finaliser(self._diffuse, self.fitter.paths, options.only_rays)
        self._field = FieldTracker(self._field_tables, options.max_work)
        self._numbering = Numbering(self.config)
        me = weakref.proxy(self)  # a cycle would keep the buffers until a full garbage collection
        cold = cache(lambda: me._twin(track=False))
        rays = cache(lambda: me._twin(max_paths=_COMPARED_RAYS, only_rays=True, track=True))
        self._validator = Validator(
            whitener,
            self.fitter,
            lambda frame: cold().channel(frame),
            lambda: rays().fitter,
            options.noise_variance is not None,
        )

    def _twin(self, **options: Any) -> "Refined":
        """For frames whose slots are already aligned."""
        twin = self.with_options(replace(self._options, threads=1, **options))
        twin.fitter.slots = None
        return twin

    def _estimate(self, frame: Whitened) -> Estimate:
        """While the field's filter leads, a brief fit gives the paths and looks for faults."""
        fitter, field, early = self.fitter, self._field, None
        frame = fitter.residual.following(frame)
        if fitter.covariance.is_white and not (fitter.slots or frame.whitener.blind_share):
            early = field.foresee(frame, self._known_noise(frame))
        if early and early.is_a_new_scene:  # so many stale rays would fit anything
            fitter.tracker.drop()
        fitter.is_brief, fitter.reserved = bool(early and field.is_as_usual(early)), field.work
        fit = fitter.fit(frame)
        early = early if fitter.covariance.is_white else None
        if early and fitter.is_brief and not fit.fault:
            field.take(early)
            fitter.holding.forget()
            found = self._report(frame, fit)
            return self._conclude(frame, found, self._adopt(frame, found, early))
        found, outcome = self._finalise(frame, fit)
        if fit.synthesis and fitter.paths.any_gain and outcome.is_clean:  # its terms were held
            fitter.holding.frames -= 1
            outcome = outcome._replace(nmse=min(outcome.nmse * fitter.holding.caution, 1.0))
            return self._conclude(frame, found, outcome)
        return self._deliver(frame, found, outcome, early)

    def _report(self, frame: Whitened, fit: Fit) -> Report:
        paths, tracks = self.fitter.paths, self.fitter.tracker.track_state
        synthesis = fit.synthesis or paths.synthesise(frame.scale)
        fitted = (
            paths,
            synthesis,
            frame.scale,
            tracks,
            self._numbering if self._options.track else None,
        )
        return report(frame.whitener, self.tables.basis, *fitted)

    def _finalise(self, frame: Whitened, fit: Fit) -> tuple[Report, Outcome]:
        """Add the diffuse term, and predict the error that the model expects."""
        fitter, paths, whitener = self.fitter, self.fitter.paths, frame.whitener
        found = self._report(frame, fit)
        if fit.fault:
            outcome = self._finaliser.finalise_spoilt(found, fit.fault)
        else:
            known, covariance = self._known_noise(frame), fitter.covariance
            status = ResidualStatus(
                fit.has_detection,
                fit.is_quick,
                fitter.threshold,
                known and known / covariance.mean_weight,
                covariance.nulled_error(paths, found),
                covariance.aperture,
                fitter.blindness.share,
            )
            outcome = self._finaliser.finalise(found, status)
        if not fit.is_quick:
            fitter.baseline_noise = paths.noise * frame.scale**2 * outcome.is_clean
        fitter.was_sparse = outcome.is_clean and not paths.any_gain and paths.count <= _SPARSE_PATHS
        snr = quotient(outcome.signal, outcome.noise)
        if has_wrong_pilots(whitener, found, frame.scale, snr) or (
            not (fitter.was_sparse or fit.synthesis)
            and has_swapped_band(whitener, fitter.residual.observed)
        ):
            outcome = outcome._replace(nmse=1.0, is_misread=True)
        return found, outcome

    def _deliver(
        self, frame: Whitened, found: Report, outcome: Outcome, early: Filtered | None = None
    ) -> Estimate:
        """Check the model, and give the verdict. The frame may have been filtered `early`."""
        nmse, blames_gains = outcome.nmse, outcome.has_fault
        if outcome.has_fault or not self._options.only_rays:
            nmse, blames_chains, invented, weight = self._validator.judge(frame, found, outcome)
            blames_gains |= blames_chains
            if outcome.has_fault and frame.whitener.blind_share:
                nmse, invented = max(nmse, _MISPLACED_NMSE), max(invented, _MISPLACED_NMSE)
            is_overfit = nmse > 2 * outcome.nmse and weight < 1 and not blames_gains
            if is_overfit and (dense := self._finaliser.fall_back(found, outcome, nmse)):
                nmse = max(dense, nmse / 2)
            else:
                self._finaliser.shrink_unseen(found, invented * outcome.signal, weight)
        caution, outcome = (
            quotient(nmse, outcome.nmse),
            outcome._replace(nmse=nmse, has_fault=blames_gains),
        )
        if self._options.track and not self._options.only_rays and frame.sounded is None:
            self._review_terms(outcome, caution)
            outcome = self._follow_field(frame, found, outcome, early)
            # Rays that have lost to the diffuse term would overfit it further with each frame.
            # Under a limit on the work, they may only be too few as yet.
            if outcome.is_dense and math.isinf(self.fitter.limit):
                self.fitter.tracker.drop()
        return self._conclude(frame, found, outcome)

    def _review_terms(self, outcome: Outcome, caution: float) -> None:
        paths = self.fitter.paths
        is_trusted = caution < _MOST_CAUTION and not (outcome.has_fault or outcome.is_misread)
        is_few = not self.fitter.was_sparse and paths.count <= _SPARSE_PATHS
        if is_trusted and is_few and outcome.is_clean and not self._field.leads:
            self.fitter.review_terms(caution)
        else:
            self.fitter.holding.forget()

    def _follow_field(
        self, frame: Whitened, found: Report, outcome: Outcome, early: Filtered | None
    ) -> Outcome:
        """Filter a rich frame with those before it, and take the result if it is the better."""
        self._field.note(outcome.is_misread)
        # Under a few narrow beams, a rich channel looks like a fault; the warning then stays.
        has_fault = outcome.has_fault and not frame.whitener.blind_share
        if self.fitter.was_sparse or self.fitter.holding.frames or has_fault:
            self._field.forget()
            return outcome
        known = self._known_noise(frame)
        known = known and known / self.fitter.covariance.mean_weight
        rival = Guess(found.channel[frame.whitener.rows], outcome.nmse)
        filtered = self._field.compete(frame, known, early, rival, not outcome.is_misread)
        adopted = self._adopt(frame, found, filtered, rival) if filtered else outcome
        return outcome if outcome.has_fault else adopted

    def _adopt(
        self, frame: Whitened, found: Report, filtered: Filtered, rival: Guess | None = None
    ) -> Outcome:
        """Write the filter's channel to `found`."""
        unit = filtered.memory.unit
        channel = self._diffuse.on_all_subcarriers(filtered.by_delay, filtered.shift)
        channel *= np.float32(unit)
        found.channel[frame.whitener.rows] = channel
        if rival:
            unseen = 1 - len(frame.sensing.svd.values) / channel.shape[1]
            self._field.compare(channel, rival, unseen)
        factor = (unit / frame.scale) ** 2
        outcome = Outcome(filtered.power * factor, filtered.nmse, filtered.noise * factor, False)
        nmse = max(outcome.nmse, self._validator.white_power(found, outcome) / outcome.signal)
        nmse = max(nmse, self._field.common_nmse)
        nmse += self.fitter.blindness.share * filtered.familiarity
        return outcome._replace(nmse=min(nmse, 1.0))

    def _conclude(self, frame: Whitened, found: Report, outcome: Outcome) -> Estimate:
        fitter, nmse = self.fitter, outcome.nmse
        if fitter.slots:
            found.channel[:] *= np.complex64(np.exp(1j * fitter.slots.common))
            nmse += fitter.slots.error
        noise = outcome.noise * fitter.covariance.mean_weight
        estimate = self._result(frame, found.channel, found.paths, outcome.signal, noise)
        unknown = (GAINS,) if outcome.has_fault else ()
        return with_prediction(estimate, nmse, not_yet_known=unknown, **fitter.covariance.report())
