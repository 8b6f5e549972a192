"""Takes a phase, and perhaps a delay, off each slot so that it agrees with the paths."""

import math

import numpy as np

from ....kernels.frames.slots import match_slots
from ....model.geometry import band_fractions
from ....model.whitening import Whitener
from ...delays import strongest_delays
from ..paths.pathset import PathSet
from . import prior
from .information import Information, with_known_paths, with_unknown_paths

# Noise variances for a path, and half that for each slot, whose phase is then good to 10 degrees.
_REFERENCE_ENERGY = 30.0
_JUMP_TAPS, _JUMP_RAD = 0.3, 1.0  # beyond which a slot's error is not linear
_JUMP_ENERGY = 4.0  # noise variances, for such a step to count
_MOST_RAD = 0.5  # rms, of one Newton step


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
        self._rates = -2 * np.pi * band_fractions(whitener.config)  # radians a tap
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
            self._paths.residual.multiply_slots(self._factors(radians, taps))

    @property
    def common(self) -> float:
        """The mean phase. No receiver can tell it from the channel's own, so it stays there."""
        return float(self.radians[self._paths.residual.sensing.present].mean())

    def correction(self) -> np.ndarray:
        """(1 or M, P): the factors that align the frame's slots, but for their common phase."""
        return self._factors(self.radians - self.common, self.taps)

    @property
    def has_reference(self) -> bool:
        """Whether the paths are strong enough to align to. Stale or weak ones would do harm."""
        paths = self._paths
        energies = paths.state.energies[paths.live] / paths.noise
        return energies[energies > _REFERENCE_ENERGY].sum() > _REFERENCE_ENERGY * self._slots / 2

    def align(self) -> float:
        """One Newton step; return the energy moved."""
        paths, model = self._paths, self._paths.residual.model
        matches = self.by_slot(model, paths.residual.observed)
        by_subcarrier = self.by_slot(model, model).real
        powers = by_subcarrier.sum(axis=1, dtype=float)
        best, taps = self.own_timing(matches)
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

    def by_slot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(P, M): left^H right over each slot's rows."""
        out = np.empty((self._slots, len(left)), np.complex64)
        match_slots(left, right, out)
        return out

    def own_timing(self, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's match (P, M) summed at its best delay, and that delay."""
        count, taps = matches.shape[1], np.zeros(len(matches))
        if not self.with_delays:
            return matches.sum(axis=1, dtype=complex), taps
        period = self._paths.nodes.delay_period
        taps = (strongest_delays(matches[:, None])[0] + period / 2) % period - period / 2
        rates = (
            self._rates - self._rates @ self._paths.has_pilot[:count] / self._paths.has_pilot.sum()
        )
        for _ in range(2):
            turned = matches * self._factors(0 * taps, taps).T
            best = turned.sum(axis=1, dtype=complex)
            slopes = (turned @ rates * best.conj()).imag / (np.abs(best) ** 2).clip(1e-300)
            taps = taps + (slopes / self._paths.nodes.spread).clip(-0.25, 0.25)
        return (matches * self._factors(0 * taps, taps).T).sum(axis=1, dtype=complex), taps

    def _factors(self, radians: np.ndarray, taps: np.ndarray | float) -> np.ndarray:
        if not np.any(taps):
            return np.exp(-1j * radians[None]).astype(np.complex64)
        phases = ((np.outer(self._rates, taps) + radians) % (2 * np.pi)).astype(np.float32)
        return np.cos(phases) - np.complex64(1j) * np.sin(phases)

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
