"""`bpd-refined` behind a calibration that is learnt from its own frames."""

from typing import Any

import numpy as np

from ...config import follows_slots
from ...estimate import Estimate, with_more_error
from ...model.whitening import Hardware, Whitened, Whitener
from ..base import Method, Options, Uncertainty
from ..refined import Refined
from ..refined.fitting import PathFitter
from ..refined.miscalibration import Miscalibration
from ..refined.plan import only_rays
from ..refined.search.chains import ChainSearch
from .calibrator import CalibrationState
from .gains import FEWEST_ANTENNAS
from .measurement import MOST_RAYS, Measurement
from .schedule import Assignment, Schedule
from .sharing import Conflicts
from .starts import antenna_phases, chain_phases

_RAY_FIT_WORK = 2.5
# Shares of the channel that rays explain: below the first, initialise anew; below the second, fit
# no further.
_REINITIALISE_SHARE, _NO_RAYS_SHARE = 0.35, 0.1
# So soon after a large error, a full fit would chase the rest of it.
_TRANSIENT, _CONVERGED_SHARE = 6, 0.97
# Below this share, initialise at one measurement in so many.
_STALLED_SHARE, _STALLED_EVERY = 0.8, 6
_BETTER = 1.5  # times as much explained, or as little left, for initial gains to be taken
_FIRST_SHARES = (0.02, 0.02, 0.005, 0.002)  # of a frame's energy, for a ray to count
_FIRST_TRIES = 8  # frames, after which a channel without rays is taken to be dense


class Calibrating(Method):
    """Clones share the calibration, unless their frames disagree, and `reset` keeps it.

    Envelopes and a diffuse term would absorb the hardware's errors. So unless a frame is just a few
    rays, its measurement comes from a quick fit that has only rays.
    """

    def __init__(self, whitener: Whitener, options: Options) -> None:
        self._main = Refined(whitener, options)
        self.schedule = Schedule(whitener)
        # Only one frame at a time is measured, so clones can share it.
        # Chains of a few antennas each would take a path's direction for their phases.
        is_digital = (
            whitener.wiring is not None and whitener.wiring.sum(axis=1).max() < FEWEST_ANTENNAS
        )
        self._chain_search = (
            ChainSearch(whitener, self._main.tables.scan)
            if follows_slots(whitener.config) and not is_digital
            else None
        )
        super().__init__(whitener, options)

    def wait(self, patience_s: float) -> bool:
        return self.schedule.wait(patience_s)

    def reserve(self, overtakes: bool = False) -> None:
        self._assignment: Assignment | None = self.schedule.take(overtakes)

    def estimate(
        self, observations: np.ndarray, present: np.ndarray | None = None, combiner: Any = None
    ) -> Estimate:
        (known, measures), self._assignment = self._assignment or self.schedule.take(), None
        self._frame = observations, present, combiner
        if not measures:
            return self._estimate_with(known)
        shared = self.schedule
        try:
            if own := self._conflicts.before(
                shared, lambda c: self._measure_rays(c.known.hardware).missed
            ):
                self.schedule = Schedule(self._whitener, own)
            estimate = self._learn_first() if self.schedule.needs_ray_fit else self._learn_after()
            self._conflicts.after(self.schedule, not self.schedule.needs_ray_fit)
            return estimate
        finally:
            shared.finish()

    def reset(self) -> None:
        self._main.reset()

    def skip(self, frames: int) -> None:
        self._main.skip(frames)

    def allow(self, work: float | None) -> None:
        self._main.allow(work)

    @property
    def work(self) -> float:
        return self._main.work

    def uncertainty(self) -> Uncertainty:
        return self._main.uncertainty()

    def warm(self) -> None:
        # The rays-only fit alone may have had the frame.
        self._estimate_with(self.schedule.calibrator.known)
        self._main.warm()
        self.schedule.forget()
        self._conflicts = Conflicts()

    def _allocate(self) -> None:
        self._main = self._main.clone()
        self._fitter = PathFitter(self._main.tables, MOST_RAYS, self._options.threads)
        self._assignment = None
        self._conflicts = Conflicts()

    def _estimate(self, frame: Whitened) -> Estimate:
        return self._main._estimate(frame)

    def _whiten(self, fitter: PathFitter, hardware: Hardware) -> Whitened:
        observations, present, combiner = self._frame
        whitener = self._whitener.for_combiner(combiner)
        return whitener.apply(observations, present, fitter.buffer, hardware)

    def _measure(self, fitter: PathFitter) -> Measurement:
        return Measurement(fitter.residual.whitener, self._main.tables.taps, fitter.paths)

    def _measure_rays(self, hardware: Hardware, min_share: float = 0.0) -> Measurement:
        frame = self._whiten(self._fitter, hardware)
        self._rays = self._fitter.fit(frame, only_rays(min_share, _RAY_FIT_WORK))
        return self._measure(self._fitter)

    def _estimate_with(self, known: CalibrationState) -> Estimate:
        return _through(known, self._estimate(self._whiten(self._main.fitter, known.hardware)))

    def _learn_after(self) -> Estimate:
        calibrator = self.schedule.calibrator
        estimate = self._estimate_with(calibrator.known)
        if was_sparse := self._main.history.past.was_sparse:
            measurement = self._measure(self._main.fitter)
        else:
            measurement = self._measure_rays(calibrator.known.hardware)
        if measurement.explained:
            calibrator.learn(measurement)
        self.schedule.note_fit(not was_sparse or calibrator.has_large_error)
        return estimate

    def _learn_first(self) -> Estimate:
        schedule, calibrator = self.schedule, self.schedule.calibrator
        is_rich = self._main.history.field.is_selected
        start = schedule.swap_start(None)
        trial = None if start is None else self._measure_rays(calibrator.trial(start))
        measurement = self._measure_rays(calibrator.known.hardware)
        if is_rich and measurement.share < _STALLED_SHARE:  # what rays leave is no fault
            calibrator.pass_over()
            return self._estimate_with(calibrator.known)
        if trial and _is_better(trial, measurement):
            calibrator.restart(start)
            calibrator.note_large_error()
            measurement = self._measure_rays(calibrator.known.hardware)
        measurement = self._try_starts(measurement)
        known = calibrator.known
        if measurement.explained:
            calibrator.learn(measurement)
        has_no_rays = (
            measurement.has_signal
            and measurement.share < _NO_RAYS_SHARE
            and schedule.measurements <= _FIRST_TRIES
        )
        is_early = (
            calibrator.since_large_error < _TRANSIENT and measurement.share < _CONVERGED_SHARE
        )
        is_spoilt = measurement.explained and (calibrator.has_large_error or is_early)
        if has_no_rays or (is_spoilt and not is_rich):
            fault = Miscalibration(None, measurement.missed, measurement.floor)
            return _through(known, self._main.estimate_spoilt(self._rays._replace(fault=fault)))
        estimate = self._estimate_with(calibrator.known)
        schedule.note_fit(not self._main.history.past.was_sparse)
        return estimate

    def _try_starts(self, measurement: Measurement) -> Measurement:
        """The chains' phases are taken at once. Those of the antennas must fit another frame."""
        calibrator, count = self.schedule.calibrator, self.schedule.measurements
        is_stalled = measurement.share < _STALLED_SHARE and count % _STALLED_EVERY == 0
        if self._chain_search and (count == 1 or is_stalled) and measurement.has_signal:
            measurement = self._match_chains(self._chain_search, measurement)
        if not (measurement.has_signal and (measurement.share < _REINITIALISE_SHARE or is_stalled)):
            return measurement
        if (chains := chain_phases(measurement.sensing, measurement.observed)) is not None:
            calibrator.restart(chains=calibrator.known.gains.chains * chains)
            measurement = self._measure_rays(calibrator.known.hardware)
        self.schedule.swap_start(antenna_phases(self._rays.frame))
        return measurement

    def _match_chains(self, search: ChainSearch, own: Measurement) -> Measurement:
        """Slots with phases of their own hide the chains' from `chain_phases`."""
        calibrator = self.schedule.calibrator
        gains = calibrator.known.gains.chains * search.match(self._rays.frame)[1]
        for share in _FIRST_SHARES:  # weak rays would hold the chains' errors in place
            found = self._measure_rays(calibrator.trial(chains=gains), share).chains()
            gains = gains * (found[0] if found else 1)
        if self._measure_rays(calibrator.trial(chains=gains)).missed * _BETTER < own.missed:
            calibrator.restart(chains=gains)
        return self._measure_rays(calibrator.known.hardware)


def _is_better(trial: Measurement, own: Measurement) -> bool:
    """Where rays fit only by chance, they explain much together and little each."""
    explains_more = trial.explained > own.explained and trial.strongest > _BETTER**2 * own.strongest
    leaves_less = 1 - own.share > _BETTER * (1 - trial.share) + 1 - _CONVERGED_SHARE
    return explains_more or leaves_less or trial.explained > _BETTER * own.explained


def _through(known: CalibrationState, estimate: Estimate) -> Estimate:
    """A beam passes through the antennas and the passband too, so their errors go back in."""
    if known.in_channel is not None:
        estimate.channel[:] *= known.in_channel
    unknown = tuple(dict.fromkeys(estimate.not_yet_known + known.not_yet_known))
    return with_more_error(estimate, known.error, not_yet_known=unknown)
