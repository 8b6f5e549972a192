"""A Kalman filter for a diffuse channel, at each of its strongest delays.

The other delays get a Wiener filter that takes the channel for white.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....metrics import total_power
from ....model.combiner import random_phases, unit_rows
from ....model.sensing import Singular
from ....model.whitening import Whitened, Whitener
from ...noise_level import Taps, channel_by_delay
from . import dynamics
from .components import Components
from .covariance import Covariances, sensed_beams
from .dynamics import Cells
from .plane_waves import beam_dictionary
from .timing import Timing, fill_holes, powers_of

_TAPS = 32  # that are tracked; they share the lanes of a register, so fewer would cost as much
_PRODUCTS_IN_UNIT = 2.4e6  # beams times squared components, in a unit of work
_LEAST_NOISE = 1e-5  # of a tap's power, so that single precision can factor its covariance
_ROUNDING = 1e-7  # the same of the whole frame
_LEVEL_MEMORY = 0.7  # of the power delay profile, from frame to frame
_LEVEL_JUMP = 2.0  # times the expected power, or its inverse: the receiver's gain has changed
_GAIN_PRECISION = 100.0  # of the prior that it has not
_HYSTERESIS = 1.5  # in power, in favour of the taps that are tracked already
_PULL, _MOST_PULL = 0.1, 0.01  # towards the sparsest taps: the share, and the taps, in a frame
_PROBES = 4  # random directions, along which the posterior's variance is found
_OPTIMISTIC_FRAMES = 6.0  # powers learnt from so many frames show half the error, on their own rows
_LEAST_LEVEL = 0.01  # of the noise, for a tap that seems empty
_FIRST_WHITE = 0.1  # the least share of a tap's power that is not where the first estimate has it
_RECENT_COMBINERS = 8
# After so many frames, the taps are chosen and their powers factored only at every few.
_SETTLED_FRAMES, _RENEWED_EVERY = 8, 4
_NOISE_DRIFT = 0.2  # a log ratio, beyond which they are factored at once


class Memory(NamedTuple):
    """After a frame. Never written to."""

    cells: Cells
    tracked: np.ndarray  # the cells' taps
    levels: np.ndarray  # (all taps,): the variance of a white channel with the observed power
    unit: float  # of amplitudes, in the caller's units
    recent: tuple[Singular, ...]  # of the last frames' combiners, newest first
    frames: int
    static: Covariances | None = None  # of the powers, as last factored


class SingleFrame(NamedTuple):
    """The estimate of a frame without the field's memory."""

    channel: np.ndarray  # (M, N), ascending, in the caller's units
    nmse: float


class Filtered(NamedTuple):
    """Powers are per antenna and subcarrier, in the square of the memory's unit."""

    memory: Memory
    by_delay: np.ndarray  # (all taps, N)
    shift: float  # of its taps, as in `timing`
    power: float
    error: float
    noise: float
    subspace_overlap: float  # from 0 to 1: of this frame's rows with those of recent frames
    is_plausible: bool  # the memory explains the frame better than a white channel does

    @property
    def is_a_new_scene(self) -> bool:
        """The memory has explained earlier frames, and does not explain this one."""
        return not self.is_plausible and self.memory.frames > 2

    @property
    def nmse(self) -> float:
        return min(self.error / max(self.power, 1e-300), 1.0)


class _Frame(NamedTuple):
    """In singular components, and in the memory's unit."""

    components: Components
    timing: Timing
    noise: float

    def levels(self, taps: np.ndarray) -> np.ndarray:
        noise = np.full(len(taps), self.noise)
        return channel_by_delay(powers_of(taps), self.components.gains, noise, 0.0)


class FilterTables:
    """Read-only. They are built for the first rich frame that is tracked."""

    def __init__(self, whitener: Whitener) -> None:
        self._whitener = whitener

    @cached_property
    def beams(self) -> np.ndarray | None:
        return beam_dictionary(self._whitener.config)

    @cached_property
    def work(self) -> float:
        """Of filtering a frame."""
        assert self.beams is not None
        rank = min(self._whitener.sensing.num_rows, self._whitener.config.num_antennas)
        return len(self.beams) * rank**2 / _PRODUCTS_IN_UNIT

    def warm(self) -> None:
        one = unit_rows(np.ones((1, 1)))
        Covariances(sensed_beams(one), one.real, one.real[0]).solve(one)


class FieldFilter:
    """Read-only.

    Args:
        beams: (any, N), a tight frame.
    """

    def __init__(self, taps: Taps, beams: np.ndarray) -> None:
        self._taps = taps
        self._beams = beams
        self._probes = random_phases("probes", 0, (_PROBES, beams.shape[1]), 2).astype(np.complex64)
        self._last: Components | None = None

    def apply(
        self,
        memory: Memory | None,
        age: int,
        whitened: Whitened,
        noise: float,
        single: SingleFrame | None,
    ) -> Filtered | None:
        """Filter a frame with this scaled `noise`, which comes `age` frames after the `memory`.

        A new memory starts from the powers of the `single` one. None starts if the taps that it
        could not track would alone leave more error than that has.
        """
        svd, scale, components = whitened.sensing.svd, whitened.scale, self._last
        if not (components and components.svd is svd):
            components = self._last = Components(svd, self._beams, self._probes)
        observed = svd.from_rows.apply(whitened.values[self._taps.comb])
        power = total_power(observed) / observed.size
        noise = max(noise, _ROUNDING * power)
        fill_holes(observed, self._taps.has_pilot, noise)
        signal = max(power - noise, noise / math.sqrt(observed.size)) * scale**2
        unit = _unit(memory, components, signal) if memory else math.sqrt(signal)
        observed *= np.float32(scale / unit)
        frame = _Frame(components, Timing(observed), noise * (scale / unit) ** 2)
        memory = memory._replace(unit=unit) if memory else self._first(frame, unit, single)
        others = 1 - memory.levels[memory.tracked].sum() / max(memory.levels.sum(), 1e-300)
        if single and not memory.frames and others * components.unseen_share > single.nmse:
            return None
        if memory.frames < _SETTLED_FRAMES or not memory.frames % _RENEWED_EVERY or age > 1:
            memory = self._select(memory)._replace(static=None)
        return self._filter(memory, age, frame)

    def _first(self, frame: _Frame, unit: float, single: SingleFrame | None) -> Memory:
        shift = frame.timing.sparsest()
        levels = frame.levels(frame.timing.at(shift))
        tracked = self._strongest(levels)
        least = _LEAST_LEVEL * frame.noise / frame.components.gains.mean()
        powers = np.outer(levels[tracked] + least, np.ones(len(self._beams)))
        if single:
            taps = Timing(single.channel[self._taps.comb] / np.float32(unit)).at(shift)[tracked]
            found = powers_of(taps @ self._beams.conj().T) * len(self._beams) / taps.shape[1]
            white = min(_FIRST_WHITE + 2 * single.nmse, 1.0)
            powers = white * powers + (1 - white) * found + _LEAST_LEVEL * least
        return Memory(dynamics.new_cells(powers), tracked, levels, unit, (), 0)

    def _strongest(self, levels: np.ndarray) -> np.ndarray:
        return np.sort(np.argsort(-levels, kind="stable")[:_TAPS])

    def _select(self, memory: Memory) -> Memory:
        """Track the taps that have become the strongest."""
        origins = np.full(len(memory.levels), -1)
        origins[memory.tracked] = np.arange(len(memory.tracked))
        tracked = self._strongest((memory.levels + 1e-12) * np.where(origins < 0, 1, _HYSTERESIS))
        if np.array_equal(tracked, memory.tracked):
            return memory
        cells = dynamics.rearranged(memory.cells, origins[tracked], memory.levels[tracked])
        return memory._replace(cells=cells, tracked=tracked)

    def _static(self, memory: Memory, components: Components, noise: np.ndarray) -> Covariances:
        """Settled powers change slowly, so under the same rows their factors serve a few frames."""
        known = memory.static if memory.recent[0] is components.svd else None
        if known and np.abs(np.log(noise / known.noise)).max() < _NOISE_DRIFT:
            return known
        return Covariances(components.beams, memory.cells.powers, noise)

    def _filter(self, memory: Memory, age: int, frame: _Frame) -> Filtered:
        """Two solutions: the *dynamic* one has the whole prior, the *static* one its powers."""
        cells, tracked, components = memory.cells, memory.tracked, frame.components
        prior = dynamics.predict(cells, age)
        noise = np.maximum(frame.noise, _LEAST_NOISE * (cells.powers @ components.beam_gains))
        dynamic = Covariances(components.beams, prior.variances, noise)
        static = self._static(memory, components, noise) if memory.frames else dynamic
        expected = prior.means @ components.sensed
        shift = _find_shift(memory, frame, dynamic, expected)
        taps = frame.timing.at(shift)
        phase, gain = _common_factor(dynamic, expected, taps[tracked])
        observed, prior = taps[tracked] * phase.conj(), prior._replace(means=prior.means * gain)
        by_prior, by_powers = dynamic.solve(observed - expected * gain), static.solve(observed)
        cells = dynamics.update(cells, prior, by_prior, by_powers, static.variances, frame.noise)

        found = frame.levels(taps)
        levels = found + _LEVEL_MEMORY * (memory.levels - found)
        by_delay, errors = components.wiener(taps, np.maximum(levels, found / 2), frame.noise)
        by_delay[tracked], errors[tracked] = cells.means @ self._beams * phase, 0

        subspace_overlap = _subspace_overlap(memory, components)
        # Earlier looks along the same rows tell nothing of the others, though they seem to.
        optimism = 1 + _OPTIMISTIC_FRAMES / (memory.frames + 1)
        unseen = (optimism * components.unseen_error(static, by_powers.weights)) ** subspace_overlap
        unseen *= components.unseen_error(dynamic, by_prior.weights) ** (1 - subspace_overlap)
        seen = components.seen_error(dynamic) * by_prior.misfit / observed.size
        error = (errors.sum() + seen + max(unseen, seen * components.unseen_share)) / len(taps)
        white = np.log(powers_of(observed).mean(axis=1) + noise / 100).sum() * observed.shape[1]
        is_plausible = by_prior.misfit + dynamic.log_determinant < white + observed.size
        recent = (components.svd, *memory.recent)[:_RECENT_COMBINERS]
        return Filtered(
            Memory(cells, tracked, levels, memory.unit, recent, memory.frames + 1, static),
            by_delay,
            shift,
            total_power(by_delay) / by_delay.size + float(error),
            float(error),
            frame.noise,
            subspace_overlap,
            bool(is_plausible or not memory.frames),
        )


def _unit(memory: Memory, components: Components, signal: float) -> float:
    """For a frame of this power in a component."""
    others = memory.levels.sum() - memory.levels[memory.tracked].sum()
    expected = (
        memory.cells.powers @ components.beam_gains
    ).sum() + others * components.gains.mean()
    unit = math.sqrt(signal * len(memory.levels) / max(float(expected), 1e-30))
    return unit if abs(2 * math.log(unit / memory.unit)) > math.log(_LEVEL_JUMP) else memory.unit


def _find_shift(
    memory: Memory, frame: _Frame, covariances: Covariances, expected: np.ndarray
) -> float:
    """The likeliest timing, moved a little towards the one with the fewest taps."""
    timing, tracked, components = frame.timing, memory.tracked, frame.components
    if not memory.frames:
        return timing.sparsest()
    spreads = memory.levels * components.gains.mean() + frame.noise
    spreads[tracked] = covariances.variances @ components.beam_gains + frame.noise
    means = np.zeros((len(spreads), expected.shape[1]), np.complex64)
    means[tracked], white_means = expected, covariances.whiten(expected[:, None]).conj()
    others = 1 / spreads
    others[tracked] = 0

    def misfits(taps: np.ndarray) -> np.ndarray:
        white = covariances.whiten(taps[tracked])
        energies = powers_of(white).sum(axis=(0, 2), dtype=float)
        energies += others @ powers_of(taps).sum(axis=2)
        return energies - 2 * np.abs((white * white_means).sum(axis=(0, 2), dtype=complex))

    shift = timing.refined(timing.rough(means, spreads), misfits)
    apart = (timing.sparsest() - shift + 0.5) % 1 - 0.5
    return shift + float(np.clip(_PULL * apart, -_MOST_PULL, _MOST_PULL))


def _common_factor(
    covariances: Covariances, expected: np.ndarray, observed: np.ndarray
) -> tuple[np.complex64, np.float32]:
    """The phase and the gain by which all that was expected has changed."""
    ours, theirs = covariances.whiten(np.stack([expected, observed], axis=1)).swapaxes(0, 1)
    match = complex(np.sum(ours.conj() * theirs))
    gain = (abs(match) + _GAIN_PRECISION) / (total_power(ours) + _GAIN_PRECISION)
    return np.complex64(match / abs(match) if match else 1), np.float32(gain)


def _subspace_overlap(memory: Memory, components: Components) -> float:
    """The overlap of this frame's rows with those of recent frames, as far as those count."""
    if not memory.recent:
        return 1.0
    kept = np.average(powers_of(memory.cells.correlations), weights=memory.cells.powers)
    weights = float(kept) ** np.arange(len(memory.recent))
    return float(np.average(components.overlap(memory.recent), weights=weights))
