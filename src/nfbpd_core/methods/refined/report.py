"""From the fitted paths to what a user gets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...array import array_of
from ...config import SystemConfig
from ...estimate import Path
from ...geometry import taps_per_metre
from ...kernels.rendering import BEND, LEVEL, POWER, TAPS, TURN
from ...metrics import total_power
from ...whitening import Whitener
from ..delays import reported_delay_s
from .gains import Gains
from .pathset import PathSet
from .shapes import Shaped

_CLEAR_BEND = 2.0  # noise variances that curvature must explain: two standard deviations


class Report(NamedTuple):
    channel: np.ndarray  # in the caller's units, as are the paths
    paths: list[Path]
    powers: np.ndarray  # of the live rays, per antenna and subcarrier, in the frame's scaled units
    undelayed: np.ndarray  # (any, M), ascending and scaled: the powers of paths with no one delay
    power: float  # of the channel, scaled; close paths do not add in power


def report(
    whitener: Whitener,
    band: Gains,
    paths: PathSet,
    enveloped: list[Shaped],
    rivalry: float,
    scale: float,
) -> Report:
    config, state, live = whitener.config, paths.state, paths.live
    table, channel, energy = paths.render(rivalry, scale, whitener.rows)
    undelayed, count = [], len(channel)
    for index in state.shaped[live].nonzero()[0]:
        row, gain = live[[index]], state.gains[live[index], :count]
        flat = np.vdot(band.delayed(state.delays[row]), gain) / count
        is_ray = abs(flat) ** 2 * table[index, LEVEL] > table[index, POWER] / 2
        if not (is_ray or band.has_delay(paths.gain_freedom(row))):
            table[index, TAPS] = math.nan
            undelayed.append(np.abs(gain) ** 2 * table[index, LEVEL])
    found = [
        path_at(whitener, row[:4], row[BEND], row[POWER] * scale**2, row[TAPS], row[TURN])
        for row in table.tolist()
    ]

    for shaped in enveloped:
        envelope, own = shaped.envelope, shaped.envelope.view.channel(shaped.envelope.values)
        channel[whitener.rows] += own * np.float32(scale)
        (bend, taps), power = _seen_whole(config, shaped), total_power(own) / own.size * scale**2
        found.append(path_at(whitener, envelope.place.tolist(), bend / paths.noise, power, taps))
    energy = total_power(channel) / scale**2 if enveloped else energy
    return Report(channel, found, table[:, POWER], np.array(undelayed), energy / channel.size)


def _seen_whole(config: SystemConfig, shaped: Shaped) -> tuple[float, float]:
    """For a path with an envelope: the energy of a unit of nearness, and the centroid's delay."""
    array, envelope = array_of(config), shaped.envelope
    energies = (np.abs(envelope.values) ** 2).sum(axis=0) * envelope.view.norms + 1e-30
    phases = 2 * np.pi / array.wavelength_m * array.slopes(envelope.place)[3]
    bend = energies @ (phases - np.average(phases, weights=energies)) ** 2
    own = envelope.view.wave.taps - array.lengths(envelope.place) * taps_per_metre(config)
    return float(bend), shaped.taps + float(own.mean())


def path_at(
    whitener: Whitener,
    place: Sequence[float],
    bend: float,
    power: float,
    taps: float,
    turn: float = 0.0,
) -> Path:
    """`bend` is the evidence for a unit of nearness. A distance that noise could fake is none."""
    angle, elevation = whitener.array.angles(place)
    distance = 1 / place[3] if bend * place[3] ** 2 > _CLEAR_BEND else math.inf
    known = whitener.num_pilots > 1 and not math.isnan(taps)
    delay = reported_delay_s(whitener.config, taps) if known else math.nan
    return Path(angle, float(distance), float(power), delay, elevation, float(turn))
