"""When the diffuse channel is filtered from frame to frame, and when that gives the estimate."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...metrics import total_power
from ...model.combiner import unit_rows
from ...model.whitening import Whitened, Whitener
from ..noise_level import Taps, find_noise
from .diffuse import dynamics
from .diffuse.covariance import Covariances, sensed_beams
from .diffuse.kalman import FieldFilter, Filtered, Guess, Memory
from .diffuse.plane_waves import beam_dictionary

_TAPS = 32  # that are tracked; they share the lanes of a register, so fewer would cost as much
_MOST_WORK, _WORK_SHARE = 12.0, 0.5  # of a frame, in the units of `budget`; and of a given limit
_PRODUCTS_IN_UNIT = 2.4e6  # beams times squared components
_MARGIN = 1.25  # by which its predicted error must be the smaller one
_SURPRISE, _ERROR_MEMORY = 2.0, 0.7  # times its usual error; and how that is smoothed
_COMPARED_EVERY, _COMPARED_IN_DOUBT = 64, 8  # frames, in which it has led
_RIVAL_PESSIMISM = 4.0  # times the error that a fit of one frame may predict for its own
_MISREAD_FOR = 4  # full fits, since not every frame shows that the model is wrong
# It rests after so many frames behind, or fewer if far behind; each time twice as long.
_TRIAL, _SHORT_TRIAL, _FAR_BEHIND, _FIRST_REST, _LONGEST_REST = 24, 8, 4.0, 16, 512


class FieldTables:
    """Read-only, so clones share it. It is built for the first rich frame that is tracked."""

    def __init__(self, whitener: Whitener) -> None:
        self._whitener, self.taps = whitener, Taps(whitener)

    @cached_property
    def beams(self) -> np.ndarray | None:
        return beam_dictionary(self._whitener.config)

    def warm(self) -> None:
        one = unit_rows(np.ones((1, 1)))
        Covariances(sensed_beams(one), one.real, one.real[0]).solve(one)

    def filter_within(self, limit: float | None) -> tuple[FieldFilter | None, float]:
        """The filter, if such work allows it; and its work."""
        if self.beams is None:
            return None, 0.0
        rank = min(self._whitener.sensing.num_rows, self._whitener.config.num_antennas)
        work = len(self.beams) * rank**2 / _PRODUCTS_IN_UNIT
        if work > min(_MOST_WORK, _WORK_SHARE * (limit or math.inf)):
            return None, 0.0
        return FieldFilter(self.taps, self.beams, _TAPS), work


class FieldTracker:
    """One user's memory of a rich channel. It *leads* while it beats a fit of the frame alone.

    Attributes:
        age: in frames, when the next frame comes.
        allowance: a limit on a frame's work for now. It keeps a costly filter from starting.
        common_nmse: what the last fit of a frame expected of its error, and the filter shares.
            The filter takes the observations as they are described, and cannot find it.
    """

    def __init__(self, tables: FieldTables, max_work: float | None) -> None:
        self._tables, self._max_work, self.allowance = tables, max_work, math.inf
        self.reset()

    def reset(self) -> None:
        self._resting, self._rest, self._misread = 0, _FIRST_REST, 0
        self.forget()

    def forget(self) -> None:
        self._memory: Memory | None = None
        self.age, self.leads, self._behind, self._led = 1, False, 0, 0
        self._rival_nmse = self._usual_nmse = self.common_nmse = 0.0

    @cached_property
    def _filter(self) -> tuple[FieldFilter | None, float]:
        return self._tables.filter_within(self._max_work)

    @property
    def work(self) -> float:
        """That the next frame is likely to take."""
        return self._filter[1] if self._memory else 0.0

    def foresee(self, frame: Whitened, known_noise: float | None) -> Filtered | None:
        """Filter a frame before any fit, if there is a memory. The result is yet to be taken."""
        return self._apply(frame, known_noise) if self._memory else None

    def is_as_usual(self, filtered: Filtered) -> bool:
        """Whether it leads, and needs no comparison with a full fit."""
        bar = min(self._rival_nmse / _MARGIN, _SURPRISE * self._usual_nmse)
        every = _COMPARED_IN_DOUBT if self.common_nmse > filtered.nmse else _COMPARED_EVERY
        is_recent = self.leads and self._led < every
        return is_recent and filtered.is_plausible and filtered.nmse < bar

    def take(self, filtered: Filtered) -> None:
        usual = self._usual_nmse if self.leads else filtered.nmse
        self._usual_nmse = filtered.nmse + _ERROR_MEMORY * (usual - filtered.nmse)
        self._memory, self.age, self._led = filtered.memory, 1, self._led + 1

    def note(self, is_misread: bool) -> None:
        """After each full fit: whether it found the observations to be no channel's."""
        self._misread = _MISREAD_FOR if is_misread else max(self._misread - 1, 0)

    def compete(
        self,
        frame: Whitened,
        known_noise: float | None,
        early: Filtered | None,
        rival: Guess,
        may_lead: bool,
    ) -> Filtered | None:
        """Filter a frame, unless that was done `early`; return the result if it is the better."""
        nmse = rival.nmse
        if self._resting or not frame.values.any():
            self._resting = max(self._resting - 1, 0)
            return None
        filtered = early or self._apply(frame, known_noise, rival)
        if filtered and not filtered.is_plausible:
            self._memory, self.leads = None, False
            filtered = self._apply(frame, known_noise, rival)
        if not filtered:
            self._take_a_rest()
            return None
        self.take(filtered)
        self.leads = may_lead and filtered.memory.frames > 1 and _MARGIN * filtered.nmse < nmse
        self._rival_nmse, self._led = nmse, 0
        if self.leads:
            self._behind, self._rest = 0, _FIRST_REST
            return filtered
        self._behind += 1
        if self._behind >= (_SHORT_TRIAL if filtered.nmse > _FAR_BEHIND * nmse else _TRIAL):
            self._take_a_rest()
        return None

    def compare(self, ours: np.ndarray, rival: Guess, unseen_share: float) -> None:
        """After it has won: find how much of the rival's error it cannot have mended.

        Channels that are close have the same error. Of observations that are not as described,
        it improves at most on the dimensions that the combiner does not see.
        """
        apart = total_power(ours - rival.channel) / max(total_power(ours), 1e-300)
        mended = min(_RIVAL_PESSIMISM * apart, unseen_share if self._misread else 1.0)
        self.common_nmse = max(rival.nmse - mended, 0.0)

    def _take_a_rest(self) -> None:
        self._resting, self._rest = self._rest, min(2 * self._rest, _LONGEST_REST)
        self.forget()

    def errors(self, gains: np.ndarray) -> Callable[[np.random.Generator, int], np.ndarray]:
        """While it leads: the `draw` of an `Uncertainty`, behind antennas of these gains."""
        assert self._memory and self._tables.beams is not None
        cells, beams = self._memory.cells, self._tables.beams

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            # The share of the gain that minimises the summed error goes with a variance's root.
            sizes = np.sqrt(np.sqrt(dynamics.predict(cells, 1).variances).sum(axis=0))
            mixes = sizes * np.exp(2j * np.pi * rng.random((count, len(sizes))))
            return unit_rows(mixes.astype(np.complex64) @ beams * gains)

        return draw

    def _apply(
        self, frame: Whitened, noise: float | None, rival: Guess | None = None
    ) -> Filtered | None:
        """None if the noise cannot be told from the channel, or if the filter would not help."""
        taps, sensing, field_filter = self._tables.taps, frame.sensing, self._filter[0]
        may_run = self._memory or self._filter[1] <= _WORK_SHARE * self.allowance
        if not (field_filter and may_run and frame.values.any()):
            return None
        if noise is None:
            values = frame.values[taps.comb]
            found = find_noise(taps, sensing, values, sensing.svd.from_rows.apply(values), False)
            if not math.isfinite(found.deviation):
                return None
            noise = found.variance
        return field_filter.apply(self._memory, self.age, frame, noise, rival)
