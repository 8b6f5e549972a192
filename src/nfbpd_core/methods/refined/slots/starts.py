"""Alignments of the slots to start from, and the choice among the fits that they lead to.

No path can be found while the slots' phases scatter it, and no phase without a path. An oscillator
advances their phase by a steady step, which is searched for. Where that fails, a position is found
from the slots' powers, and each slot is aligned to it.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from ....kernels.runtime.lanes import LANES
from ....model.whitening import Whitener
from ...delays import delay_window
from ...noise_level import SIGNIFICANT, Taps
from ..paths.pathset import PathSet
from ..search.powers import PowerSearch
from ..search.search import Search
from .alignment import SlotAlignment

Start = Callable[[], None]  # aligns a frame that has no paths yet

_STEPS = 3  # from slot to slot, that a scan of the whole band then chooses from
_POSITIONS = 4
_REFERENCE_DELAY = 1 / 8  # of the delays' span: where slots that have their own put the first path
_FLOOR_ERROR = 0.1  # of a noise floor that is taken from each row alone


class Alignment(NamedTuple):
    """What was taken off each slot of a frame."""

    radians: np.ndarray
    taps: np.ndarray
    is_sure: bool  # the fit left only noise, or sure tracks fitted
    reference: np.ndarray | None  # the position that the slots were aligned to
    reference_tap: float


class Starts:
    """Its `best` is the start whose fit was the likeliest in this frame."""

    def __init__(
        self,
        whitener: Whitener,
        search: Search,
        powers: PowerSearch,
        paths: PathSet,
        slots: SlotAlignment,
    ) -> None:
        self._whitener, self._search, self._powers = whitener, search, powers
        self._paths, self._slots, self._taps = paths, slots, Taps(whitener)
        self._config, self._residual = whitener.config, paths.residual
        self._centred = np.arange(self._config.num_slots) - (self._config.num_slots - 1) / 2
        first, period = delay_window(self._config)
        self._reference_tap = first + _REFERENCE_DELAY * period
        self._was_sure = False
        self._reference: np.ndarray | None = None

    @property
    def alignment(self) -> Alignment:
        found = self._was_sure, self._reference, self._reference_tap
        return Alignment(self._slots.radians, self._slots.taps, *found)

    def of_frame(self, last: Alignment | None) -> Iterator[Start]:
        """The likeliest first. Each is to be run, and its fit judged, before the next is taken."""
        self._is_tracked = bool(last and last.is_sure)
        self._was_sure = False
        self._least_cost = math.inf
        self._reference = None
        if last and last.is_sure and last.reference is not None:
            self._reference_tap = last.reference_tap
            yield partial(self._to_position, last.reference)
            self._reference = None
        elif last and last.is_sure and self._config.timing != "free":
            step = np.angle(np.exp(1j * np.diff(last.radians)).sum())
            yield partial(self._slots.begin, step * self._centred)
        self._positions = np.zeros((0, 4))
        starts: list[Start] = [partial(self._to_peak, index) for index in range(_POSITIONS)]
        if self._slots.with_delays:
            yield from starts
        elif self._config.timing == "free":  # its front end has taken the step off
            yield partial(self._slots.begin, 0 * self._centred)
            yield from (*starts, self._to_step)
        else:
            yield from (self._to_step, *starts)

    def are_tracked(self, tracks_fit: bool) -> bool:
        """Whether the first start will do, as tracks that were sure fit it."""
        self._was_sure, self._is_tracked = self._is_tracked and tracks_fit, False
        return self._was_sure

    def judge(self, is_complete: bool) -> bool:
        """Note the present fit; say whether it leaves only noise, so that none can be better."""
        slots, (powers, floors) = self._slots, self._profiles(self._residual.heard)
        margin = _FLOOR_ERROR + SIGNIFICANT / math.sqrt(powers.size * self._residual.coverage)
        is_white = np.mean(powers / floors) < 1 + margin and self._taps.count >= LANES
        self._was_sure = bool(is_complete and self._paths.count and is_white)
        if self._was_sure:
            return True
        if self._least_cost == math.inf:
            self._weights, self._freedom = 1 / floors, self._channel_freedom(1 / floors)
        # What is left is channel, which has far fewer independent values than noise.
        misfit = np.mean((powers - floors * (self._taps.count >= LANES)) * self._weights)
        cost = self._freedom * math.log(max(misfit, margin)) + slots.cost
        if cost < self._least_cost:
            self._least_cost = cost
            self.best: Start = partial(slots.begin, slots.radians, slots.taps)
        return False

    def _profiles(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each live row's power over delay, and its noise floor, whatever its slot's timing."""
        rows = self._residual.sensing.live.ravel()
        powers = self._taps.powers(values[self._taps.comb][:, rows], tapered=True)
        if self._taps.count < LANES:
            return powers, np.full(rows.sum(), 1e-6 * self._paths.noise + self._paths.floor)
        middle = np.partition(powers, len(powers) // 2, axis=0)[len(powers) // 2]
        return powers, np.maximum(middle.astype(float) / math.log(2), self._paths.floor)

    def _channel_freedom(self, weights: np.ndarray) -> float:
        """The rows, times the delays that the channel occupies."""
        powers, floors = self._profiles(self._residual.observed)
        excess = ((powers - floors) @ weights).clip(0)
        delays = excess.sum() ** 2 / max(excess @ excess, 1e-300) / 2  # the taper doubles them
        return len(weights) * (1.0 if self._slots.with_delays else max(delays, 1.0))

    def _to_step(self) -> None:
        slots, centred = self._slots, self._centred
        slots.begin(0 * centred)

        def score(step: float) -> float:
            slots.move(step * centred - slots.radians)
            return self._search.highest_score(self._residual)

        steps = self._likely_steps()
        slots.move((max(steps, key=score) if steps[0] else 0.0) * centred - slots.radians)

    def _likely_steps(self) -> list[float]:
        """Phase steps per slot, by the sharpness of their beams on a few subcarriers; and none."""
        config, matrix = self._config, self._residual.sensing.whole.matrix
        pilots = np.flatnonzero(self._whitener.has_pilot)
        central = pilots[max(len(pilots) - LANES, 0) // 2 :][:LANES]
        by_slot = self._residual.values.T[:, central].reshape(config.num_slots, -1, len(central))
        adjoint = matrix.conj().astype(np.complex64).reshape(config.combiner_shape)
        steps = 2 * config.num_slots
        antennas = scipy.fft.fft(by_slot.transpose(0, 2, 1) @ adjoint, steps, axis=0)
        sharpness = self._search.sharpness(antennas.transpose(1, 0, 2))
        best = scipy.fft.fftfreq(steps)[np.argsort(-sharpness, kind="stable")[:_STEPS]]
        return list(dict.fromkeys([*(2 * np.pi * best).tolist(), 0.0]))

    def _to_peak(self, index: int) -> None:
        residual = self._residual
        if not len(self._positions):
            self._positions = self._powers.peaks(
                residual.observed, residual.whitener, residual.sensing, _POSITIONS
            )[0]
        self._to_position(self._positions[index])

    def _to_position(self, position: np.ndarray) -> None:
        config, slots, nodes = self._config, self._slots, self._paths.nodes
        weights, across = (
            each[:, : config.num_antennas] for each in self._paths.unit_steering(position)
        )
        waves = weights * np.exp(-2j * np.pi * nodes.fractions[:, None] * across)
        at_nodes = self._residual.sensing.forward.apply(waves).view(np.float32)
        matches = slots.by_slot((nodes.expand[self._taps.comb] @ at_nodes).view(np.complex64))
        self._reference = position
        if slots.with_delays:
            best, taps = slots.own_timing(matches)
            if config.srs_hops and not self._is_tracked:  # handsets keep near the symbols' time
                self._reference_tap = float(np.median(taps[self._residual.sensing.present]))
            slots.begin(np.angle(best), taps - self._reference_tap)
            return
        by_delay = scipy.fft.ifft(matches, 2 * matches.shape[1])
        slots.begin(np.angle(by_delay[:, np.abs(by_delay).sum(axis=0).argmax()]).astype(float))
