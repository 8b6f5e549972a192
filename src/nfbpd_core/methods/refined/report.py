"""From the fitted paths to what a user gets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...estimate import Path
from ...kernels.paths.synthesis import DELAY, DOPPLER, LEVEL, POWER, RANGE_INFORMATION, OutputFormat
from ...metrics import total_power
from ...model.whitening import Whitener
from ..delays import delay_window
from .paths.frequency_basis import FrequencyBasis
from .paths.pathset import PathSet, Synthesis
from .paths.uncertainty import covariances

_RANGE_THRESHOLD = 2.0  # noise variances that curvature must explain: two standard deviations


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
) -> Report:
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
    rows = table.tolist()
    found = [
        path_at(
            whitener,
            row[:4],
            row[RANGE_INFORMATION],
            row[POWER] * scale**2,
            row[DELAY],
            row[DOPPLER],
        )
        for row in rows
    ]
    return Report(channel, found, rows, undelayed, energy / channel.size)


def _add_envelopes(whitener: Whitener, paths: PathSet, synthesis: Synthesis, scale: float) -> float:
    """Add what is not separable to the channel and the table; return the channel's energy."""
    (table, channel, energy), live = synthesis, paths.live
    fitted = {int(i): paths.envelopes[live[i]] for i in paths.state.has_taper[live].nonzero()[0]}
    if any(math.isnan(each.posterior.range_information) for each in fitted.values()):
        variances = covariances(paths, paths.noise)[:, -2, -2]
        for index, each in fitted.items():
            each.posterior.range_information = 0.5 / variances[index]
    for index, (posterior, _, sensed) in fitted.items():
        table[index, RANGE_INFORMATION] = posterior.range_information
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
) -> Path:
    """A distance that noise could fake is reported as infinite.

    `range_information` is the log-likelihood ratio of a unit of inverse range.
    """
    angle, elevation = whitener.array.angles(position)
    distance = (
        1 / position[3] if range_information * position[3] ** 2 > _RANGE_THRESHOLD else math.inf
    )
    return Path(angle, float(distance), float(power), delay_s, elevation, float(doppler))
