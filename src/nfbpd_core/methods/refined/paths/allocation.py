"""The tables and buffers that the path kernels work on."""

import math
import mmap

import numpy as np

from ....kernels.frames.channel import new_channel_scratch
from ....kernels.linalg.products import CHUNK
from ....kernels.paths.state import (
    FOLDED_ROWS,
    Geometry,
    Nodes,
    Paths,
    SensingTables,
    Step,
    Workspace,
)
from ....kernels.paths.synthesis import COLUMNS, OutputFormat, SynthesisBuffers
from ....kernels.runtime.layout import aligned
from ....kernels.runtime.wide import in_whole_lanes, whole_lanes, wide_rows
from ....model.array import array_of
from ....model.geometry import taps_per_metre
from ....model.sensing import Sensing
from ....model.whitening import Whitener
from ....util import limits
from ....util.caches import Derived

_MAX_UNKNOWNS = 2048


def _rarely_filled(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros whose pages take memory only once they are written.

    That holds for `np.zeros` only until the first such array is freed; glibc then uses its heap.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE), dtype).reshape(shape)


def make_geometry(whitener: Whitener, lobes: np.ndarray) -> Geometry:
    config, array = whitener.config, array_of(whitener.config)
    return Geometry(
        array.coordinates,
        array.groups.astype(np.uint32),
        array.rank,
        1 / config.wavelength_m,
        taps_per_metre(config),
        array.max_inverse_range,
        lobes,
    )


def most_paths(groups: int, rank: int) -> int:
    return min(limits.MAX_PATHS, _MAX_UNKNOWNS // (2 * groups + rank + 2))


def _sensing_tables(sensing: Sensing, tests_doppler: bool) -> SensingTables:
    slots = np.arange(len(sensing.present)) - (len(sensing.present) - 1) / 2
    matrices, gains = (sensing.forward.packed, sensing.adjoint.packed), sensing.gains
    samples = float(sensing.num_samples)
    return SensingTables(
        *matrices, sensing.shares, in_whole_lanes(gains), slots, samples, tests_doppler
    )


sensing_tables = Derived[Sensing, SensingTables](lambda each: _sensing_tables(each, True))
without_dopplers = Derived[Sensing, SensingTables](lambda each: _sensing_tables(each, False))


def new_paths(geometry: Geometry, nodes: Nodes, rows: int, limit: int) -> Paths:
    groups, nodes_count = int(geometry.groups.max()) + 1, len(nodes.fractions)
    columns, limit = groups + geometry.rank + 2, min(limit, most_paths(groups, geometry.rank))
    return Paths(
        positions=np.zeros((limit, 4)),
        delays=np.zeros(limit),
        amplitudes=np.zeros((limit, groups), complex),
        dopplers=np.zeros(limit),
        gains=_rarely_filled((limit, len(nodes.subcarriers)), np.complex64),
        has_gain=np.zeros(limit, bool),
        tapers=aligned((limit, whole_lanes(len(geometry.groups))), np.complex64),
        has_taper=np.zeros(limit, bool),
        spreads=np.zeros(limit, bool),
        track_ids=np.full(limit, -1),
        dof=np.zeros(limit),
        remembered=np.zeros(limit),
        energies=np.zeros(limit),
        signatures=_rarely_filled((limit, nodes_count, rows), np.complex64),
        columns=_rarely_filled((limit, columns, nodes_count, rows), np.complex64),
        metrics=np.zeros((limit, columns)),
        drift=np.zeros(limit),
        deferred=np.zeros((limit, groups + columns + 1)),
        damping=np.zeros(limit),
        expected_reduction=np.zeros(limit),
        gram=_rarely_filled((limit, limit, columns, columns), complex),
        coherence=np.zeros((limit, limit)),
    )


def new_workspace(geometry: Geometry, nodes: Nodes, residual: np.ndarray) -> Workspace:
    (count, rows), antennas, nodes_count = (
        residual.shape,
        len(geometry.groups),
        len(nodes.fractions),
    )
    groups, width = int(geometry.groups.max()) + 1, whole_lanes(antennas)
    return Workspace(
        residual=residual,
        band=aligned((count + 1, rows), np.complex64),
        parts=aligned((2, FOLDED_ROWS, rows), np.complex64),
        by_subcarrier=wide_rows(1, count)[0],
        nodes=aligned((2, nodes_count, rows), np.complex64),
        spare=aligned((2 * nodes.unfold.shape[2], rows), np.complex64),
        antennas=aligned((nodes_count, width), np.complex64),
        node_weights=np.zeros(nodes_count, complex),
        by_row=aligned((2, rows), np.complex64),
        lengths=np.zeros((4, antennas)),
        means=np.zeros((2, groups)),
        phases=aligned((2, width)),
        derivatives=aligned((4, 2, width)),
        levels=aligned((width,), np.complex64),
        split=aligned((2 * max(nodes_count, CHUNK), max(width, rows))),
        product=aligned((4 * max(nodes_count, CHUNK) * max(width, rows),)),
    )


def new_step(paths: Paths) -> Step:
    limit, unknowns = len(paths.delays), paths.amplitudes.shape[1] + paths.columns.shape[1]
    change = np.zeros((limit, unknowns))
    return Step(
        members=np.zeros(limit, np.int64),
        hessian=_rarely_filled((change.size, change.size), float),
        firsts=np.zeros(change.size, np.int64),
        gradient=np.zeros_like(change),
        change=change,
        flat_change=change.ravel(),
        at_bound=np.zeros((limit, 2), bool),
        moved=np.zeros((limit, 2)),
        before=np.zeros((limit, 4)),
        dopplers=np.zeros((limit, 3)),
    )


def new_synthesis_buffers(
    paths: Paths, output_format: OutputFormat, count: int
) -> SynthesisBuffers:
    shape = count, paths.tapers.shape[1]
    return SynthesisBuffers(
        output_format,
        np.empty((count, COLUMNS)),
        aligned(shape, np.complex64),
        aligned(shape),
        aligned((count, paths.gains.shape[1]), np.complex64),
        new_channel_scratch(count, shape[1]),
    )
