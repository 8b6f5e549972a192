"""The tables of the scan: which directions it looks in, and how the antennas are summed."""

import numpy as np
import scipy.fft

from ....kernels.linalg.fft import plan_fft
from ....kernels.runtime.lanes import LANES
from ....kernels.runtime.layout import to_lanes
from ....kernels.search.beams import Beams
from ....model.array import Array
from ....util import limits

_ON_LATTICE = 1 / 16  # wavelengths
_SPARSEST_FFT = 3  # cells for each column; an emptier lattice is cheaper to steer


def _directions(array: Array) -> tuple[np.ndarray, np.ndarray]:
    """Rows of directions, half a beam apart, and the span of each row that exists."""
    sides = array.group_sides_m
    sides = (sides + array.spacing_m * (sides > 0)) / array.wavelength_m
    counts = (2 * sides[:2] + 0.5).astype(int)
    if not array.shallow:
        counts = (np.pi * np.array([2 * sides[::2].max(), sides.max()]) + 1).astype(int)
    if (total := np.prod(2 * counts + 1)) > limits.MAX_DIRECTIONS:
        raise ValueError(
            f"an array of {sides[0]:.0f} x {sides[1]:.0f} wavelengths has {total} directions to "
            f"search, over the limit of {limits.MAX_DIRECTIONS}; give parts that are far apart "
            "their own antenna_groups"
        )
    u, v = np.meshgrid(*(np.arange(-count, count + 1) / max(count, 1) for count in counts))
    if array.shallow:
        exists = u**2 + (np.abs(v) - 1 / max(counts[1], 1)).clip(0) ** 2 <= 1 + 1e-9
        w = np.sqrt(np.maximum(1 - u**2 - v**2, 0)) * (array.rank == 3)
    else:  # the whole sphere, with fewer directions towards its poles
        level, v = np.cos(np.pi / 2 * v), np.sin(np.pi / 2 * v)
        exists = np.abs(u) <= level
        around, side = np.pi * np.abs(u) / np.maximum(level, 1e-9), np.where(u < 0, -level, level)
        u, w = side * np.sin(around), side * np.cos(around)
    first = exists.argmax(axis=1)
    return np.stack([u, v, w], axis=-1), np.stack([first, first + exists.sum(axis=1)], axis=1)


def lattice_of(
    along: list[np.ndarray], wavelength_m: float
) -> tuple[float, list[np.ndarray]] | None:
    """The spacing and each group's cells, if the columns of all groups are evenly spaced."""
    gaps = np.concatenate([np.diff(np.sort(each)) for each in along])
    if not len(gaps) or gaps.min() < _ON_LATTICE * wavelength_m:
        return None
    spacing = gaps.sum() / np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    exact = [(each - each.min()) / spacing for each in along]
    cells = [np.rint(each).astype(int) for each in exact]
    error = max(np.abs(a - b).max() for a, b in zip(exact, cells, strict=True)) * spacing
    sparse = any(each.max() >= _SPARSEST_FFT * len(each) for each in cells)
    return None if sparse or error > _ON_LATTICE * wavelength_m else (spacing, cells)


def make_beams(array: Array, per_metre: np.ndarray) -> Beams:
    """`per_metre` is f / c of each sub-band, in whole lanes."""
    directions, spans = _directions(array)
    positions, owners = array.columns()
    members = array.members
    used, cells = zip(*(np.unique(owners[m], return_inverse=True) for m in members), strict=True)
    lattice = (
        lattice_of([positions[u, 0] for u in used], array.wavelength_m) if array.shallow else None
    )
    width = max(map(len, used))
    if lattice:
        cells = tuple(each[cell] for each, cell in zip(lattice[1], cells, strict=True))
        width = scipy.fft.next_fast_len(int(max(map(np.max, cells))) + 1, real=True)
    columns, keys = np.zeros((len(members), width, 2)), np.empty(len(owners), int)
    for group, antennas in enumerate(members):
        keys[antennas] = group * width + cells[group]
        columns[group, cells[group]] = positions[owners[antennas]]
    order = np.argsort(keys, kind="stable")
    edges = np.arange(len(members))[:, None] * width + np.arange(width + 1)
    heights, levels = np.unique(array.coordinates[1].round(9), return_inverse=True)
    advances = np.multiply.outer(np.outer(directions[:, 0, 1], heights), per_metre)

    plan = plan_fft(max(width, 2))
    pattern = np.zeros((0, 0, LANES), np.uint32)
    if lattice:  # the bilinear pattern: which half bin each direction falls on, in each sub-band
        bins = np.rint(2 * width * lattice[0] * np.outer(directions[0, :, 0], per_metre))
        whole, half = np.divmod(bins.astype(int) % (2 * width), 2)
        at = (half * width + plan.position[whole]) * LANES + np.arange(len(per_metre)) % LANES
        pattern = at.reshape(len(at), -1, LANES).transpose(1, 0, 2).astype(np.uint32, order="C")
    return Beams(
        to_lanes(per_metre),
        order.astype(np.uint32),
        np.ascontiguousarray(array.coordinates[:, order]),
        levels[order].astype(np.uint32),
        to_lanes(np.exp(-2j * np.pi * advances)).transpose(2, 0, 1, 3).copy(),
        np.searchsorted(keys[order], edges).astype(np.uint32),
        columns,
        directions,
        spans,
        not array.shallow,
        plan,
        np.exp(-1j * np.pi * np.outer([0, 1], np.arange(width)) / width).astype(np.complex64),
        pattern,
    )
