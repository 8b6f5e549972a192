"""The paths of one frame, and the residual that they leave."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ....kernels.linalg.products import energy
from ....kernels.paths import addition, ambiguities, refinement, signature, synthesis
from ....kernels.paths.addition import Candidates
from ....kernels.paths.doppler import DOPPLER_DOF
from ....kernels.paths.posterior import Posterior, measure, new_posterior
from ....kernels.paths.state import (
    Geometry,
    Nodes,
    Paths,
    PathState,
)
from ....kernels.paths.steering import steering_vectors
from ....kernels.paths.tracks import FEW_PATHS
from ....kernels.runtime.wide import wide_rows
from ....kernels.search import matched
from ....util import limits
from ..budget import PRUNING, RAY, RAY_STEP, TRIAL, Budget
from ..residual import Residual
from .allocation import (
    new_paths,
    new_step,
    new_synthesis_buffers,
    new_workspace,
    sensing_tables,
    without_dopplers,
)
from .envelope import Envelope

# Of the frame's energy, in all: what interpolation and float32 leave is not a path.
_NUMERICAL_FLOOR = 4e-9
_MAX_STEPS = 12
_SAMPLES_A_TAP = 2.5  # of beam split, for a norm across the band
_SHARED_FIELDS = "positions", "delays", "gains", "spreads", "dopplers", "track_ids"
_RECORD = [each.name for each in fields(Paths) if each.name not in ("gram", "coherence")]

_STEPS_OF_MANY = 5  # later ones serve a few close pairs, which go on in the next round
_COARSE_TOLERANCE = 5.0  # noise variances; so coarse a fit costs them 0.1 dB
_ENVELOPE_TOLERANCE = 0.01  # of their expected error
_TOLERANCE_STEP = 20.0  # if what was unexplained was mostly their own misfit, they go on
# Times the level that is unexplained: a path not yet found has some thousand.
_UNEXPLAINED_FACTOR = 40.0


class SteeringVectors(NamedTuple):
    """What `channel_from_paths` takes, in whole lanes."""

    weights: np.ndarray
    taps: np.ndarray


class Synthesis(NamedTuple):
    """What `synthesis.synthesise` makes."""

    table: np.ndarray
    channel: np.ndarray
    energy: float


class Checkpoint(NamedTuple):
    """What `PathSet.restore` needs."""

    residual: np.ndarray
    order: np.ndarray
    num_live: int
    expected_reduction: np.ndarray
    envelopes: dict[int, "FittedEnvelope"]
    rows: np.ndarray
    records: dict[str, np.ndarray]


class FittedEnvelope(NamedTuple):
    """The part of a path's record that the kernels do not need."""

    posterior: Envelope
    offset: np.ndarray  # (N,): the posterior's wave over the path's steering vector
    # (M, rows): what was subtracted beyond taper times gain; None until it is fitted to this frame.
    remainder: np.ndarray | None


class PathSet:
    """The paths of one frame. It alone changes them, and it keeps the residual in step.

    Attributes:
        state: every path's record, in its row.
        envelopes: by row, for the paths that have a taper.
        noise: the variance that the residual shows.
        whole: the frame's energy.
    """

    def __init__(
        self,
        geometry: Geometry,
        nodes: Nodes,
        residual: Residual,
        limit: int,
        output_format: synthesis.OutputFormat,
    ) -> None:
        self._geometry, self.nodes, self.residual = geometry, nodes, residual
        self.state = new_paths(geometry, nodes, residual.values.shape[1], limit)
        self.envelopes: dict[int, FittedEnvelope] = {}
        self.sensing, self.budget = residual.sensing, Budget(math.inf)
        self._workspace = new_workspace(geometry, nodes, residual.values)
        self.has_pilot = nodes.has_pilot
        self._width = self.state.tapers.shape[1]
        self._scratch = wide_rows(3, self._width)
        self._ray_dof = self.state.amplitudes.shape[1] + 1 + min(geometry.rank, 2) / 2
        self._rows, self.count, self.noise = np.arange(len(self.state.delays)), 0, 0.0
        self.buffers = new_synthesis_buffers(self.state, output_format, FEW_PATHS)
        state = geometry, nodes, self._workspace, self.state, new_step(self.state)
        self.fitting = PathState(*state, self._rows, _NUMERICAL_FLOOR, self._ray_dof, _MAX_STEPS)

    @property
    def live(self) -> np.ndarray:
        """The rows in use."""
        return self._rows[: self.count]

    @property
    def full(self) -> bool:
        return self.count == len(self._rows)

    @property
    def any_gain(self) -> bool:
        """Whether any path is more than a ray."""
        return 1 in self.state.has_gain[self.live].tobytes()

    @property
    def envelope_error(self) -> float:
        """What the envelopes are expected to miss, summed over the rows."""
        return sum(each.posterior.error for each in self.envelopes.values())

    def strongest(self, count: int) -> np.ndarray:
        """The rows of so many paths, strongest first."""
        return self.live[np.argsort(-self.state.energies[self.live], kind="stable")[:count]]

    def begin(self, budget: Budget) -> None:
        """Start with no paths. `measure_frame` or `adopt` comes next."""
        if (sensing := self.residual.sensing) is not self.sensing:
            self.sensing = sensing
            self.void_columns()
        self._rows.sort()
        self.count, self.budget = 0, budget
        self.tables, self.envelopes = sensing_tables(sensing), {}

    def void_columns(self) -> None:
        """Keep the next frame's tracks from taking over this one's Jacobians."""
        self.state.drift[:] = 1

    def adopt(self, count: int, noise: float, whole: float) -> None:
        """Take over what the fast path has fitted to a frame of this `whole` energy."""
        self.count = count
        self.noise = noise
        self.whole = whole
        self.floor = _NUMERICAL_FLOOR * whole

    def measure_frame(self) -> None:
        # A priori, no path is much stronger.
        self.whole = max(energy(self.residual.observed), 1e-15)
        self.floor = _NUMERICAL_FLOOR * self.whole
        self.measure_noise()

    def warm(self) -> None:
        """Call, with no paths, the kernels that a frame may not have needed."""
        self.count, state = 0, (self.nodes, self._workspace, self.state)
        signature.take_off(*state, self.live, 1.0)
        signature.signature_overlaps(*state, self.live, np.zeros((0, 0), complex))
        refinement.fill_gram(*state, self.live)
        signature.insert(self.fitting, self.tables, 0)
        self.refine()
        self.prune(0.0)
        self.posterior(1.0)
        self.resolve_ambiguities()
        self.match_antennas(self.live, self.steering(self.live))
        self.match_band(0)

    def measure_noise(self) -> None:
        self.noise = signature.noise_variance(
            self._workspace, self.state, self.live, self.tables.samples, self.floor
        )

    def new_candidates(self, count: int) -> Candidates:
        return addition.new_candidates(count, self.state.gains.shape[1], self._width)

    def as_candidates(self, rows: np.ndarray, threshold: float) -> Candidates:
        """Paths without a taper, in the form in which they can be added again."""
        state, dof = self.state, self.envelope_dof(rows).clip(0) * self.state.has_gain[rows]
        return self.new_candidates(len(rows))._replace(
            **{name: getattr(state, name)[rows] for name in _SHARED_FIELDS},
            dof=dof,
            norms=state.energies[rows]
            / (np.abs(state.amplitudes[rows]) ** 2).sum(axis=1).clip(1e-300),
            needed=threshold + dof,
        )

    def add_paths(self, candidates: Candidates, number: int, new: bool) -> int:
        """Refine the first candidates, and add those that then explain enough; return how many."""
        if not number:
            return 0
        before = self.count
        self.count = addition.add_paths(
            self.fitting, self.tables, before, self.floor, candidates, new, number
        )
        self.budget.spend(RAY * (self.count - before) + TRIAL * number)
        self.measure_noise()
        return self.count - before

    def refine(self, max_steps: int = _MAX_STEPS, rows: np.ndarray | None = None) -> None:
        """Joint Levenberg-Marquardt steps for all paths, or for these `rows` alone."""
        rows = self.live if rows is None else rows
        max_steps = max_steps if self.count <= FEW_PATHS else min(max_steps, _STEPS_OF_MANY)
        tolerance, last = self._tolerance(), math.inf
        while tolerance < last / _TOLERANCE_STEP:
            limits = self.noise / self.whole, max_steps, int(self.budget.for_rays / RAY_STEP)
            steps = refinement.refine(self.fitting, self.tables, rows, tolerance, *limits, 0.0)
            self.budget.spend(RAY_STEP * steps)
            self.measure_noise()
            if (
                self.count <= FEW_PATHS
                or tolerance < _TOLERANCE_STEP * _COARSE_TOLERANCE * self.noise
            ):
                break
            tolerance, last = self._tolerance(), tolerance

    @contextlib.contextmanager
    def without_new_dopplers(self) -> Iterator[None]:
        """Within it, only paths that have a Doppler shift fit one."""
        tables, self.tables = self.tables, without_dopplers(self.sensing)
        try:
            yield
        finally:
            self.tables = tables

    def _tolerance(self) -> float:
        """A fit is waste if it is finer than envelopes err, or than paths not yet found undo."""
        least = _ENVELOPE_TOLERANCE * self.envelope_error if self.envelopes else 0.0
        if self.count <= FEW_PATHS:
            return max(self.noise, least)
        taps = scipy.fft.ifft(self.residual.values, axis=0, norm="ortho").view(np.float32)
        levels = np.einsum("tr,tr->t", taps, taps) / self.sensing.num_rows
        return max(
            least,
            _COARSE_TOLERANCE * self.noise,
            _UNEXPLAINED_FACTOR * float(levels.max() - 1.5 * np.median(levels)),
        )

    def resolve_ambiguities(self) -> bool:
        """Move paths to a better grating lobe or amplitude model; say whether any did."""
        return bool(
            ambiguities.resolve_ambiguities(self.fitting, self.tables, self.live, self.noise, False)
        )

    def prune(self, threshold: float) -> bool:
        """Drop, weakest first, paths that explain too little that the others could not."""
        state = self.nodes, self._workspace, self.state
        if refinement.all_significant(*state, self.live, threshold - self._ray_dof, self.noise):
            return False
        live = self.live.copy()
        needed = (threshold + self.envelope_dof(live)) * self.noise
        self.budget.spend(PRUNING * (self.count / limits.MAX_PATHS) ** 2)
        gram = np.empty((self.count, self.count), complex)
        signature.signature_overlaps(self.nodes, self._workspace, self.state, live, gram)
        sizes = np.sqrt(gram.diagonal().real.clip(1e-300))
        inverse = np.linalg.inv(gram / np.outer(sizes, sizes) + 1e-5 * np.eye(len(live)))
        gone, weights = np.zeros(len(live), bool), sizes.astype(complex)
        while not gone.all():
            own = np.abs(weights) ** 2 / inverse.diagonal().real.clip(1e-30)
            worst = np.where(gone, np.inf, own / needed).argmin()
            if own[worst] >= needed[worst]:
                break
            gone[worst], shares = True, inverse[:, worst] / inverse[worst, worst]
            weights, inverse = (
                weights - shares * weights[worst],
                inverse - np.outer(shares, inverse[worst]),
            )
        self.drop(live[gone])
        return bool(gone.any())

    def drop(self, rows: np.ndarray) -> None:
        """Give these paths back to the residual."""
        if len(rows):
            self._give_back(rows)
            stay = self.live[~np.isin(self.live, rows)]
            self._rows[: self.count], self.count = np.append(stay, rows), len(stay)
            known = self.state.coherence[np.ix_(stay, rows)]
            both = np.where(known < 0, 1, known.clip(signature.INCOHERENT))
            self.state.expected_reduction[stay] += both @ self.state.energies[rows]

    def delays_apart(self, rows: np.ndarray, others: np.ndarray | int) -> np.ndarray:
        """Taps between paths, as far as the pilots can tell."""
        return self.taps_apart(
            np.subtract.outer(self.state.delays[rows], self.state.delays[others])
        )

    def taps_apart(self, differences: np.ndarray) -> np.ndarray:
        """The size of the shortest alias of each difference of delays."""
        period = self.nodes.delay_period
        return np.abs((differences + period / 2) % period - period / 2)

    def save(self, rows: np.ndarray) -> Checkpoint:
        """Before a trial that changes or drops only these paths."""
        records = {name: getattr(self.state, name)[rows] for name in _RECORD}
        shared = self.state.expected_reduction.copy(), self.envelopes.copy()
        return Checkpoint(
            self.residual.values.copy(), self._rows.copy(), self.count, *shared, rows, records
        )

    def restore(self, saved: Checkpoint) -> None:
        self.residual.values[:], self._rows[:], self.count = saved[:3]
        self.state.expected_reduction[:], self.envelopes = (
            saved.expected_reduction,
            saved.envelopes.copy(),
        )
        for name, values in saved.records.items():
            getattr(self.state, name)[saved.rows] = values
        self.state.coherence[saved.rows] = self.state.coherence[:, saved.rows] = -1
        self.measure_noise()

    def posterior(self, noise: float) -> Posterior:
        """The Cramér-Rao bounds of the live paths, in a noise of this variance."""
        unknowns = self.state.amplitudes.shape[1] + self.state.columns.shape[1]
        result = new_posterior(self.count, unknowns)
        measure(self.fitting, self.live, max(noise, 1e-30), result)
        return result

    def fill_gram(self) -> None:
        refinement.fill_gram(self.nodes, self._workspace, self.state, self.live)

    def mark_for_refit(self, moved: float) -> None:
        """Note that so much energy has moved in the residual, for reasons of its own."""
        self.state.expected_reduction[self.live] += moved

    def shift(self, moved: float, gained: float = 0.0) -> bool:
        """`mark_for_refit` for energy that is spread like noise; say if a step is worth taking.

        If the paths have just `gained` from such a move, they may gain about as much again.
        """
        if not moved:
            return False
        self.measure_noise()
        expected = max(moved / self.sensing.num_rows, min(gained, moved) / 2)
        self.mark_for_refit(expected)
        return expected > refinement.MIN_REDUCTION * self.noise

    def _steering(
        self, positions: np.ndarray, amplitudes: np.ndarray, spreading: np.ndarray
    ) -> SteeringVectors:
        shape = len(positions), self._width
        out = SteeringVectors(np.empty(shape, np.complex64), np.empty(shape, np.float32))
        steering_vectors(self.fitting, self.tables, positions, amplitudes, spreading, *out)
        return out

    def steering(self, rows: np.ndarray, tapered: bool = True) -> SteeringVectors:
        """These paths' steering vectors, with their amplitudes, and tapers unless told not to."""
        positions, state = self.state.positions[rows], self.state
        out = self._steering(
            positions, state.amplitudes[rows], positions[:, 3] * state.spreads[rows]
        )
        if tapered and (has_taper := state.has_taper[rows]).any():
            out.weights[has_taper] *= state.tapers[rows[has_taper]]
        return out

    def unit_steering(self, position: np.ndarray) -> SteeringVectors:
        return self._steering(position[None], np.ones_like(self.state.amplitudes[:1]), np.zeros(1))

    def synthesise(self, unit: float) -> Synthesis:
        buffers = self.buffers
        if self.count > FEW_PATHS:
            buffers = new_synthesis_buffers(self.state, buffers.output_format, self.count)
        channel = self.new_channel()
        whole = synthesis.synthesise(
            self.fitting, self.tables, self.live, self.noise, unit, buffers, channel
        )
        return Synthesis(buffers.table[: self.count], channel, whole)

    def new_channel(self) -> np.ndarray:
        return np.empty((len(self.residual.values), len(self._geometry.groups)), np.complex64)

    def group_steering(self, positions: np.ndarray) -> SteeringVectors:
        """(positions x groups, whole lanes): the steering vector of each group alone."""
        groups = self.state.amplitudes.shape[1]
        each_group = np.tile(np.eye(groups, dtype=complex), (len(positions), 1))
        return self._steering(
            positions.repeat(groups, axis=0), each_group, np.zeros(len(each_group))
        )

    def match(self, steering: SteeringVectors, antennas: np.ndarray | None = None) -> np.ndarray:
        """(vectors, M): each one's match to the residual's back projection, or to another."""
        antennas = self.residual.back_projection if antennas is None else antennas
        out = np.empty((len(steering.taps), len(antennas)), np.complex64)
        matched.match_positions(antennas, *steering, self._scratch[:2], out)
        return out

    def match_antennas(
        self, rows: np.ndarray, steering: SteeringVectors, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """(rows, N): what each antenna has left along each path, with `weights` over the band."""
        out, gains = np.zeros_like(steering.weights), self.state.gains[rows]
        if weights is not None:
            gains[:, : len(weights)] *= weights
        matched.match_antennas(self.residual.back_projection, *steering, gains, self._scratch, out)
        return out[:, : len(self._geometry.groups)]

    def match_band(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """A path's match to the residual, and its squared norm, at each subcarrier."""
        out = (
            np.empty(len(self.residual.values), np.complex64),
            np.empty(len(self.residual.values), np.float32),
        )
        signature.match_band(self.nodes, self._workspace, self.state.signatures[row], *out)
        return out

    def band_norms(self, steering: SteeringVectors) -> np.ndarray:
        """(vectors, M): each one's squared norm through the combiner, at each subcarrier.

        Under aimed rows it changes with the direction and, with beam split, across the band.
        """
        count, antennas = len(self.residual.values), len(self._geometry.groups)
        weights, taps = (each[:, :antennas] for each in steering)
        samples = min(1 + int(_SAMPLES_A_TAP * np.ptp(taps, axis=1).max()), count)
        at = (np.arange(samples) + 0.5) * count / samples - 0.5
        angles = (-2 * np.pi * (at / count - 0.5)).astype(np.float32)[:, None] * taps[:, None]
        waves = weights[:, None] * (np.cos(angles) + np.complex64(1j) * np.sin(angles))
        sensed = self.residual.sensing.forward.apply(waves.reshape(-1, antennas)).view(np.float32)
        norms = np.einsum("vr,vr->v", sensed, sensed).reshape(len(weights), samples).clip(1e-30)
        return np.array([np.interp(np.arange(count), at, each) for each in norms], np.float32)

    def signature_norms(self, rows: np.ndarray) -> np.ndarray:
        """The same for these paths' signatures, which is quicker."""
        signatures, expand = self.state.signatures[rows].view(np.float32), self.nodes.expand
        overlaps = signatures @ signatures.transpose(0, 2, 1)
        return ((expand @ overlaps) * expand).sum(axis=2).clip(1e-30)

    def set_gain(self, row: int, gain: np.ndarray, dof: float, norms: np.ndarray) -> None:
        """Give a path another gain across the band."""
        state, rows = self.state, np.array([row])
        own = state.gains[row, : len(gain)]
        own[:] = gain - own
        moved = float(np.abs(own) ** 2 @ norms)
        signature.take_off(self.nodes, self._workspace, state, rows, 1.0)
        own[:] = gain
        state.dof[row] += dof - self.envelope_dof(rows)[0]
        state.has_gain[row], state.energies[row] = dof > 0, np.abs(gain) ** 2 @ norms
        state.coherence[row] = state.coherence[:, row] = -1
        self.mark_for_refit(moved / self.sensing.num_rows)
        state.expected_reduction[row] += moved

    def without(self, rows: np.ndarray) -> np.ndarray:
        """The residual as it would be without these paths, in a new array."""
        now, envelopes = self.residual.values.copy(), self.envelopes.copy()
        self._give_back(rows)
        result, self.residual.values[:], self.envelopes = (
            self.residual.values.copy(),
            now,
            envelopes,
        )
        return result

    def rewrite(self, row: int, envelope: FittedEnvelope | None, **record: Any) -> None:
        """Set fields of a path's record, and subtract it anew.

        A new `envelope` comes with the residual that it leaves, in place of its remainder. The
        remainder is then whatever taper and gain do not explain of the difference.
        """
        before, rows = self.residual.values.copy(), np.array([row])
        self._give_back(rows)
        for name, value in record.items():
            field = getattr(self.state, name)
            (field[row, : np.size(value)] if field.ndim > 1 else field[row : row + 1])[:] = value
        signature.insert(self.fitting, self.tables, int(row))
        if envelope:
            left = envelope.remainder
            assert left is not None
            self.envelopes[int(row)] = envelope._replace(remainder=self.residual.values - left)
            self.residual.values[:] = left
        moved = energy(before - self.residual.values)
        self.mark_for_refit(moved / self.sensing.num_rows)
        self.state.expected_reduction[row] += moved
        self.measure_noise()

    def envelope_dof(self, rows: np.ndarray) -> np.ndarray:
        """The degrees of freedom of these paths' gains and tapers, beyond those of a ray."""
        doppler = DOPPLER_DOF * (self.state.dopplers[rows] != 0)
        return self.state.dof[rows] - self._ray_dof - doppler

    def _give_back(self, rows: np.ndarray) -> None:
        signature.take_off(self.nodes, self._workspace, self.state, rows, -1.0)
        for row in self.envelopes.keys() & set(rows.tolist()):
            if (remainder := self.envelopes.pop(row).remainder) is not None:
                self.residual.values[:] += remainder
