"""From the fitted paths to what a user gets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...estimate import NO_TRACK, Path
from ...kernels.paths import error_bars
from ...kernels.paths.synthesis import DELAY, DOPPLER, LEVEL, POWER, RANGE_INFORMATION, OutputFormat
from ...kernels.paths.tracks import TrackState
from ...metrics import quotient, total_power
from ...model.whitening import Whitener
from ..delays import delay_window
from .numbering import Numbering
from .paths.frequency_basis import FrequencyBasis
from .paths.pathset import PathSet, Synthesis

_RANGE_THRESHOLD = 2.0  # noise variances that curvature must explain: two standard deviations
_ONE_SIDED_Z_95 = 1.645


class Report(NamedTuple):
    channel: np.ndarray  # in the caller's units, as are the paths
    paths: list[Path]
    table: list[list[float]]  # a row for each path, from `synthesise`, in the frame's scaled units
    undelayed: list[np.ndarray]  # ascending and scaled: the powers of paths with no one delay
    power: float  # of the channel, scaled; close paths do not add in power


def make_output_format(whitener: Whitener, ambiguity_dof: float) -> OutputFormat:
    tap_s = 1 / whitener.config.bandwidth_hz if whitener.num_pilots > 1 else math.nan
    first, period = delay_window(whitener.config)
    return OutputFormat(whitener.rows, float(ambiguity_dof), float(first), float(period), tap_s)


def report(
    whitener: Whitener,
    band: FrequencyBasis,
    paths: PathSet,
    synthesis: Synthesis,
    scale: float,
    tracks: TrackState,
    numbering: Numbering | None,
) -> Report:
    """A tracked frame has a `numbering`, and its `tracks` have been updated with its paths."""
    state, live = paths.state, paths.live
    table, channel, energy = synthesis
    undelayed, count = [], len(channel)
    for index in state.has_gain[live].nonzero()[0]:
        row, gain = live[[index]], state.gains[live[index], :count]
        flat = np.vdot(band.delayed(state.delays[row]), gain) / count
        is_ray = abs(flat) ** 2 * table[index, LEVEL] > table[index, POWER] / 2
        if not (is_ray or state.has_taper[row] or band.has_delay(paths.envelope_dof(row))):
            table[index, DELAY] = math.nan
            undelayed.append(np.abs(gain) ** 2 * table[index, LEVEL])
    if paths.envelopes:
        energy = _add_envelopes(whitener, paths, synthesis, scale)
    rows, errors = table.tolist(), _errors(whitener, paths, tracks, bool(numbering))
    ids = state.track_ids[live].tolist()
    numbers = numbering.known(ids) if numbering else [NO_TRACK] * len(ids)
    found = [
        path_at(
            whitener,
            row[:4],
            row[RANGE_INFORMATION],
            row[POWER] * scale**2,
            row[DELAY],
            row[DOPPLER],
            errors[path],
            number,
        )
        for path, row, number in zip(live.tolist(), rows, numbers, strict=True)
    ]
    if numbering:
        numbering.complete(ids, found)
    return Report(channel, found, rows, undelayed, energy / channel.size)


def _errors(
    whitener: Whitener, paths: PathSet, tracks: TrackState, is_tracked: bool
) -> dict[int, list[float]]:
    """By each path's row, its standard deviations."""
    fit, count = paths.fitting, paths.count
    rows = tracks.rows[:count] if is_tracked else paths.live
    added, out = np.zeros((count, 4, 4)), np.empty((count, error_bars.COLUMNS))
    for index, row in enumerate(rows.tolist() if paths.envelopes else ()):
        if fitted := paths.envelopes.get(row):
            added[index] = fitted.posterior.position_uncertainty(paths.noise)
    state = fit.geometry, fit.nodes, fit.workspace, fit.paths, rows, paths.noise
    axes = np.ascontiguousarray(whitener.array.axes)
    error_bars.error_bars(*state, tracks.posterior, is_tracked, axes, added, out)
    return dict(zip(rows.tolist(), out.tolist(), strict=True))


def _add_envelopes(whitener: Whitener, paths: PathSet, synthesis: Synthesis, scale: float) -> float:
    """Add what is not separable to the channel and the table; return the channel's energy."""
    (table, channel, energy), live = synthesis, paths.live
    fitted = {int(i): paths.envelopes[live[i]] for i in paths.state.has_taper[live].nonzero()[0]}
    for index, (posterior, _, sensed) in fitted.items():
        table[index, RANGE_INFORMATION] = 0.0  # its envelope could imitate a curvature
        if sensed is not None and (remainder := posterior.remainder()) is not None:
            channel[whitener.rows] += remainder * np.float32(scale)
            table[index, POWER] += total_power(remainder) / remainder.size
            energy = total_power(channel) / scale**2
    return energy


def path_at(
    whitener: Whitener,
    position: Sequence[float],
    range_information: float,
    power: float,
    delay_s: float,
    doppler: float = 0.0,
    errors: Sequence[float] = (math.nan, math.nan, math.inf, math.nan),
    track_id: int = NO_TRACK,
) -> Path:
    """A distance that noise could fake is reported as infinite.

    `range_information` is the log-likelihood ratio of a unit of inverse range, in this frame and
    with all else known. `errors` are a row from `error_bars`.
    """
    (angle, elevation), inverse = whitener.array.angles(position), float(position[3])
    angle_sd, elevation_sd, inverse_sd, taps_sd = errors
    nearest, furthest = distance_range(inverse, inverse_sd)
    is_near = furthest < math.inf or range_information * inverse**2 > _RANGE_THRESHOLD
    return Path(
        angle,
        1 / inverse if is_near else math.inf,
        float(power),
        delay_s,
        elevation,
        float(doppler),
        track_id,
        angle_sd,
        math.nan if math.isnan(elevation) else elevation_sd,
        math.nan if math.isnan(delay_s) else taps_sd / whitener.config.bandwidth_hz,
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
