"""From the fitted rays to their channel and their numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..frames.channel import spherical_channel
from ..runtime.bundle import Bundle
from ..runtime.jit import kernel
from ..runtime.rows import dot, scale
from .state import PathState, SensingTables
from .steering import apply_taper, steering_vector

# The columns of `synthesise`'s table, after those of the position. The level is the steering
# vector's mean power.
RANGE_INFORMATION, POWER, DELAY, DOPPLER, LEVEL, ENERGY, DOF, COLUMNS = range(4, 12)


class OutputFormat(NamedTuple):
    rows: np.ndarray  # of the channel, for each ascending subcarrier
    ambiguity_dof: float  # degrees of freedom that each path has spent on choosing among its lobes
    first_tap: float  # of the window in which delays are given
    period: float
    tap_s: float  # NaN if the pilots tell no delay


@dataclass(frozen=True, eq=False)
class SynthesisBuffers(Bundle):
    """With room for some number of paths."""

    output_format: OutputFormat
    table: np.ndarray
    # The rest is scratch, for `spherical_channel`.
    weights: np.ndarray
    taps: np.ndarray
    gains: np.ndarray
    waves: np.ndarray


@kernel
def synthesise(
    fit: PathState,
    tables: SensingTables,
    live: np.ndarray,
    noise: float,
    unit: float,
    buffers: SynthesisBuffers,
    channel: np.ndarray,
) -> float:
    """Write a row of the table for each live path, and their channel times `unit`.

    It returns the channel's energy without that factor.
    """
    geometry, paths = fit.geometry, fit.paths
    (count, antennas), used, output_format = channel.shape, len(live), buffers.output_format
    weights, taps, gains = buffers.weights[:used], buffers.taps[:used], buffers.gains[:used]
    for index in range(len(live)):
        path, row, own = live[index], buffers.table[index], gains[index]
        position, energy = paths.positions[path], paths.energies[path]
        shape = position, paths.amplitudes[path], position[3] * paths.spreads[path]
        length = steering_vector(fit, tables, *shape, weights[index], taps[index])
        apply_taper(paths, path, weights[index])
        # Each degree of freedom has taken up one noise variance. So much of a ray is noise.
        dof = paths.dof[path] - paths.remembered[path]
        noisy = noise * (dof + output_format.ambiguity_dof) / (energy + 1e-300)
        kept = 1.0 if paths.has_gain[path] else 1 - min(noisy, 0.5)
        scale(own, kept, paths.gains[path])
        for axis in range(4):
            row[axis] = position[axis]
        response, gain = weights[index, :antennas], paths.gains[path, :count]
        row[LEVEL] = dot(response, response).real / antennas * kept**2
        row[POWER] = dot(gain, gain).real / count * row[LEVEL]
        row[RANGE_INFORMATION] = paths.metrics[path, -1] * energy / noise
        late = paths.delays[path] - length * geometry.taps_per_metre - output_format.first_tap
        row[DELAY] = (output_format.first_tap + late % output_format.period) * output_format.tap_s
        row[DOPPLER], row[ENERGY], row[DOF] = paths.dopplers[path], energy, dof
    return spherical_channel(weights, taps, gains, output_format.rows, buffers.waves, channel, unit)
