"""The work of one frame. It is counted and not timed, so a replay stops at the same step.

A unit is about 1 G at the default sizes.
"""

import math

RAY_STEP = 0.01  # of one path
GAIN_STEP = 0.06  # of one path, whose overlaps with all others then change
RAY, TRIAL = 0.015, 0.012  # taking up a candidate, and trying one
NEAR_SEARCH = 0.15
PRUNING = 0.4  # of 256 paths
ROUND = 0.15  # a scan of a few blocks, and the tests that follow
SCAN = 0.15  # of the other blocks
ENVELOPE_STEP = 0.5
OAMP_ITERATION = 1.8  # of the diffuse term

# With no limit given, these end a frame that would never be done.
_MOST_FOR_RAYS, _MOST_ENVELOPE_STEPS = 20.0, 120
_STEP_SIZE = 6.5e6  # a step of an envelope that is larger counts as several
_RESERVED_ITERATIONS, _RESERVED_SHARE = 3, 0.7  # of a limit, for the diffuse term
_TRACK = 0.12  # following one, and its share of the search
_OVERHEAD = 1.0  # of a rich frame: its noise level, the linear estimate and the channel


class Budget:
    def __init__(self, limit: float, tracks: int = 0) -> None:
        """The `tracks` come before the diffuse term: what they learn lasts."""
        self._limit, self.spent = limit - _OVERHEAD, 0.0
        self._envelope_steps, self._counted_steps, self._step_weight = 0, 0.0, 1.0
        reserved = (
            min(_RESERVED_ITERATIONS, int(_RESERVED_SHARE * min(self._limit, 1e3) / OAMP_ITERATION))
            * OAMP_ITERATION
        )
        self._for_paths = max(self._limit - reserved, min(_TRACK * tracks, self._limit), 1.0)

    def spend(self, units: float) -> None:
        self.spent += units

    def spend_on_envelope(self, steps: int, size: int) -> None:
        self._step_weight = max(size / _STEP_SIZE, 1.0) if math.isinf(self._limit) else 1.0
        self._envelope_steps += steps
        self._counted_steps += steps * self._step_weight
        self.spend(steps * ENVELOPE_STEP)

    @property
    def for_rays(self) -> float:
        most = _MOST_FOR_RAYS + self._envelope_steps * ENVELOPE_STEP
        return max(min(self._for_paths, most) - self.spent, 0.0)

    @property
    def envelope_steps(self) -> int:
        """That may still be taken."""
        left = (self._for_paths - self.spent) / ENVELOPE_STEP
        most = (_MOST_ENVELOPE_STEPS - self._counted_steps) / self._step_weight
        return int(max(min(left, most), 0))

    @property
    def allows_a_check(self) -> bool:
        """Whether the frame could be fitted twice more."""
        return 3 * self.spent <= self._limit

    @property
    def allows_an_iteration(self) -> bool:
        # The paths' last step may have overrun.
        return self.spent + OAMP_ITERATION / 2 <= self._limit
