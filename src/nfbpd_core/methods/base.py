"""What every method has in common."""

import copy
import logging
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..estimate import Estimate, Path
from ..metrics import decibels, quotient
from ..model.grid import PolarGrid
from ..model.whitening import Whitened, Whitener

log = logging.getLogger("nfbpd")


@dataclass(frozen=True)
class Options:
    grid: PolarGrid
    max_paths: int | None
    threads: int
    track: bool
    noise_variance: float | None = None
    max_work: float | None = None


class Uncertainty(NamedTuple):
    """What an estimator does not know of its next frame. Any thread may use it, at any time."""

    frames: int = 0  # that it has seen
    confidence: float = 0.0  # from 0 to 1, that its next channel will be like the last
    # Gives so many random errors (count, N), of unit norm, as the combiner would get them.
    draw: Callable[[np.random.Generator, int], np.ndarray] | None = None


class Method(ABC):
    """An estimator. Read-only tables are built in `__init__`, and buffers in `_allocate`.

    Attributes:
        others: if users differ in their pilots, it gives the estimator to clone for each.
    """

    _warns_of_unknown_noise = True

    def __init__(self, whitener: Whitener, options: Options) -> None:
        self._whitener, self._options, self.config = whitener, options, whitener.config
        self.others: Callable[[int], Method] | None = None
        self._told = threading.Event()  # shared with clones
        self._allocate()

    def estimate(
        self, observations: np.ndarray, present: np.ndarray | None = None, combiner: Any = None
    ) -> Estimate:
        """Estimate the channel from observations (P, M, N_RF).

        `present`, P booleans, marks the slots that came; the others' values are ignored.
        `combiner`, (P, N_RF, N), is this frame's, if it is not the one given at the start.
        """
        whitener = self._whitener.for_combiner(combiner)
        return self._estimate(whitener.apply(observations, present, self._whitened))

    def wait(self, patience_s: float) -> bool:
        """For what the next frame needs of a clone's, but no longer than that may take from its
        start. Say whether it has come."""
        return True

    def reserve(self, overtakes: bool = False) -> None:  # noqa: B027 (most methods share nothing)
        """Fix the next frame's order among those of all clones, before threads race to it.

        One that `overtakes` does without what it would have to `wait` for.
        """

    def reset(self) -> None:  # noqa: B027 (most methods keep nothing between frames)
        """Forget earlier frames."""

    def skip(self, frames: int) -> None:  # noqa: B027 (as for `reset`)
        """Note that so many frames go by unseen, before the next one."""

    def allow(self, work: float | None) -> None:  # noqa: B027 (most methods' work is fixed)
        """Limit the next frames' work further than `max_work` does, or no longer."""

    @property
    def work(self) -> float:
        """That the last frame took, as far as `allow` could have lessened it."""
        return 0.0

    def uncertainty(self) -> Uncertainty:
        """For aiming the next frame's pilots."""
        return Uncertainty()

    def warm(self) -> None:  # noqa: B027 (most methods use every kernel in every frame)
        """After one frame, compile or load the kernels that only some frames need."""

    def clone(self) -> Self:
        """A fresh estimator for another user or thread, which shares this one's tables."""
        twin = copy.copy(self)
        twin._allocate()
        return twin

    def share_with(self, others: Callable[[int], "Method"]) -> None:
        self.others = others

    def for_user(self, user: int) -> "Method":
        """A fresh estimator for this user's pilots. Only with `srs` do users differ in them."""
        return (self.others(user) if self.others else self).clone()

    def _allocate(self) -> None:
        self._whitened = self._whitener.new_buffer()

    @abstractmethod
    def _estimate(self, frame: Whitened) -> Estimate:
        """Estimate from a whitened frame, whose values may be overwritten."""

    def _known_noise(self, frame: Whitened) -> float | None:
        """The given `noise_variance`, in the frame's scaled units."""
        given = self._options.noise_variance
        return None if given is None else given / frame.noise_unit

    def _result(
        self,
        frame: Whitened,
        channel: np.ndarray,
        paths: list[Path],
        signal: float,
        noise: float,
    ) -> Estimate:
        """`signal` and `noise` are powers per antenna, in the frame's scaled units."""
        known = self._known_noise(frame)
        noise = noise if known is None else known
        if math.isnan(noise) and not self._told.is_set() and self._warns_of_unknown_noise:
            self._told.set()
            log.warning(
                "noise cannot be told from the channel in these observations, so its level is "
                "reported as NaN; giving noise_variance (--noise-variance) would settle it"
            )
        return Estimate(
            channel,
            tuple(sorted(paths, key=lambda path: -path.power)),
            float(noise * frame.noise_unit),
            math.nan
            if math.isnan(noise)
            else decibels(quotient(signal, noise) if signal > 0 else 0),
            slots_used=frame.sensing.num_slots,
        )


def distance_m(sine: float, curvature: float) -> float:
    """r from alpha = cos^2(angle) / 2r."""
    return float((1 - sine**2) / (2 * curvature)) if curvature > 0 else math.inf
