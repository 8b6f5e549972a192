"""When the diffuse channel is filtered from frame to frame, and when that gives the estimate."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ....metrics import total_power
from ....model.combiner import unit_rows
from ....model.whitening import Whitened
from ....util.interval import Interval
from ...noise_level import find_noise
from ..choose import OPTIMISM, Candidate, Model
from ..diffuse import dynamics
from ..diffuse.kalman import FieldFilter, Filtered, Memory, SingleFrame
from ..fitting import Fit
from ..report import Report
from ..tables import Tables
from ..validation.evidence import white_power

_MOST_WORK, _WORK_SHARE = 12.0, 0.5  # of a frame, in the units of `budget`; and of a given limit
_ERROR_RISE, _ERROR_MEMORY = 2.0, 0.7  # times its usual error; and how that is smoothed
_COMPARED_EVERY, _COMPARED_IN_DOUBT = 64, 8  # frames, in which it was selected
_PESSIMISM = 4.0  # times its true error, that a single-frame estimate may predict
_NO_CHANNEL_FOR = 4  # full fits, since not every frame shows that the model is wrong
# It backs off after so many frames in which it lost, or fewer if its error was so many times more.
_TRIAL, _SHORT_TRIAL, _FAR_WORSE = 24, 8, 4.0
_FIRST_BACK_OFF, _LONGEST_BACK_OFF = 16, 512  # frames; each is twice the last


class FieldTracker:
    """One user's memory of a rich channel.

    Attributes:
        is_selected: it gave the last frame's channel.
    """

    def __init__(self, tables: Tables, max_work: float) -> None:
        self._tables = tables
        self._max_work = max_work
        self._back_off = Interval()
        self._next_back_off = _FIRST_BACK_OFF
        self._no_channel = Interval()
        self.forget()

    def forget(self) -> None:
        self._memory: Memory | None = None
        self._age = 1  # in frames, when the next frame comes
        self.is_selected = False
        self._losses = 0
        self._comparison = Interval()  # its result is the single-frame estimate's NMSE
        self._offered_nmse: float | None = None  # until `select`
        self._usual_nmse = 0.0
        # The filter takes the observations as they are described, so it cannot see this error.
        self._common_nmse = 0.0

    def skip(self, frames: int) -> None:
        self._age += frames

    @cached_property
    def _filter(self) -> FieldFilter | None:
        tables = self._tables.filter
        if tables.beams is None or tables.work > min(_MOST_WORK, _WORK_SHARE * self._max_work):
            return None
        return FieldFilter(self._tables.taps, tables.beams)

    @property
    def work(self) -> float:
        """That the next frame is likely to take."""
        return self._tables.filter.work if self._memory else 0.0

    def apply_memory(self, frame: Whitened, known_noise: float | None) -> Filtered | None:
        """Filter a frame before any fit, if there is a memory. The result is yet to be taken."""
        return self._apply(frame, known_noise, None) if self._memory else None

    def is_as_usual(self, filtered: Filtered) -> bool:
        """Whether it needs no comparison with a single-frame estimate."""
        comparison = self._comparison
        is_in_doubt = self._common_nmse > filtered.nmse
        is_due = comparison.is_due or (is_in_doubt and comparison.elapsed >= _COMPARED_IN_DOUBT)
        bar = min(comparison.result / OPTIMISM, _ERROR_RISE * self._usual_nmse)
        return self.is_selected and not is_due and filtered.is_plausible and filtered.nmse < bar

    def take(self, filtered: Filtered) -> None:
        usual = self._usual_nmse if self.is_selected else filtered.nmse
        self._usual_nmse = filtered.nmse + _ERROR_MEMORY * (usual - filtered.nmse)
        self._memory = filtered.memory
        self._age = 1
        self._comparison.count()

    def note(self, fits_no_channel: bool) -> None:
        """After each full fit."""
        self._no_channel.count()
        if fits_no_channel:
            self._no_channel.start(_NO_CHANNEL_FOR)

    def follow(
        self,
        frame: Whitened,
        known_noise: float | None,
        early: Filtered | None,
        single: SingleFrame,
        allowance: float,
    ) -> Filtered | None:
        """Filter a frame, unless that was done `early`. It starts only within the `allowance`."""
        if not (self._back_off.is_due and frame.values.any()):
            self._back_off.count()
            return None
        may_start = self._filter and self._tables.filter.work <= _WORK_SHARE * allowance
        filtered = early
        if not filtered and (self._memory or may_start):
            filtered = self._apply(frame, known_noise, single)
        if filtered and not filtered.is_plausible:
            self._memory = None
            self.is_selected = False
            filtered = self._apply(frame, known_noise, single) if may_start else None
        if not filtered:
            self._begin_back_off()
            return None
        self.take(filtered)
        self._comparison.start(_COMPARED_EVERY, single.nmse)
        self._offered_nmse = filtered.nmse
        return filtered

    def candidate(
        self, fit: Fit, found: Report, filtered: Filtered, single: Candidate | None = None
    ) -> Candidate:
        frame = fit.frame
        unit = filtered.memory.unit
        ascending = self._tables.diffuse.on_all_subcarriers(filtered.by_delay, filtered.shift)
        ascending *= np.float32(unit)
        channel = np.empty_like(ascending)
        channel[frame.whitener.rows] = ascending
        factor = (unit / frame.scale) ** 2
        signal = filtered.power * factor
        error = filtered.nmse * (single.signal if single else signal)
        if single:
            self._find_common_error(frame, ascending, single)
        if single and single.has_fault:
            return single._replace(
                model=Model.FILTER, channel=channel, error=error, is_validated=False
            )
        white = white_power(self._tables.taps, fit, found, channel)
        nmse = max(filtered.nmse, white / signal, self._common_nmse)
        nmse += found.blind_share * filtered.subspace_overlap
        noise = filtered.noise * factor
        return Candidate(Model.FILTER, channel, signal, noise, error, min(nmse, 1.0))

    def select(self, is_chosen: bool) -> None:
        """After a comparison. A filter that goes on losing backs off."""
        if (nmse := self._offered_nmse) is None:
            return
        self._offered_nmse = None
        self.is_selected = is_chosen
        if is_chosen:
            self._losses = 0
            self._next_back_off = _FIRST_BACK_OFF
            return
        self._losses += 1
        is_far_worse = nmse > _FAR_WORSE * self._comparison.result
        if self._losses >= (_SHORT_TRIAL if is_far_worse else _TRIAL):
            self._begin_back_off()

    def _find_common_error(self, frame: Whitened, ours: np.ndarray, single: Candidate) -> None:
        """Channels that are close have the same error. Of observations that are not as described,
        the filter improves at most on the dimensions that the combiner does not see.
        """
        difference = ours - single.channel[frame.whitener.rows]
        apart = total_power(difference) / max(total_power(ours), 1e-300)
        unseen_share = 1 - len(frame.sensing.svd.values) / ours.shape[1]
        mended = min(_PESSIMISM * apart, 1.0 if self._no_channel.is_due else unseen_share)
        self._common_nmse = max(single.nmse - mended, 0.0)

    def _begin_back_off(self) -> None:
        self._back_off.start(self._next_back_off)
        self._next_back_off = min(2 * self._next_back_off, _LONGEST_BACK_OFF)
        self.forget()

    def errors(self, gains: np.ndarray) -> Callable[[np.random.Generator, int], np.ndarray]:
        """While it is selected: the `draw` of an `Uncertainty`, behind antennas of these gains."""
        assert self._memory and self._tables.filter.beams is not None
        cells, beams = self._memory.cells, self._tables.filter.beams

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            # The share of the gain that minimises the summed error goes with a variance's root.
            sizes = np.sqrt(np.sqrt(dynamics.predict(cells, 1).variances).sum(axis=0))
            mixes = sizes * np.exp(2j * np.pi * rng.random((count, len(sizes))))
            return unit_rows(mixes.astype(np.complex64) @ beams * gains)

        return draw

    def _apply(
        self, frame: Whitened, noise: float | None, single: SingleFrame | None
    ) -> Filtered | None:
        """None if the noise cannot be told from the channel, or if the filter would not help."""
        taps, sensing = self._tables.taps, frame.sensing
        if not (self._filter and frame.values.any()):
            return None
        if noise is None:
            values = frame.values[taps.comb]
            found = find_noise(taps, sensing, values, sensing.svd.from_rows.apply(values), False)
            if not math.isfinite(found.deviation):
                return None
            noise = found.variance
        return self._filter.apply(self._memory, self._age, frame, noise, single)
