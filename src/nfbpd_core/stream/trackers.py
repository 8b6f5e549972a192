"""Each user's estimator, from one of its frames to the next."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..estimate import Estimator, Path
from ..frames import Frame, FrameId, Result
from ..methods.base import Method
from ..methods.own import OwnEstimator
from ..model.beam_pattern import main_lobes
from ..util import limits
from .factory import Settings

_LONGEST_GAP = 1000  # frames; a longer one says nothing of the time that has passed
_LOBES_EVERY = 8  # frames; they are only for displays


@dataclass
class _Tracker:
    estimator: Estimator
    last: FrameId
    own_combiners: int = 0  # frames that have had one
    lobes: tuple[Path, ...] = ()


class Trackers:
    """One estimator per user, begun afresh when that user's sender restarts."""

    def __init__(self, build: Callable[[], Estimator], settings: Settings) -> None:
        self._build, self.settings = build, settings
        self._by_user: OrderedDict[int, _Tracker] = OrderedDict()
        self._lock = threading.Lock()

    def reserve(self, frame: Frame, patience_s: float = math.inf) -> tuple[Frame, Estimator]:
        """The frame and its estimator. What users share follows the order of these calls.

        If another user's frame keeps that busy beyond its patience, this one `has_overtaken` it.
        """
        with self._lock:
            tracker = self._by_user.pop(frame.id.user, None)
            if tracker is None or tracker.last.stream != frame.id.stream:
                tracker = _Tracker(self._new_estimator(frame.id.user), frame.id)
            self._by_user[frame.id.user] = tracker
            if len(self._by_user) > limits.MAX_USERS:
                self._by_user.popitem(last=False)
        skipped, tracker.last = frame.id.frame - tracker.last.frame - 1, frame.id
        if isinstance(tracker.estimator, Method):
            tracker.estimator.skip(skipped if 0 < skipped < _LONGEST_GAP else 0)
            tracker.estimator.allow(frame.allowance)
            if not tracker.estimator.wait(patience_s):
                frame = frame._replace(has_overtaken=True)
            tracker.estimator.reserve(frame.has_overtaken)
        return frame, tracker.estimator

    def _new_estimator(self, user: int) -> Estimator:
        estimator = self._build()
        if isinstance(estimator, OwnEstimator) or (
            isinstance(estimator, Method) and estimator.others
        ):
            return estimator.for_user(user)
        return estimator

    def estimate(self, frame: Frame, reserved: Estimator | None = None) -> Result:
        """Different users may be in here at once."""
        estimator = reserved or self.reserve(frame)[1]
        own = {} if frame.combiner is None else {"combiner": frame.combiner}
        estimate = estimator.estimate(frame.observations, frame.present, **own)
        if len(estimate.paths) > (most := self.settings.max_paths or limits.LISTED_PATHS):
            estimate = replace(estimate, paths=estimate.paths[:most])
        if own and isinstance(estimator, Method) and (lobes := self._lobes(frame, estimator)):
            estimate = replace(estimate, aimed_at=lobes)
        return Result(frame.id, estimate)

    def _lobes(self, frame: Frame, estimator: Method) -> tuple[Path, ...]:
        if not (tracker := self._by_user.get(frame.id.user)) or frame.combiner is None:
            return ()
        if tracker.own_combiners % _LOBES_EVERY == 0:
            tracker.lobes = main_lobes(estimator.config, frame.combiner)
        tracker.own_combiners += 1
        return tracker.lobes
