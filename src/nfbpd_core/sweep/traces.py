"""Which channels of a trace each batch of a sweep takes."""

import zlib
from functools import cache
from typing import NamedTuple

import numpy as np

from ..config import SystemConfig, ascending_rows
from ..files.traces import Trace
from .lmmse import Covariance, learn

TRAINING_CHANNELS = 200  # at most


class Excerpt(NamedTuple):
    """It is read where the sweep starts, so that workers need no access to the file."""

    channels: list[np.ndarray]  # subcarriers ascending
    covariances: list[Covariance | None]  # that `lmmse` is to use for each


def _spread(count: int, total: int) -> list[int]:
    """So many indices below `total`: evenly apart, or all of them again and again."""
    return [index * total // count if count < total else index % total for index in range(count)]


def _channel(trace: Trace, index: int) -> np.ndarray:
    """Channels are numbered user after user."""
    user, frame = divmod(index, trace.frames)
    return trace.channel(frame, user)


def _learnt(trace: Trace, indices: range) -> Covariance | None:
    chosen = (indices[i] for i in _spread(min(len(indices), TRAINING_CHANNELS), len(indices)))
    return learn(_channel(trace, each) for each in chosen)


def _sequences(trace: Trace, sizes: list[int], warm_up: int) -> list[list[int]]:
    """For each batch, frames of one user in a row. A trace of one frame stands still."""
    spare = trace.frames - warm_up - sizes[0]
    if spare < 0 and trace.frames > 1:
        raise ValueError(
            f"the trace has {trace.frames} frames, but a sequence needs {warm_up} to warm up and "
            f"{sizes[0]} to judge; give a shorter warm-up, or fewer trials"
        )
    rounds = -(-len(sizes) // trace.users)
    starts = np.linspace(0, max(spare, 0), rounds).astype(int).repeat(trace.users).tolist()
    return [
        [
            batch % trace.users * trace.frames + (start + k) % trace.frames
            for k in range(warm_up + size)
        ]
        for batch, (start, size) in enumerate(zip(starts, sizes, strict=False))
    ]


def excerpts(
    trace: Trace,
    config: SystemConfig,
    sizes: list[int],
    warm_up: int,
    learns: bool,
    training: Trace | None,
) -> list[Excerpt]:
    """One for each batch of so many trials.

    With no `training` trace, a channel's covariance is learnt from the half of the trace that it is
    not in.
    """
    total, rows = trace.frames * trace.users, ascending_rows(config)
    if warm_up:
        batches = _sequences(trace, sizes, warm_up)
    else:
        indices = iter(_spread(sum(sizes), total))
        batches = [[next(indices) for _ in range(size)] for size in sizes]
    learnt: list[Covariance | None] = [None, None]
    if learns and training:
        learnt = [_learnt(training, range(training.frames * training.users))] * 2
    elif learns:
        learnt = [_learnt(trace, half) for half in (range(total // 2, total), range(total // 2))]
    if learns and not all(learnt):
        raise ValueError("lmmse has no channel to learn from; give a training trace")
    read = cache(lambda index: _channel(trace, index)[rows])
    if not any(read(index).any() for batch in batches for index in batch[warm_up:]):
        raise ValueError("all channels that the sweep would judge are zeros")
    return [
        Excerpt(list(map(read, batch)), [learnt[index >= total // 2] for index in batch])
        for batch in batches
    ]


def checksum(parts: list[Excerpt]) -> int:
    """For a journal, which must not resume with other channels."""
    result = 0
    for part in parts:
        for values in (*part.channels, *(part.covariances[-1] or ())):
            result = zlib.crc32(np.ascontiguousarray(values).data, result)
    return result
