"""Which calibration each frame gets, and which frames update it.

All users share one calibration, from several threads. Yet a replay must give the same estimates. So
frames take numbers in order, one measurement is under way at a time, and it counts from a frame
that is fixed when it begins. That frame waits for it. A live receiver's may overtake it instead,
and its recording says so.
"""

import threading
import time
from typing import NamedTuple

import numpy as np

from ...model.whitening import Whitener
from .calibrator import CalibrationState, Calibrator

# Frames between later measurements; they vary, so that round-robin users are all sampled.
_GAPS = (13, 14, 16)
_LAG = 4  # frames that need not wait for such a measurement


class Assignment(NamedTuple):
    known: CalibrationState
    measures: bool  # then its holder alone may use the learner, and must call `finish`


class Schedule:
    """Attributes are for the holder of an assignment that measures.

    Attributes:
        needs_ray_fit: the last frame that was measured was not just a few rays.
        clean_fits: how many measured frames were just a few rays, and showed no large error.
    """

    def __init__(self, whitener: Whitener, calibrator: Calibrator | None = None) -> None:
        self._whitener, self._lock, self._updated = whitener, threading.Lock(), threading.Event()
        self.forget(calibrator)

    def forget(self, calibrator: Calibrator | None = None) -> None:
        self.calibrator = calibrator or Calibrator(self._whitener)
        self.needs_ray_fit = True
        self._start: np.ndarray | None = None
        self.measurements = self.clean_fits = self._since = self._lag = 0
        self._known, self._began_at = self.calibrator.known, 0.0
        self._updated.set()

    def wait(self, patience_s: float) -> bool:
        """Say whether `take` need not wait, after the measurement has had up to so long."""
        left_s = min(self._began_at + patience_s - time.monotonic(), threading.TIMEOUT_MAX)
        return self._since + 1 < self._lag or self._updated.wait(max(left_s, 0))

    def take(self, overtakes: bool = False) -> Assignment:
        with self._lock:
            self._since += 1
            if self._since >= self._lag and not overtakes:
                self._updated.wait()
                self._known, self._lag = self.calibrator.known, 0
                if self.calibrator.eager or self._since >= _GAPS[self.measurements % len(_GAPS)]:
                    self._updated.clear()
                    self._began_at = time.monotonic()
                    self._since, self._lag = 0, 1 if self.calibrator.eager else _LAG
                    self.measurements += 1
                    return Assignment(self._known, True)
            return Assignment(self._known, False)

    def note_fit(self, needs_ray_fit: bool) -> None:
        self.needs_ray_fit = needs_ray_fit

    def count_clean_fit(self) -> None:
        self.clean_fits += 1

    def swap_start(self, antennas: np.ndarray | None) -> np.ndarray | None:
        """Leave gains for the next measured frame to try, and take those that were left."""
        earlier, self._start = self._start, antennas
        return earlier

    def finish(self) -> None:
        self._updated.set()
