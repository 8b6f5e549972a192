"""From a row of the table of paths to a `Path`, in the caller's units."""

import math
from collections.abc import Sequence

from ...estimate import NO_TRACK, Path
from ...kernels.paths import error_bars
from ...kernels.paths.synthesis import DELAY, DOPPLER, POWER, RANGE_INFORMATION, OutputFormat
from ...metrics import quotient
from ...model.whitening import Whitener
from ..delays import delay_window

_RANGE_THRESHOLD = 2.0  # noise variances that curvature must explain: two standard deviations
_ONE_SIDED_Z_95 = 1.645


def make_output_format(whitener: Whitener, ambiguity_dof: float) -> OutputFormat:
    tap_s = 1 / whitener.config.bandwidth_hz if whitener.num_pilots > 1 else math.nan
    first, period = delay_window(whitener.config)
    return OutputFormat(whitener.rows, float(ambiguity_dof), float(first), float(period), tap_s)


def path_at(
    whitener: Whitener,
    row: Sequence[float],
    scale: float,
    errors: Sequence[float] = (math.nan, math.nan, math.inf, math.nan),
    track_id: int = NO_TRACK,
) -> Path:
    """`errors` are a row from `error_bars`. A distance that noise could fake is infinite."""
    angle, elevation = whitener.array.angles(row[:4])
    inverse = row[3]
    angle_sd, elevation_sd, inverse_sd, taps_sd = errors
    nearest, furthest = distance_range(inverse, inverse_sd)
    is_near = furthest < math.inf or row[RANGE_INFORMATION] * inverse**2 > _RANGE_THRESHOLD
    return Path(
        angle,
        1 / inverse if is_near else math.inf,
        float(row[POWER] * scale**2),
        row[DELAY],
        elevation,
        row[DOPPLER],
        track_id,
        angle_sd,
        math.nan if math.isnan(elevation) else elevation_sd,
        math.nan if math.isnan(row[DELAY]) else taps_sd / whitener.config.bandwidth_hz,
        (nearest, furthest),
    )


def distance_range(inverse: float, sd: float) -> tuple[float, float]:
    """The 95% interval of a distance, from the estimate of its inverse and that one's error.

    It is Neyman's construction for an estimate that cannot be negative: a true value within the
    margin of 0 can be missed on one side only, so the whole 5% goes to that side.
    """
    margin = error_bars.Z_95 * sd
    least = min(inverse - _ONE_SIDED_Z_95 * sd, max(inverse - margin, margin))
    return quotient(1.0, inverse + margin), quotient(1.0, max(least, 0.0))
