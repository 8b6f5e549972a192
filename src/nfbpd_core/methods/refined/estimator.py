"""`bpd-refined` as a method. docs/refined.md follows `Refined._estimate`."""

import numpy as np

from ...estimate import GAINS, Estimate, with_prediction
from ...model.whitening import Whitened, Whitener
from ..base import Method, Options, Uncertainty
from .choose import Candidate, choose
from .fitting import Fit, PathFitter
from .history.checks import Checks
from .history.history import History
from .history.holding import has_held_terms
from .models import Models
from .plan import only_rays
from .report import Report, report
from .tables import Tables
from .validation.validator import Validator


class _FromPaths(Method):
    def __init__(self, whitener: Whitener, options: Options) -> None:
        self.tables = Tables(whitener)
        super().__init__(whitener, options)

    def _allocate(self) -> None:
        self.fitter = PathFitter(self.tables, self._options.max_paths, self._options.threads)
        self._whitened = self.fitter.buffer

    def _conclude(self, fit: Fit, found: Report, chosen: Candidate) -> Estimate:
        channel = chosen.channel
        nmse = chosen.nmse
        if fit.slots:
            channel = channel * np.complex64(np.exp(1j * fit.slots.common))
            nmse += fit.slots.error
        noise = chosen.noise * fit.covariance.mean_weight
        estimate = self._result(fit.frame, channel, found.paths, chosen.signal, noise)
        unknown = (GAINS,) if chosen.has_fault else ()
        return with_prediction(estimate, nmse, not_yet_known=unknown, **fit.covariance.report())


class Refined(_FromPaths):
    def _estimate(self, frame: Whitened) -> Estimate:
        history = self.history
        frame = self.fitter.residual.following(frame)
        plan = history.plan(frame, self._known_noise(frame))
        fit = self.fitter.fit(frame, plan)
        found = history.follow_paths(fit)
        single = None if fit.is_brief else self._single_frame(fit, found)
        history.update(fit, single)
        chosen = choose(single, history.follow_field(fit, found, single))
        history.select(chosen)
        return self._conclude(fit, found, chosen)

    def _single_frame(self, fit: Fit, found: Report) -> Candidate:
        models = Models(self.tables, fit, found)
        best = models.best(self.history.checks)
        if has_held_terms(fit, best):
            return self.history.holding.inflated(best)
        return self._validator.validate(models, best, self.history.checks)

    def estimate_spoilt(self, fit: Fit) -> Estimate:
        """From another fitter's rays, which have a `fault`. The history is left as it is."""
        found = report(self.tables, fit)
        models = Models(self.tables, fit, found)
        checks = Checks()
        return self._conclude(
            fit, found, self._validator.validate(models, models.best(checks), checks)
        )

    def reset(self) -> None:
        self.history.reset()

    def skip(self, frames: int) -> None:
        self.history.skip(frames)

    def allow(self, work: float | None) -> None:
        self.history.allow(work)

    @property
    def work(self) -> float:
        return self.history.work

    def uncertainty(self) -> Uncertainty:
        return self.history.uncertainty()

    def warm(self) -> None:
        self.fitter.warm()
        if self._options.track:
            self.tables.filter.warm()

    def _allocate(self) -> None:
        super()._allocate()
        self.history = History(self.tables, self.fitter.tracks, self._options)
        self._validator = Validator(self.tables, self._options)


class Rays(_FromPaths):
    """Only rays, for judging how a frame is read. What they leave counts as their error."""

    _warns_of_unknown_noise = False

    def _estimate(self, frame: Whitened) -> Estimate:
        fit = self.fitter.fit(frame, only_rays())
        found = report(self.tables, fit)
        return self._conclude(fit, found, Models(self.tables, fit, found).rays())
