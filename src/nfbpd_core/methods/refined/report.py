"""From the fitted paths to what a user gets."""

import math
from typing import NamedTuple

import numpy as np

from ...array import array_of
from ...config import SystemConfig
from ...estimate import Path
from ...geometry import channel_from_paths, taps_per_metre
from ...kernels.products import energy
from ...metrics import total_power
from ...whitening import Whitener
from ..delays import reported_delay_s
from .gains import Gains
from .pathset import PathSet
from .shapes import Shaped

_CLEAR_BEND = 2.0  # noise variances that curvature must explain: two standard deviations
_SAFE = 1e-12  # a scale whose squares float32 holds with room to spare


class Report(NamedTuple):
    channel: np.ndarray  # in the caller's units, as are the paths
    paths: list[Path]
    powers: np.ndarray  # of the live rays, per antenna and subcarrier, in the frame's scaled units
    band_powers: np.ndarray  # (paths, M), ascending and scaled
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
    (count, antennas), responses = config.channel_shape, paths.responses(live)
    weights, gains = responses.weights[:, :antennas], state.gains[live, :count]
    # Each degree of freedom has taken up one noise variance. So much of a ray is noise, and goes.
    noisy = paths.noise * (state.freedom[live] + rivalry) / (state.energies[live] + 1e-300)
    gains *= np.where(state.shaped[live], 1, 1 - np.minimum(noisy, 0.5))[:, None]
    channel = channel_from_paths(config, weights, responses.taps[:, :antennas], gains * scale)
    levels = _mean_square(weights)
    powers = levels * _mean_square(gains)
    taps = state.delays[live] - responses.mean_lengths * taps_per_metre(config)
    for row in np.flatnonzero(~band.has_delay(paths.gain_freedom(live))):
        flat = np.vdot(band.delayed(state.delays[live[[row]]]), gains[row]) / count
        taps[row] = taps[row] if abs(flat) ** 2 * levels[row] > powers[row] / 2 else math.nan
    band_powers = [np.abs(gains) ** 2 * levels[:, None]]
    bends = state.metrics[live, -1] * state.energies[live] / paths.noise
    rows = zip(state.places[live], bends, powers * scale**2, taps, state.turns[live], strict=True)
    found = [path_at(whitener, *row) for row in rows]

    for shaped in enveloped:
        envelope, own = shaped.envelope, shaped.envelope.view.channel(shaped.envelope.values)
        channel[whitener.rows] += own * np.float32(scale)
        bend, taps = _seen_whole(config, shaped)
        band_powers.append(_mean_square(own)[None])
        power = band_powers[-1].mean() * scale**2
        found.append(path_at(whitener, envelope.place, bend / paths.noise, power, taps))
    power = energy(channel) if _SAFE < scale < 1 / _SAFE else total_power(channel)
    return Report(
        channel, found, powers, np.concatenate(band_powers), power / channel.size / scale**2
    )


def _mean_square(values: np.ndarray) -> np.ndarray:
    return (values.real**2 + values.imag**2).mean(axis=1, dtype=float)


def _seen_whole(config: SystemConfig, shaped: Shaped) -> tuple[float, float]:
    """For a path with an envelope: the energy of a unit of nearness, and the centroid's delay."""
    array, envelope = array_of(config), shaped.envelope
    energies = (np.abs(envelope.values) ** 2).sum(axis=0) * envelope.view.norms + 1e-30
    phases = 2 * np.pi / array.wavelength_m * array.slopes(envelope.place)[3]
    bend = energies @ (phases - np.average(phases, weights=energies)) ** 2
    own = envelope.view.wave.taps - array.lengths(envelope.place) * taps_per_metre(config)
    return float(bend), shaped.taps + float(own.mean())


def path_at(
    whitener: Whitener, place: np.ndarray, bend: float, power: float, taps: float, turn: float = 0.0
) -> Path:
    """`bend` is the evidence for a unit of nearness. A distance that noise could fake is none."""
    angle, elevation = array_of(whitener.config).angles(place)
    distance = 1 / place[3] if bend * place[3] ** 2 > _CLEAR_BEND else math.inf
    known = whitener.num_pilots > 1 and not math.isnan(taps)
    delay = reported_delay_s(whitener.config, taps) if known else math.nan
    return Path(angle, float(distance), float(power), delay, elevation, float(turn))
