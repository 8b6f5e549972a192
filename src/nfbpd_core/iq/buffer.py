"""The samples that a front end has yet to use."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..config import SystemConfig


class Instant(NamedTuple):
    """A time between samples. Over days, indices outgrow a float's precision."""

    sample: int
    fraction: float


def as_wired(config: SystemConfig, samples: np.ndarray) -> None:
    """Undo the config's `swap_iq` in (any, N_RF), and clear its dead chains."""
    if config.swap_iq:
        samples.real, samples.imag = samples.imag.copy(), samples.real.copy()
    if dead := config.dead_rf_chains:
        samples[:, list(dead)] = 0


def swap_advice(config: SystemConfig) -> str:
    return (
        "I and Q are swapped, or the spectrum is mirrored; "
        f"set swap_iq = {str(not config.swap_iq).lower()}"
    )


class SampleBuffer:
    """`samples[:count]` are in use. The one at *position* i has the *index* `origin` + i.

    Indices count from the first sample that came, and include those that were lost.

    Args:
        size: the most samples that must be looked at together.
        margin: samples before a start and after an end, in which the DC offset stands.

    Attributes:
        clock: what the radio's clock reads at index 0, in samples; 0 unless `is_timed`.
    """

    def __init__(self, config: SystemConfig, size: int, margin: int = 0) -> None:
        self._config = config
        self.margin = margin
        self.samples = np.zeros((size + 2 * margin, config.num_rf_chains), np.complex64)
        self.is_timed = False
        self.clock = 0
        self.restart(0)

    def restart(self, index: int) -> None:
        """Empty, with this as the next sample's."""
        self.count = self.margin
        self.origin = index - self.margin
        self._is_padded = False

    def set_clock(self, samples: int) -> None:
        """The radio's clock reads this at the next sample."""
        self.clock = samples - self.end
        self.is_timed = True

    @property
    def end(self) -> int:
        return self.origin + self.count

    @property
    def is_full(self) -> bool:
        return self.count >= len(self.samples) - self.margin

    @property
    def given_starts(self) -> list[int]:
        """`switch_start_sample` on the radio's clock, and from the first sample."""
        start = self._config.switch_start_sample
        return [] if start is None else list(dict.fromkeys([start - self.clock, start]))

    def nearest(self, index: int) -> int:
        """The nearest index in the buffer, or its end."""
        return min(max(index, self.origin), self.end)

    def part(self, first: int, most: int) -> np.ndarray:
        """Up to so many samples from this index on."""
        return self.samples[first - self.origin : min(first + most - self.origin, self.count)]

    def instant(self, position: float) -> Instant:
        return Instant(self.origin + math.floor(position), position % 1)

    def position(self, instant: Instant) -> float:
        return instant.sample - self.origin + instant.fraction

    def append(
        self, source: np.ndarray | Sequence[np.ndarray], first: int, most: int
    ) -> np.ndarray:
        """From (any, N_RF), or each chain's in a list, as many as fit; return those."""
        room = self.samples[self.count : len(self.samples) - self.margin][:most]
        if isinstance(source, np.ndarray):
            room[:] = source[first : first + len(room)]
        else:
            for chain, each in enumerate(source):
                room[:, chain] = each[first : first + len(room)]
        as_wired(self._config, room)
        self.count += len(room)
        if self.count >= 2 * self.margin:
            self._pad_start()
        return room

    def discard(self, index: int) -> None:
        """All before this index. Any that are yet to come must not be appended."""
        gone = index - self.origin
        kept = max(self.count - gone, 0)
        self.samples[:kept] = self.samples[gone : gone + kept]
        self.count = kept
        self.origin = index

    def pad(self) -> None:
        """For a look at the samples as if they ended here."""
        self._fill_margin(self.count, max(self.count - self.margin, self.margin))
        self._pad_start()

    def _pad_start(self) -> None:
        if not self._is_padded:
            self._fill_margin(0, self.margin)
            self._is_padded = self.count >= 2 * self.margin

    def _fill_margin(self, at: int, source: int) -> None:
        """With the median of the samples from `source` on."""
        near = np.nan_to_num(self.samples[source : min(source + self.margin, self.count)])
        parts = np.median(near.view(np.float32), axis=0) if len(near) else np.zeros(2, np.float32)
        self.samples[at : at + self.margin] = parts.view(np.complex64)
