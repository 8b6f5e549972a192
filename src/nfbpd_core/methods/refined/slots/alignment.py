"""Takes a phase, and perhaps a delay, off each slot so that it agrees with the paths."""

import math

import numpy as np

from ....kernels.frames.slots import match_model, match_slots
from ....model.geometry import band_fractions
from ....model.whitening import Whitener
from ...delays import strongest_delays
from ..paths.pathset import PathSet
from . import prior
from .information import Information, with_known_paths, with_unknown_paths

# Noise variances for a path, and half that for each slot, whose phase is then good to 10 degrees.
_REFERENCE_ENERGY = 30.0
_JUMP_TAPS, _JUMP_RAD = 0.3, 1.0  # beyond which a slot's error is not linear
_MATCHED = 0.92  # of a slot's power: one that matches so well has no such error
_JUMP_ENERGY = 4.0  # noise variances, for such a step to count
_MOST_RAD = 0.5  # rms, of one Newton step
_MOST_STEP_RAD = 0.45  # the same over the band, for a slot's delay alone


def _rotations(radians: np.ndarray) -> np.ndarray:
    """The factors that take these phases off."""
    phases = (radians - 2 * np.pi * np.rint(radians / (2 * np.pi))).astype(np.float32)
    out = np.empty(phases.shape, np.complex64)
    out.real, out.imag = np.cos(phases), -np.sin(phases)
    return out


class SlotAlignment:
    """Under narrow beams a path can take up its slots' error, so the steps allow for that.

    Attributes:
        radians, taps: what has been taken off each slot.
        level: the noise on a slot's match to the paths.
        cost: the log-likelihood that the phases' freedom is worth.
        error: the NMSE that the slots' errors add to the paths.
    """

    def __init__(self, whitener: Whitener, paths: PathSet) -> None:
        self._paths, self._slots = paths, whitener.config.num_slots
        self.with_delays = whitener.config.correct_slot_timing and whitener.num_pilots > 1
        self._is_walk = not whitener.config.correct_slot_timing
        self._all_rates = -2 * np.pi * band_fractions(whitener.config)  # radians a tap
        self._comb, self._rates = whitener.comb, self._all_rates[whitener.comb]
        self._rate_step = -2 * np.pi * whitener.comb.step / whitener.config.num_subcarriers
        self._has_pilot = whitener.has_pilot[whitener.comb]
        self.begin(np.zeros(self._slots))

    def begin(self, radians: np.ndarray, taps: np.ndarray | float = 0.0) -> None:
        """Take these off a new frame."""
        self.radians, self.taps = np.zeros((2, self._slots))
        self.cost = self.error = self.level = 0.0
        self.move(radians, taps)

    def move(self, radians: np.ndarray, taps: np.ndarray | float = 0.0) -> None:
        """Take this much more off each slot, leaving the fit as it is."""
        if np.any(radians) or np.any(taps):
            self.radians, self.taps = self.radians + radians, self.taps + taps
            taps = taps + np.zeros(self._slots)
            first = np.exp(-1j * (radians + self._rates[0] * taps))
            self._paths.residual.multiply_slots(first, np.exp(-1j * self._rate_step * taps))

    @property
    def common(self) -> float:
        """The mean phase. No receiver can tell it from the channel's own, so it stays there."""
        return float(self.radians[self._paths.residual.sensing.present].mean())

    def correction(self) -> np.ndarray:
        """(M, P): the factors that align the frame's slots, but for their common phase."""
        return _rotations(np.outer(self._all_rates, self.taps) + self.radians - self.common)

    @property
    def has_reference(self) -> bool:
        """Whether the paths are strong enough to align to. Stale or weak ones would do harm."""
        paths = self._paths
        energies = paths.state.energies[paths.live] / paths.noise
        return energies[energies > _REFERENCE_ENERGY].sum() > _REFERENCE_ENERGY * self._slots / 2

    def align(self) -> float:
        """One Newton step; return the energy moved."""
        paths, (matches, by_subcarrier) = self._paths, self._match_model()
        powers = by_subcarrier.sum(axis=1, dtype=float)
        is_near = (matches.sum(axis=1).real >= _MATCHED * powers).all()
        best, taps = self._near_timing(matches) if is_near else self.own_timing(matches)
        radians, sizes = np.angle(best), np.abs(best)
        # Paths not yet found disturb a slot's phase as much as its size.
        scatter = (sizes - powers * sizes.sum() / powers.sum()) ** 2
        each = scatter[powers > 0] / powers[powers > 0]
        self.level = max(paths.noise, 2 * scatter.sum() / powers.sum(), 2 * each.mean())
        gained = sizes - matches.sum(axis=1).real
        is_far = (np.abs(taps) > _JUMP_TAPS) | (np.abs(radians) > _JUMP_RAD)
        if not self._is_walk and (is_far & (gained > _JUMP_ENERGY * paths.noise)).any():
            self.move(radians, taps)
            return max(2 * float(gained.sum()), self.level)
        if self._paths.residual.whitener.is_spread:
            shapes = np.array([np.ones_like(self._rates), self._rates])[: 1 + self.with_delays]
            information = with_known_paths(matches, by_subcarrier, shapes)
        else:
            information = with_unknown_paths(paths, self.with_delays)
        step = self._solve(information)
        moved, most = float(step @ information.own @ step), _MOST_RAD**2 * powers.sum()
        step *= min(math.sqrt(most / max(moved, 1e-300)), 1)
        self.move(step[: self._slots], step[self._slots :] if self.with_delays else 0.0)
        return min(moved, most)

    def by_slot(self, sensed: np.ndarray) -> np.ndarray:
        """(P, L): the observations' match to a path that is sensed on the comb, (L, rows)."""
        out, comb = np.empty((self._slots, len(sensed)), np.complex64), self._comb
        match_slots(sensed, self._paths.residual.observed, comb.start, comb.step, out)
        return out

    def own_timing(self, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's match (P, L) summed at its best delay, and that delay."""
        if not self.with_delays:
            return self._near_timing(matches)
        period = self._paths.nodes.delay_period
        shares = strongest_delays(matches[:, None])[0] / matches.shape[1]
        taps = ((shares + 0.5) % 1 - 0.5) * period
        for _ in range(2):
            aligned = matches * _rotations(np.outer(taps, self._rates))
            best, step = self._near_timing(aligned)
            taps = taps + step
        return best, taps

    def _near_timing(self, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for small delays, to second order."""
        best, sounded = matches.sum(axis=1).astype(complex), self._paths.residual.sounded
        if not self.with_delays:
            return best, np.zeros(len(matches))
        used = self._has_pilot[None] if sounded is None else sounded[self._comb].T
        counts = used.sum(axis=1).clip(1)
        middle = used @ self._rates / counts
        spread = (used @ self._rates**2 / counts - middle**2).clip(1e-30)
        slopes = matches @ self._rates.astype(np.complex64) - middle * best
        slopes = (slopes * best.conj()).imag / (np.abs(best) ** 2).clip(1e-300)
        taps = (slopes / spread).clip(-_MOST_STEP_RAD / spread**0.5, _MOST_STEP_RAD / spread**0.5)
        gains = 1 + slopes * taps - spread * taps**2 / 2
        return best * gains * np.exp(-1j * middle * taps), taps

    def _match_model(self) -> tuple[np.ndarray, np.ndarray]:
        """(P, L) each: the observations' match to the paths, and the paths' power."""
        residual, comb, shape = self._paths.residual, self._comb, (self._slots, len(self._rates))
        matches, powers = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        match_model(residual.observed, residual.values, comb.start, comb.step, matches, powers)
        if residual.sounded is not None:  # the residual is weighted so already
            powers *= residual.sounded[comb].T / np.float32(residual.coverage)
            matches *= residual.sounded[comb].T
        return matches + powers, powers

    def _solve(self, information: Information) -> np.ndarray:
        joint, gradient = (
            each * 2 / self.level for each in (information.joint, information.gradient)
        )
        if self._is_walk:
            steps = np.diff(self.radians)
            mean = np.angle(np.exp(1j * steps).sum())
            self.radians[1:] -= 2 * np.pi * np.rint((steps - mean) / (2 * np.pi)).cumsum()
            posterior = prior.random_walk(joint, gradient, self.radians)
        else:
            posterior = prior.independent(joint, gradient)
        # A phase or delay of all slots together is no error, and needs no step.
        common = np.eye(len(gradient) // self._slots).repeat(self._slots, axis=0)
        along = information.own @ common
        share = np.linalg.solve(common.T @ along, along.T)
        taken = np.sum((information.absorbed - along @ share) * posterior.covariance)
        self.error = max(float(taken / along[: self._slots, 0].sum()), 0.0)
        self.cost = posterior.cost
        return posterior.step - common @ share @ posterior.step
