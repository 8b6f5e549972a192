"""Which of P dwells in a row is slot 0: the rotation under which the channel looks like paths."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from ..config import SystemConfig
from ..metrics import total_power
from ..model.combiner import pilot_symbols
from ..model.whitening import Whitened, Whitener
from .refined.fitting import PathFitter
from .refined.plan import only_rays
from .refined.search.chains import ChainSearch
from .refined.search.powers import PowerSearch
from .refined.tables import Tables

_CLEAR = 0.75  # of the best score, that no other may reach
_CLEAR_OF_BEAMS = 0.4  # a sweep that is shifted looks much like a path that is
_RAYS, _MOST_FITS = 3, 64
_CLEAR_MISFIT = 1.03  # times what the best fit leaves, noise included
_DELAYS, _SAMPLED = 4, 4  # that are matched; places that confirm a presumed one
_CLEAR_SIGMAS, _SURE_SIGMAS = 3.0, 6.0  # of the other places' scores, by which the best must lead


def _lead(scores: np.ndarray) -> tuple[float, int]:
    """Of the best over the next, in standard deviations of the others; and its place."""
    *_, second, best = ordered = np.sort(scores)
    deviation = max(ordered[:-1].std(), abs(second) / len(scores), 1e-300)
    return float((best - second) / deviation), int(scores.argmax())


class SlotOrder:
    """It needs no calibration of the RF chains, and only a rough one of the antennas."""

    def __init__(self, config: SystemConfig, combiner: Any) -> None:
        self._has_steady_phase = not config.srs_hops
        steady = {"correct_slot_phase": False, "correct_slot_timing": False, "timing": "shared"}
        config = replace(config, dwell_samples=None, switch_start_sample=None, **steady)  # type: ignore[arg-type]
        self._whitener, self._pilots = (
            Whitener(config, combiner),
            pilot_symbols(config)[..., None].astype(np.complex64),
        )

    @property
    def is_spread(self) -> bool:
        return self._whitener.is_spread

    def warm(self) -> None:
        slots = np.ones(self._whitener.config.frame_shape, np.complex64)
        self.find(slots, [0])
        self._misfit(self._whiten(slots))

    def find(self, slots: np.ndarray, presumed: Sequence[int] = ()) -> tuple[int, bool]:
        """Where slot 0 is among these (P, M, N_RF), and whether that is sure.

        A `presumed` place stands unless another is clearly better.
        """
        combiner, places = self._whitener.combiner, np.arange(len(slots))
        if (combiner == combiner[0]).all() or not slots.any():
            return (*presumed, 0)[0], True
        if not self._has_steady_phase:
            return self._find_unaligned(slots, presumed)
        coherent = self._coherent(slots, places)
        near = places[coherent >= (_CLEAR if self.is_spread else _CLEAR_OF_BEAMS) * coherent.max()]
        near = near[np.argsort(-coherent[near])]
        if len(near) > 1 and self._whitener.is_spread:  # the slots' phases scatter
            by_power = self._scores(slots, places, self._by_power)
            if np.count_nonzero(by_power >= _CLEAR * by_power.max()) == 1:
                near = places[[by_power.argmax()]]
            elif presumed:
                return presumed[0], True
        if len(near) == 1 or (kept := [place for place in presumed if place in near]):
            return int(near[0] if len(near) == 1 else kept[0]), True
        misfits = self._scores(slots, near[:_MOST_FITS], self._misfit)
        is_clear = np.count_nonzero(misfits < _CLEAR_MISFIT * misfits.min()) == 1
        return int(near[misfits.argmin()]), bool(is_clear and len(near) <= _MOST_FITS)

    def _find_unaligned(self, slots: np.ndarray, presumed: Sequence[int]) -> tuple[int, bool]:
        """Every slot has its own phase, so only its covariance over the chains tells.

        One path mostly fills a strong delay alone. The match that needs no calibration of the
        chains comes first, and the keener one that does only if that is not sure.
        """
        count, taps = len(slots), scipy.fft.ifft(slots, axis=1)
        strongest = np.argsort(-np.sum(np.abs(taps) ** 2, axis=(0, 2)))[:_DELAYS]
        alone = [
            scipy.fft.fft(taps * (np.arange(taps.shape[1]) == at)[:, None], axis=1)
            for at in strongest
        ]
        if presumed:
            sample = (presumed[0] + np.arange(min(_SAMPLED, count))) % count
            own, *others = self._scores(alone[0], sample, self._by_covariance)
            if _CLEAR * own > max(others):
                return presumed[0], True

        def lead_by(
            score: Callable[[Whitened], float], parts: list[np.ndarray]
        ) -> tuple[float, int]:
            return _lead(
                np.sum([self._scores(each, range(count), score) for each in parts], axis=0)
            )

        lead, best = lead_by(self._by_power, [np.sum(alone[:2], axis=0)])
        against = 0.0
        if lead < _SURE_SIGMAS:
            other = lead_by(self._by_covariance, alone)
            if other[1] == best:
                lead += other[0]
            else:
                (against, _), (lead, best) = sorted([(lead, best), other])
        if presumed and lead < _SURE_SIGMAS:
            return presumed[0], True
        return best, lead >= _CLEAR_SIGMAS > against

    def prefers(self, slots: np.ndarray, place: int) -> bool:
        """Whether slot 0 is clearly at this place, with other settings before it or at the end."""
        is_scheduled = np.isin(np.arange(len(slots)) - place, np.arange(len(slots)))
        there, first = self._coherent(slots * is_scheduled[:, None, None], [place, 0])
        return bool(first < _CLEAR * there)

    def _scores(
        self, slots: np.ndarray, places: Iterable[int], score: Callable[[Whitened], float]
    ) -> np.ndarray:
        inverse = np.divide(1, self._pilots, out=self._pilots * 0, where=self._pilots != 0)
        frames = (np.roll(slots * inverse, -place, axis=0) * self._pilots for place in places)
        return np.array([score(self._whiten(each)) for each in frames])

    def _coherent(self, slots: np.ndarray, places: Iterable[int]) -> np.ndarray:
        shapes = self._chains.shapes(self._whiten(slots).values)
        return self._scores(slots, places, lambda f: self._chains.peak(f, shapes)[1] * f.scale**2)

    def _by_power(self, frame: Whitened) -> float:
        return self._chains.match(frame)[0] * frame.scale**2

    def _by_covariance(self, frame: Whitened) -> float:
        found = self._powers.peaks(frame.values, frame.whitener, frame.sensing, 1)
        return float(found[1][0]) * frame.scale**2

    def _misfit(self, frame: Whitened) -> float:
        whole = total_power(frame.values)
        return self._fitter.fit(frame, only_rays()).paths.residual.energy / whole

    def _whiten(self, slots: np.ndarray) -> Whitened:
        return self._whitener.apply(slots, None, self._fitter.buffer)

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self._whitener)

    @cached_property
    def _fitter(self) -> PathFitter:
        return PathFitter(self._tables, _RAYS)

    @cached_property
    def _powers(self) -> PowerSearch:
        return PowerSearch(self._whitener, self._tables.scan)

    @cached_property
    def _chains(self) -> ChainSearch:
        return ChainSearch(self._whitener, self._tables.scan)


class SlotOrders:
    """Gives a combiner's `SlotOrder`, and keeps the last."""

    def __init__(self, config: SystemConfig) -> None:
        self._config = config
        self._last: tuple[np.ndarray, SlotOrder] | None = None

    def __call__(self, combiner: np.ndarray) -> SlotOrder:
        if not (self._last and self._last[0] is combiner):
            self._last = combiner, SlotOrder(self._config, combiner)
        return self._last[1]
