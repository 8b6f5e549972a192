"""From the fitted rays to their channel and their numbers."""

import numpy as np

from .jit import kernel
from .mixing import dot, scale
from .response import read_response
from .state import Geometry, Paths, System, Work
from .synthesis import spherical_channel

# The columns of `render`'s table, after those of the place. A level is a mean squared response.
BEND, POWER, TAPS, TURN, LEVEL, COLUMNS = range(4, 10)


@kernel
def render(
    geometry: Geometry,
    system: System,
    work: Work,
    paths: Paths,
    live: np.ndarray,
    noise: float,
    rivalry: float,
    unit: float,
    rows: np.ndarray,
    weights: np.ndarray,
    taps: np.ndarray,
    gains: np.ndarray,
    scratch: np.ndarray,
    table: np.ndarray,
    channel: np.ndarray,
) -> float:
    """Write a row of `table` for each live path, and their channel times `unit`.

    It returns the channel's energy without that factor. The four arrays before `table` are
    overwritten with what `spherical_channel` takes.
    """
    count, antennas = channel.shape
    for index in range(len(live)):
        path, row, own = live[index], table[index], gains[index]
        place, energy = paths.places[path], paths.energies[path]
        shape = place, paths.amplitudes[path], place[3] * paths.spreads[path]
        length = read_response(geometry, system, work, *shape, weights[index], taps[index])
        # Each degree of freedom has taken up one noise variance. So much of a ray is noise.
        noisy = noise * (paths.freedom[path] + rivalry) / (energy + 1e-300)
        kept = 1.0 if paths.shaped[path] else 1 - min(noisy, 0.5)
        scale(own, kept * unit, paths.gains[path])
        for axis in range(4):
            row[axis] = place[axis]
        response, gain = weights[index, :antennas], paths.gains[path, :count]
        row[LEVEL] = dot(response, response).real / antennas * kept**2
        row[POWER] = dot(gain, gain).real / count * row[LEVEL]
        row[BEND] = paths.metrics[path, -1] * energy / noise
        row[TAPS] = paths.delays[path] - length * geometry.taps_per_metre
        row[TURN] = paths.turns[path]
    spherical_channel(weights, taps, gains, rows, scratch, channel)
    energy, part = 0.0, work.levels[:antennas]
    for m in range(count):
        scale(part, 1 / unit, channel[m])  # or its square might not fit in float32
        energy += dot(part, part).real
    return energy
