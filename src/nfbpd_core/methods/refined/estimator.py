"""`bpd-refined` as a method: it fits the paths, and makes an estimate of them."""

import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ...estimate import GAINS, Estimate, with_prediction
from ...metrics import quotient
from ...model.whitening import Whitened, Whitener
from ..base import Method, Options
from .config_mismatch import has_swapped_band, has_wrong_pilots
from .diffuse.oamp import Diffuse
from .finalisation import Finaliser, Outcome, ResidualStatus
from .fitting import Fit, PathFitter, Tables
from .miscalibration import Miscalibration
from .report import Report, report
from .validation.validator import Validator

_SPARSE_PATHS = 12  # rays; so few cannot imitate a swapped band
_COMPARED_RAYS = 8  # of the reading with chains' gains
_MISPLACED_NMSE = 0.5  # of rays between narrow beams, under hardware that is not as described


class Refined(Method):
    """`fitter` runs the loop, and holds what it left of the last frame."""

    def __init__(self, whitener: Whitener, options: Options) -> None:
        self.tables, self._diffuse = Tables(whitener), Diffuse(whitener)
        super().__init__(whitener, options)

    def reset(self) -> None:
        self.fitter.reset()
        self._validator.reset()

    def skip(self, frames: int) -> None:
        self.fitter.tracker.age += frames

    def warm(self) -> None:
        self.fitter.warm()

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
        cold = cache(partial(self._twin, track=False))
        rays = cache(partial(self._twin, max_paths=_COMPARED_RAYS, only_rays=True, track=True))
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
        return self._deliver(frame, *self._finalise(frame, self.fitter.fit(frame)))

    def _finalise(self, frame: Whitened, fit: Fit) -> tuple[Report, Outcome]:
        """Add the diffuse term, and predict the error that the model expects."""
        fitter, paths, whitener = self.fitter, self.fitter.paths, frame.whitener
        synthesis = fit.synthesis or paths.synthesise(frame.scale)
        found = report(whitener, self.tables.basis, paths, synthesis, frame.scale)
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
            )
            outcome = self._finaliser.finalise(found, status)
        if not fit.is_quick:
            fitter.baseline_noise = paths.noise * frame.scale**2 * outcome.is_clean
        fitter.was_sparse = outcome.is_clean and not paths.any_gain and paths.count <= _SPARSE_PATHS
        snr = quotient(outcome.signal, outcome.noise)
        if has_wrong_pilots(whitener, found, frame.scale, snr) or (
            not fitter.was_sparse and has_swapped_band(whitener, fitter.residual.observed)
        ):
            outcome = outcome._replace(nmse=1.0)
        return found, outcome

    def _deliver(self, frame: Whitened, found: Report, outcome: Outcome) -> Estimate:
        """Check the model, and give the verdict."""
        fitter, nmse, blames_gains = self.fitter, outcome.nmse, outcome.has_fault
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
        if fitter.slots:
            found.channel[:] *= np.complex64(np.exp(1j * fitter.slots.common))
            nmse += fitter.slots.error
        noise = outcome.noise * fitter.covariance.mean_weight
        estimate = self._result(frame, found.channel, found.paths, outcome.signal, noise)
        unknown = (GAINS,) if blames_gains else ()
        return with_prediction(estimate, nmse, not_yet_known=unknown, **fitter.covariance.report())
