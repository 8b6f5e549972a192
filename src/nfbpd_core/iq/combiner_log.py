"""Which combiner the array had at each sample, as far as it has said."""

import bisect
from typing import Any

from ..config import SystemConfig
from ..model.combiner_set import Combiner, CombinerSet

_KEPT = 1024  # changes


class CombinerLog:
    """Changes are noted on the radio's clock, by any thread, and looked up by a sample's index."""

    def __init__(self, config: SystemConfig, combiner: Any) -> None:
        self.combiners = CombinerSet(config, combiner)
        self._changes: list[tuple[int, int]] = []
        self._clock = 0

    def set_clock(self, clock: int) -> None:
        """As in `SampleBuffer`."""
        self._clock = clock

    def note(self, index: int, checksum: int) -> None:
        """From this sample on. What was noted for later samples is void, as after a restart."""
        earlier = self._changes[: bisect.bisect_left(self._changes, (index, 0))]
        self._changes = [*earlier[-_KEPT:], (index, checksum)]

    def checksum_at(self, index: int) -> int:
        """0 if nothing was said."""
        changes = self._changes
        count = bisect.bisect_left(changes, (self._clock + index + 1, 0))
        return changes[count - 1][1] if count else 0

    def at(self, index: int) -> Combiner:
        """The system's first, unless another is known."""
        return self.combiners.find(self.checksum_at(index), 0) or self.combiners.first

    def differs(self, earlier: int, later: int) -> bool:
        """Whether two frames in a row, about these samples, came through other combiners."""
        first, second = self.checksum_at(earlier), self.checksum_at(later)
        return first != second if second else len(self.combiners.cycle) > 1
