"""The one owner of what a user's frames leave to the next."""

import math

from ....kernels.paths.tracks import FEW_PATHS
from ....model.whitening import Whitened
from ....util.interval import Interval
from ...base import Options, Uncertainty
from ..choose import Candidate, Model
from ..diffuse.kalman import SingleFrame
from ..fitting import Fit
from ..path_errors import PathErrors
from ..plan import Past, Plan, brief, plan_frame
from ..report import Report, report
from ..tables import Tables
from .blindness import Blindness
from .checks import Checks
from .field import FieldTracker
from .holding import Holding, has_held_terms
from .numbering import Numbering
from .tracks import Tracker

_BRIEF_SEARCH_EVERY = 16  # frames
_MOST_INFLATION = 3.0  # of the model's own error by validation, for terms to be held


class History:
    """A frame goes through `plan`, `follow_paths`, `update`, `follow_field` and `select`.

    Without `track`, each frame finds it empty.

    Attributes:
        work: of the last frame.
    """

    def __init__(self, tables: Tables, tracks: Tracker, options: Options) -> None:
        self._tables = tables
        self.tracks = tracks
        self._is_tracked = options.track
        self._max_work = options.max_work or math.inf
        self._allowance = math.inf
        self.work = 0.0
        self.reset()

    def reset(self) -> None:
        self.tracks.reset()
        self.past = Past()
        self.checks = Checks()
        self.holding = Holding()
        self.field = FieldTracker(self._tables, self._max_work)
        self._blindness = Blindness()
        self._numbering = Numbering(self._tables.whitener.config)
        self._search = Interval()

    def skip(self, frames: int) -> None:
        self.tracks.skip(frames)
        self.field.skip(frames)
        self._numbering.skip(frames)

    def allow(self, work: float | None) -> None:
        self._allowance = work or math.inf

    def plan(self, frame: Whitened, known_noise: float | None) -> Plan:
        """A field that is tracked is filtered first. If that goes as usual, the fit is brief."""
        past = self.past
        self.work = self.field.work
        plan = plan_frame(past, min(self._max_work, self._allowance) - self.work, known_noise)
        if not past.was_white or past.alignment or frame.whitener.blind_share:
            return plan
        filtered = self.field.apply_memory(frame, known_noise)
        if not filtered:
            return plan
        if filtered.is_a_new_scene:  # so many stale rays would fit anything
            self.tracks.drop()
        plan = plan._replace(filtered=filtered)
        return brief(plan, self._search.is_due) if self.field.is_as_usual(filtered) else plan

    def follow_paths(self, fit: Fit) -> Report:
        """Correct the paths by their Kalman filters, and give them their numbers."""
        if not self._is_tracked:
            return report(self._tables, fit)
        if not fit.synthesis:  # else the fast path has done it
            self.tracks.update()
        return report(self._tables, fit, self._numbering, self._blindness.update(fit.paths))

    def update(self, fit: Fit, single: Candidate | None) -> None:
        """Note how the frame ended. After a brief fit, there is no `single`-frame estimate."""
        past = self.past
        self.work += fit.paths.budget.spent
        if fit.plan.searches:
            self._search.start(_BRIEF_SEARCH_EVERY)
        self._search.count()
        if not self._is_tracked:
            self.checks = Checks()
        elif fit.frame.sounded is None:
            self._review_terms(fit, single)
        baseline_noise = past.baseline_noise
        if single and not fit.is_quick:
            baseline_noise = fit.paths.noise * fit.frame.scale**2 if single.is_clean else 0.0
        self.past = Past(
            self.tracks.frames,
            single.is_sparse if single else past.was_sparse,
            self.holding.is_on,
            fit.covariance.is_white,
            fit.fault is not None,
            baseline_noise,
            fit.covariance.interferers,
            fit.alignment,
        )

    def follow_field(self, fit: Fit, found: Report, single: Candidate | None) -> Candidate | None:
        """Filter a rich frame with those before it. None if the result cannot be chosen."""
        frame = fit.frame
        early = fit.plan.filtered if fit.covariance.is_white else None
        if not single:
            assert early
            self.field.take(early)
            return self.field.candidate(fit, found, early)
        if not self._is_tracked or frame.sounded is not None or has_held_terms(fit, single):
            return None
        self.field.note(single.fits_no_channel)
        # Under a few narrow beams, a rich channel looks like a fault; the warning then stays.
        has_fault = single.has_fault and not frame.whitener.blind_share
        if single.is_sparse or self.holding.is_on or has_fault:
            self.field.forget()
            return None
        own = SingleFrame(single.channel[frame.whitener.rows], single.nmse)
        filtered = self.field.follow(frame, fit.known_noise, early, own, self._allowance)
        if not filtered or filtered.memory.frames < 2 or single.fits_no_channel:
            return None
        return self.field.candidate(fit, found, filtered, single)

    def select(self, chosen: Candidate) -> None:
        self.field.select(chosen.model is Model.FILTER)
        # Rays that have lost to the diffuse term would overfit it further with each frame.
        # Under a limit on the work, they may only be too few as yet.
        if chosen.model is Model.FIELD and min(self._max_work, self._allowance) == math.inf:
            self.tracks.drop()

    def uncertainty(self) -> Uncertainty:
        tracks = self.tracks
        if self.field.is_selected:
            return Uncertainty(tracks.frames, 1.0, self.field.errors(tracks.paths.sensing.gains))
        if not tracks.count:
            return Uncertainty(tracks.frames)
        errors = PathErrors(self._tables.whitener, tracks.paths, tracks.track_state)
        return Uncertainty(tracks.frames, errors.confidence, errors)

    def _review_terms(self, fit: Fit, single: Candidate | None) -> None:
        if single and has_held_terms(fit, single):
            self.holding.count()
        elif (
            single
            and single.is_clean
            and single.inflation < _MOST_INFLATION
            and fit.paths.count <= FEW_PATHS
            and not (single.is_sparse or single.has_fault or single.fits_no_channel)
            and not self.field.is_selected
        ):
            self.holding.review(fit, single.inflation)
        else:
            self.holding.forget()
