"""When a user should stop sharing the calibration, because its frames and the others' disagree.

Nothing tells which side is at fault, so the user that notices goes on with a copy of its own.
"""

from collections.abc import Callable

from .calibrator import Calibrator
from .schedule import Schedule

_GOOD_FIT, _WORSE, _FAR_WORSE = 0.02, 4.0, 20.0  # the share that rays miss; and ratios of it
_ENOUGH, _MEMORY = 3.0, 0.8  # the weight of conflicts, and what each measurement keeps of it


class Conflicts:
    """One user's, from one of its measurements to the next."""

    def __init__(self) -> None:
        self._own: Calibrator | None = None  # as its last measurement left it
        self._weight, self._steps, self._clean = 0.0, 0, 0

    def before(
        self, schedule: Schedule, missed: Callable[[Calibrator], float]
    ) -> Calibrator | None:
        """The calibration to go on alone with, or None. `missed` tests one on the present frame."""
        own, shared = self._own, schedule.calibrator
        best, self._steps = shared, shared.large_steps
        if own and own.large_steps != shared.large_steps and (now := missed(shared)) > _GOOD_FIT:
            earlier = missed(own)
            if now > _WORSE * earlier:  # the others have spoilt it
                is_plain = earlier < _GOOD_FIT and now > _FAR_WORSE * earlier
                best, self._weight = own, self._weight + _ENOUGH * (2 if is_plain else 0.6)
        if self._weight <= _ENOUGH:
            return None
        self._weight, self._steps = 0.0, best.large_steps
        return best.copy()

    def after(self, schedule: Schedule, is_clean: bool) -> None:
        """Its large errors count against sharing while others' frames show none."""
        is_large = schedule.calibrator.large_steps != self._steps
        self._weight = _MEMORY * self._weight + (is_large and schedule.clean_fits > self._clean)
        if is_clean and not is_large:
            schedule.count_clean_fit()
        self._own, self._clean = schedule.calibrator.copy(), schedule.clean_fits
