"""Fitting the terms that make a path more than a ray: its gain, and its envelope."""

import math
from typing import Any

import numpy as np

from ..budget import GAIN_STEP
from .envelope import Envelope, Limits
from .envelope_view import Wave
from .frequency_basis import FrequencyBasis
from .pathset import FittedEnvelope, PathSet
from .windows import Windows

# Of the terms' degrees of freedom, in noise variances: another sweep would gain half of that.
_WORTH_A_SWEEP = 0.25


class Terms:
    """Each fit holds the other paths fixed. Position, delay and Doppler are the joint step's.

    Attributes:
        explained: by row, the energy that refits of its terms have explained in this frame.
    """

    def __init__(self, basis: FrequencyBasis, windows: Windows, paths: PathSet) -> None:
        self._basis, self._windows, self._paths = basis, windows, paths
        self.explained = np.zeros(len(paths.state.delays))

    def refit(self) -> bool:
        """Improve every gain and envelope; say whether that gained more than their own noise."""
        paths, state = self._paths, self._paths.state
        rows = paths.live[state.has_gain[paths.live]]
        if not len(rows):
            return False
        before, has_taper = paths.residual.energy, state.has_taper[rows]
        gains = rows[~has_taper][: int(paths.budget.for_rays / GAIN_STEP)]
        for row in (*gains, *rows[has_taper]):
            self.explained[row] += paths.residual.energy
            (self.fit_envelope if state.has_taper[row] else self.fit_gain)(row)
            self.explained[row] -= paths.residual.energy
        # Gains are cheap to refit, and those of close paths converge slowly, so they get more care.
        dof = state.dof[rows] @ np.where(has_taper, 1, 0.1)
        return before - paths.residual.energy > paths.noise * (1 + _WORTH_A_SWEEP * dof)

    def fit_gain(self, row: int) -> None:
        """Fit a path's gain over the band. If the data ask for none, it is a pure delay again."""
        paths, pilots = self._paths, self._basis.pilots
        matched, norms = paths.match_band(row)
        gain, mean = paths.state.gains[row, : len(norms)], max(norms[pilots].mean(), 1e-30)
        precision = np.array([mean / paths.noise])
        fit = self._basis.smooth(
            (gain + matched / mean)[None], paths.state.delays[[row]], precision
        )
        # The freer the gain, the more each subcarrier's own norm sets the length of its step.
        free = fit.dof[0] / len(pilots)
        step = (fit.gains[0] - gain) / np.where(norms > 0, free * norms / mean + 1 - free, 1)
        paths.set_gain(row, gain + step, fit.dof[0], norms)
        paths.budget.spend(GAIN_STEP)
        paths.measure_noise()

    def fit_envelope(self, row: int, anew: bool = False, edges: bool = True) -> None:
        """Fit a path's envelope, from the one that it has unless it starts `anew`."""
        paths, state = self._paths, self._paths.state
        if not paths.budget.envelope_steps:
            return
        known = None if anew else paths.envelopes.get(row)
        wave, size = self._wave(row, 1.0 if known is None else known.offset)
        start = Envelope(self._basis, self._windows, edges) if known is None else known.posterior
        others = state.dof[paths.live].sum() - state.dof[row]
        spare = max(paths.sensing.num_samples - others, 0.1 * paths.sensing.num_samples)
        limits = Limits(spare, paths.floor, paths.budget.envelope_steps)
        left = paths.without(np.array([row]))
        envelope = start.fitted(
            left, paths.sensing, state.positions[row].copy(), wave, size, limits
        )
        paths.budget.spend_on_envelope(envelope.steps, envelope.size)
        self._store(row, envelope, left)

    def make_ray(self, row: int, **record: Any) -> None:
        """Take away a path's gain and taper, and set any other fields of its record."""
        state = self._paths.state
        dof = state.dof[row] - self._paths.envelope_dof(np.array([row]))[0]
        gain = self._basis.delayed(np.array([record.get("delays", state.delays[row])]))[0]
        self._paths.rewrite(
            row, None, gains=gain, has_gain=False, has_taper=False, dof=dof, **record
        )

    def _wave(self, row: int, offset: np.ndarray | float) -> tuple[Wave, float]:
        """The path without its envelope, at unit power; and the factor that this took out."""
        paths, count = self._paths, self._basis.config.num_antennas
        (weights,), (taps,) = paths.steering(np.array([row]), tapered=False)
        weights = weights[:count] * offset
        size = math.sqrt(np.mean(np.abs(weights) ** 2, dtype=float)) + 1e-30
        phases = paths.state.dopplers[row] * paths.tables.slots
        doppler = np.exp(1j * phases).repeat(self._basis.config.num_rf_chains).astype(np.complex64)
        delay = self._basis.delayed(paths.state.delays[[row]])[0]
        return Wave((weights / size).astype(np.complex64), taps[:count], delay, doppler), size

    def _store(self, row: int, envelope: Envelope, left: np.ndarray) -> None:
        """Write the envelope's rank-one part to the path's record, where the kernels see it."""
        paths, state, wave = self._paths, self._paths.state, envelope.view.wave
        gain, taper = envelope.separable()
        size = math.sqrt(np.mean(np.abs(taper * wave.weights) ** 2, dtype=float)) + 1e-30
        weights, taps = (each[0, : len(taper)] for each in paths.unit_steering(envelope.position))
        later = float(np.mean(wave.taps - taps))  # the two count delay from different antennas
        offset = wave.weights / weights / size
        dof = state.dof[row] - paths.envelope_dof(np.array([row]))[0]
        paths.rewrite(
            row,
            FittedEnvelope(envelope, offset, left),
            positions=envelope.position,
            delays=state.delays[row] + later,
            amplitudes=np.full(state.amplitudes.shape[1], size),
            spreads=False,
            gains=gain * self._basis.delayed(state.delays[[row]] + later)[0],
            tapers=taper * offset,
            has_gain=True,
            has_taper=True,
            dof=dof + max(envelope.dof - state.amplitudes.shape[1], 0),
        )
