"""The combiners that a system's frames may come through, by their checksums."""

from typing import Any, NamedTuple

import numpy as np

from ..config import SystemConfig
from ..util.caches import Recent
from .combiner import combiner_checksum, combiner_cycle

_KEPT, _KEPT_BYTES = 256, 2**26  # of the announced ones; but at least a sixteenth as many


class Combiner(NamedTuple):
    weights: np.ndarray  # (P, N_RF, N), complex64; never written to
    checksum: int
    is_foreign: bool = False  # no receiver here chose it, so one downstream has to be told of it

    @classmethod
    def of(cls, weights: np.ndarray, is_foreign: bool = False) -> "Combiner":
        return cls(weights, combiner_checksum(weights), is_foreign)


# For each shape. A checksum names a combiner's content, so all blocks of a process can share these.
_announced: dict[tuple[int, ...], Recent[int, Combiner]] = {}


def announce(combiner: Combiner) -> None:
    """Make it known to every `CombinerSet` of its shape, for as long as it is recent or in use."""
    size = min(max(_KEPT_BYTES // combiner.weights.nbytes, _KEPT // 16), _KEPT)
    _announced.setdefault(combiner.weights.shape, Recent(size)).put(combiner.checksum, combiner)


def announced(config: SystemConfig, checksum: int) -> Combiner | None:
    recent = _announced.get(config.combiner_shape)
    return recent.get(checksum) if recent else None


class CombinerSet:
    """A system's `combiner_cycle`, and those that were announced."""

    def __init__(self, config: SystemConfig, combiner: Any = None) -> None:
        self._config = config
        self.cycle = [Combiner.of(each) for each in combiner_cycle(config, combiner)]
        self.first, self._own = self.cycle[0], {each.checksum: each for each in self.cycle}

    def of_frame(self, frame: int) -> Combiner:
        return self.cycle[frame % len(self.cycle)]

    def find(self, checksum: int, frame: int) -> Combiner | None:
        """A checksum of 0 stands for the cycle's combiner of this frame."""
        if not checksum:
            return self.of_frame(frame)
        return self._own.get(checksum) or announced(self._config, checksum)

    def unless_first(self, combiner: Combiner) -> np.ndarray | None:
        """As `Frame.combiner` has it."""
        return None if combiner.checksum == self.first.checksum else combiner.weights

    def label(self, combiner: Combiner) -> int:
        """Its checksum; or 0 if that would say as much, because there is no other in the cycle."""
        return combiner.checksum * (len(self.cycle) > 1 or combiner.checksum != self.first.checksum)

    def describe_unknown(self, checksum: int) -> str:
        ours, others = self.first.checksum, len(self.cycle) - 1
        rest = f", and none of its {others} others fits" * bool(others)
        return (
            f"the sender's combiner has checksum {checksum:#010x} ({checksum}), but this "
            f"receiver's has {ours:#010x} ({ours}){rest}; "
            "give both ends the same combiner and combiner_cycle. If another receiver has aimed "
            "it, let this one aim too, and the array will take up a new one"
        )
