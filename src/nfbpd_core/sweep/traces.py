"""Which channels of a trace each batch of a sweep takes."""

import dataclasses
import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config import SystemConfig, ascending_rows
from ..files.numpy_files import begin_npy
from ..files.stored import StoredArray
from ..files.traces import Trace
from .lmmse import Covariance, learn

TRAINING_CHANNELS = 200  # at most


class Excerpt(NamedTuple):
    """A batch's channels. They are copied where the sweep starts, and read one at a time."""

    source: Path | np.ndarray  # (any, M, N), subcarriers ascending
    rows: list[int]  # of that, for each frame
    indices: list[int]  # of the same in the trace
    covariances: tuple[Covariance | None, ...] = ()  # that `lmmse` is to use for each

    def portable(self) -> "Excerpt":
        """For workers that may not see the file. Pickling takes its channels along."""
        first = min(self.rows)
        source = self._mapped()[first : max(self.rows) + 1]
        return self._replace(source=source, rows=[row - first for row in self.rows])

    def trace(self, config: SystemConfig) -> Trace:
        whole = StoredArray.of("the trace", self._mapped())
        ordered = dataclasses.replace(
            whole,
            shape=(len(self.rows), *whole.shape[1:]),
            read=lambda index: whole.read((self.rows[index[0]], *index[1:])),
        )
        return Trace(ordered, config, axes="frame,subcarrier,antenna")

    def _mapped(self) -> np.ndarray:
        return np.load(self.source, "r") if isinstance(self.source, Path) else self.source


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
    trace: Trace, config: SystemConfig, sizes: list[int], warm_up: int, copy: Path
) -> list[Excerpt]:
    """One for each batch of so many trials. The channels go to the file `copy`."""
    if warm_up:
        batches = _sequences(trace, sizes, warm_up)
    else:
        indices = iter(_spread(sum(sizes), trace.frames * trace.users))
        batches = [[next(indices) for _ in range(size)] for size in sizes]
    if not any(_channel(trace, index).any() for batch in batches for index in batch[warm_up:]):
        raise ValueError("all channels that the sweep would judge are zeros")
    used, ascending = np.unique(np.concatenate(batches)), ascending_rows(config)
    with copy.open("wb") as file:
        shape = len(used), *config.channel_shape
        begin_npy(file, shape)
        for index in used.tolist():
            file.write(_channel(trace, index)[ascending].astype("<c8").tobytes())
    return [Excerpt(copy, used.searchsorted(batch).tolist(), batch) for batch in batches]


def with_covariances(parts: list[Excerpt], trace: Trace, training: Trace | None) -> list[Excerpt]:
    """With no `training`, a channel's is learnt from the half of the trace that it is not in."""
    total = trace.frames * trace.users
    if training:
        learnt = [_learnt(training, range(training.frames * training.users))] * 2
    else:
        learnt = [_learnt(trace, half) for half in (range(total // 2, total), range(total // 2))]
    if not all(learnt):
        raise ValueError("lmmse has no channel to learn from; give a training trace")
    return [
        part._replace(covariances=tuple(learnt[index >= total // 2] for index in part.indices))
        for part in parts
    ]


def checksum(parts: list[Excerpt]) -> str:
    """For a journal, which must not resume with other channels."""
    copy = parts[0].source
    assert isinstance(copy, Path)
    with copy.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(repr([part.indices for part in parts]).encode())
    for covariance in {id(each): each for part in parts for each in part.covariances}.values():
        for values in covariance or ():
            digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()
