"""From the fitted paths to what a user gets."""

import math
from typing import NamedTuple

import numpy as np

from ...estimate import NO_TRACK, Path
from ...kernels.paths import error_bars
from ...kernels.paths.posterior import measure
from ...kernels.paths.synthesis import DELAY, LEVEL, POWER, RANGE_INFORMATION
from ...kernels.paths.tracks import TrackState
from ...metrics import total_power
from ...model.whitening import Whitener
from .fitting import Fit
from .history.numbering import Numbering
from .path_units import path_at
from .paths.pathset import PathSet, Synthesis
from .tables import Tables


class Report(NamedTuple):
    channel: np.ndarray  # in the caller's units, as are the paths
    paths: list[Path]
    table: list[list[float]]  # a row for each path, from `synthesise`, in the frame's scaled units
    undelayed: list[np.ndarray]  # ascending and scaled: the powers of paths with no one delay
    power: float  # of the channel, scaled; close paths do not add in power
    blind_share: float  # of the directions, in which a path could be hiding


def report(
    tables: Tables, fit: Fit, numbering: Numbering | None = None, blind_share: float | None = None
) -> Report:
    """A tracked frame has the last two, and its tracks have been updated with its paths."""
    whitener, scale, paths, band = fit.frame.whitener, fit.frame.scale, fit.paths, tables.basis
    state, live = paths.state, paths.live
    synthesis = fit.synthesis or paths.synthesise(scale)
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
    errors = _errors(whitener, paths, fit.tracks.track_state, bool(numbering))
    ids = state.track_ids[live].tolist()
    numbers = numbering.known(ids) if numbering else [NO_TRACK] * len(ids)
    found = [
        path_at(whitener, row, scale, errors[path], number)
        for path, row, number in zip(live.tolist(), rows, numbers, strict=True)
    ]
    if numbering:
        numbering.complete(ids, found)
    blind_share = whitener.blind_share if blind_share is None else blind_share
    return Report(channel, found, rows, undelayed, energy / channel.size, blind_share)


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
    if not is_tracked:
        measure(fit, rows, paths.noise, tracks.posterior)
    axes = np.ascontiguousarray(whitener.array.axes)
    error_bars.error_bars(fit, rows, tracks.posterior, axes, added, out)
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
