"""A path's envelope: its visibility region on the array, and its variation over the band.

It is e[m, n] = sum over i, j of c[i, j] cosine_i(m) window_j(n). Each c[i, j] is Gaussian with the
variance by_order[i] by_window[j], and those are learnt from the frame by sparse Bayesian learning.
The windows' Gram matrix is taken as the same at every subcarrier, so that one eigendecomposition
into *modes* serves all orders; conjugate gradients make up the difference.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ....metrics import total_power
from ....model.array import PhaseDerivatives, array_of
from ....model.geometry import taps_per_metre
from ....model.sensing import Sensing
from ...solvers import conjugate_gradients, levenberg_marquardt_step
from .envelope_view import View, Wave, real_times
from .frequency_basis import FrequencyBasis
from .window_terms import EDGE, FLAT, Learnt, WindowSelector, WindowTerms, move_edges, without_faded
from .windows import Windows

_FIRST_ORDERS = 6  # doubled whenever the last two are in use
_ORDER_WORTH = 2.0  # log likelihood; two orders in a row with less end the series
_VARIANCES = 2.0 ** np.arange(6.0, -30.0, -1)  # tried for an order, relative to the strongest
_FIRST_STEPS, _LATER_STEPS, _WEIGHT_STEPS = 12, 5, 3
_CONVERGED = 0.1  # of the noise in its weights: a step that moves less is the last
# Of its energy in narrow windows; a field with no envelope puts over half there.
_MAX_NARROW_SHARE = 0.25
# What is unexplained round a path counts as noise. Seen by few rows, an envelope could pass itself
# off as that and never be learnt, so there is a limit: 6 noise variances at 16 rows, 400 at 128.
_CLUTTER = 0.024  # times the rows squared
_SMALL_NMSE = 0.03  # a field with no envelope gives over 0.15
_WINDOWS_BESIDE_AN_EDGE = 4  # a real shadow needs none
_CHOICE = 2.0  # degrees of freedom of a window's centre and width, over those of its weight
_STALE_GRAM_RAD = 0.1  # rms; after a longer move, the windows' Gram matrix is made anew
_LEAST_SPARE = 0.25  # of the rows
_PRECISION = 3e-7  # of float32 eigenvalues, relative to the largest
# Log likelihood, for a learnt variance and for an edge's position.
_WINDOW_COST, _EDGE_COST = 2.0, 8.0


class _PositionFit(NamedTuple):
    derivatives: PhaseDerivatives
    shares: np.ndarray  # each antenna's share of the path's energy
    columns: np.ndarray  # (moves, N): the derivatives of its rank-one part
    fixed: np.ndarray  # the Hessian if the weights stay as they are
    hessian: np.ndarray  # and if they follow


class Limits(NamedTuple):
    spare: float  # the residual's degrees of freedom, without this envelope's
    floor: float  # the least noise variance
    max_steps: int


class Envelope:
    """The posterior of one path's envelope. A new one is flat; `fitted` leaves this one as it is.

    Attributes:
        position: the fit moves it to where the envelope is smoothest.
        dof: effective complex degrees of freedom.
        cost: the penalty for them in log likelihood: the Occam factor, and the choice of windows.
        error: what it is expected to miss, summed over the rows.
        orders: how many cosines its degrees of freedom are spread over, in effect.
        steps: that the last fit took.
    """

    view: View
    position: np.ndarray
    _uncertainty: np.ndarray | None
    _terms: WindowTerms
    _position_fit: _PositionFit
    _sensing: Sensing
    _sensed_by: View

    def __init__(self, gains: FrequencyBasis, windows: Windows, edges: bool) -> None:
        self._config, self._gains, self._windows = gains.config, gains, windows
        self.steps, self._has_wide, self._edges = 0, False, edges
        self.dof = self.orders = self.cost = self.error = self._level = self._strongest = 0.0

    @property
    def values(self) -> np.ndarray:
        """(orders, N)."""
        return self._terms.envelope()

    @property
    def size(self) -> int:
        """Windows times antennas times rows, which a step's work grows with."""
        return self._terms.vectors.size * self._sensing.num_rows

    @property
    def edge_is_doubtful(self) -> bool:
        kinds = self._terms.kinds
        return bool((kinds == EDGE).any() and (kinds >= 0).sum() > _WINDOWS_BESIDE_AN_EDGE)

    @property
    def visibility(self) -> np.ndarray:
        """(N,): each antenna's share of the path's energy."""
        return self._position_fit.shares

    @property
    def variation(self) -> float:
        """The energy of its variation along the array, which no gain could give."""
        norms = self.view.norms
        return float(
            (np.abs(self.values - (self.values @ norms / norms.sum())[:, None]) ** 2 @ norms).sum()
        )

    @property
    def is_identifiable(self) -> bool:
        """Windows of an antenna or two can fit any channel in the rows, and predict nothing.

        So they may hold much of the energy only if cross-validation finds a small error.
        """
        terms, values = self._terms, self.values
        narrow = (terms.kinds >= 0) & self._windows.is_narrow[terms.kinds.clip(0)]
        raw = total_power(terms.envelope(terms.weights * narrow[:, None]))
        sensed = float((np.abs(values) ** 2 @ self.view.norms).sum())
        return raw < _MAX_NARROW_SHARE * total_power(values) or self.error < _SMALL_NMSE * sensed

    def fitted(
        self,
        residual: np.ndarray,
        sensing: Sensing,
        position: np.ndarray,
        wave: Wave,
        size: float,
        limits: Limits,
    ) -> "Envelope":
        """An improved envelope, which is subtracted from a `residual` that holds the whole path.

        The path is now at this position, with this wave, and `size` times as strong as it was.
        """
        twin = copy.copy(self)
        twin._uncertainty = None
        twin._start(residual, sensing, position, wave, size)
        twin._fit(residual, limits)
        return twin

    def separable(self) -> tuple[np.ndarray, np.ndarray]:
        """Its rank-one part: a gain (M,) of unit power over the pilots, and a taper (N,)."""
        main, count = self._terms.main_gain(), math.sqrt(len(self._gains.pilots))
        return self.view.over_band(main.conj()) * count, main @ self.values / count

    def remainder(self) -> np.ndarray | None:
        """(M, N), subcarriers ascending: the path's channel beyond its `separable` part, if any."""
        if np.count_nonzero(self._terms.weights.any(axis=0)) < 2:
            return None
        main, values = self._terms.main_gain(), self.values
        return self.view.channel(values - np.outer(main.conj(), main @ values))

    def radians_from(self, position: np.ndarray) -> float:
        """The rms phase between its wavefront and that of a position, in its visibility region."""
        array, shares = array_of(self._config), self._position_fit.shares
        longer = array.lengths(position) - array.lengths(self.position)
        return 2 * np.pi / array.wavelength_m * math.sqrt((longer - longer @ shares) ** 2 @ shares)

    def position_uncertainty(self, noise: float) -> np.ndarray:
        """(4, 4): what not knowing the envelope adds to the covariance of the position.

        It is kept for the frames that hold this fit, whose noise is in other units.
        """
        if self._uncertainty is None:
            fit, moves = self._position_fit, self._position_fit.derivatives.moves
            marginal, given = (
                np.linalg.inv(2 * each / noise + fit.derivatives.metric)
                for each in (fit.hessian, fit.fixed)
            )
            self._uncertainty = moves.T @ (marginal - given) @ moves
        return self._uncertainty

    def _start(
        self, residual: np.ndarray, sensing: Sensing, position: np.ndarray, wave: Wave, size: float
    ) -> None:
        windows, orders = self._windows, self.view.orders if self.dof else _FIRST_ORDERS
        view = View(self._gains, sensing, wave, orders)
        view.open(residual)
        if not self.dof:
            groups, self._sensed_by = len(windows.flat), view
            self._terms = WindowTerms.new(
                view, np.full(groups, FLAT), windows.flat, np.ones(groups)
            )
        else:
            terms = self._terms = WindowTerms(*(each.copy() for each in self._terms))
            terms.weights[:] *= size
            self._level, self._strongest = self._level * size**2, self._strongest * size**2
            self._sense(view, sensing is not self._sensing)
            view.subtract(self.values)
        self.view, self.position, self._sensing = view, position, sensing
        self._selector = WindowSelector(windows, view.norms, sensing.num_rows, self._has_wide)

    def _sense(self, view: View, is_other_combiner: bool = False) -> None:
        """Renew the windows' rows, unless this view is nearly the one that made them."""
        new, old = view.wave.weights, self._sensed_by.wave.weights
        moved = np.angle(new * old.conj() * np.vdot(new, old)).std()
        is_alike = view.quadrature == self._sensed_by.quadrature and moved < _STALE_GRAM_RAD
        if is_other_combiner or not is_alike:
            self._terms = self._terms._replace(sensed=view.sense(self._terms.vectors))
            self._sensed_by = view

    def _fit(self, residual: np.ndarray, limits: Limits) -> None:
        is_new, spare = not self.dof, limits.spare
        steps = min(_FIRST_STEPS if is_new else _LATER_STEPS, limits.max_steps)
        for step in range(1, steps + 1):
            self.steps = step
            noise = max(self.view.energy / max(spare - self.dof, 0.1 * spare), limits.floor)
            before = self.values
            learnt = self._learn(noise)
            self._position_fit = self._linearise()
            change = (np.abs(self.values - before) ** 2 @ self.view.norms).sum()
            converged = change < max(_CONVERGED * self.dof * self._level, noise)
            if step == steps or (converged and step > 1 + 2 * is_new):
                break
            if not self._revise(residual, learnt, noise) and converged:
                break
        self.view.close(residual)
        self._has_wide = self._selector.has_wide

    def _learn(self, noise: float) -> Learnt:
        """One round of variances and weights."""
        view, terms, rows = self.view, self._terms, self._sensing.num_rows
        roots = np.sqrt(terms.variances / terms.variances.max())
        scaled = terms.sensed * roots.astype(np.float32)[:, None]
        driver = "evd" if len(roots) > 1 else None  # scipy 1.10 fails on one row
        gains, modes = scipy.linalg.eigh(
            scaled.conj() @ scaled.T, driver=driver, check_finite=False
        )
        gains = np.maximum(gains.astype(float), 1e-9 * gains[-1] + 1e-30)[:, None]
        self._basis = (roots[:, None] * modes).astype(np.complex64)
        level = max(self._level, noise, _PRECISION * self._strongest)

        # Each mode's data, with the envelope put back, gives each order's likeliest variance.
        matches = self._basis.conj().T @ real_times(terms.vectors, view.along.T)
        matches = matches + gains * (modes.conj().T @ (terms.weights / roots[:, None]))
        powers = np.abs(matches) ** 2 / gains / level
        trials = (powers * gains).sum(axis=0).max() / (gains**2).sum() * _VARIANCES + 1e-30
        ratios = np.outer(trials, gains)
        llr = ratios / (1 + ratios) @ powers - np.log1p(ratios).sum(axis=1, keepdims=True)
        on = np.append(True, llr.max(axis=0)[1:] > _ORDER_WORTH)
        on &= np.cumsum(~on & ~np.append(True, on[:-1])) == 0
        by_order = trials[llr.argmax(axis=0)] * level * on
        self._strongest = by_order.max() * gains[-1, 0]
        self._spread = (by_order / (gains * by_order + level)).astype(np.float32)
        if terms.weights[:, ~on].any():
            view.subtract(terms.envelope(-terms.weights * ~on))
            terms.weights[:, ~on] = 0
        precision = on * level / np.maximum(np.outer(roots**2, by_order), 1e-25 * level)
        self._solve(precision.astype(np.float32), level)

        shares = np.abs(modes) ** 2 @ (self._spread * gains)
        used, powers = shares.sum(axis=0), np.abs(terms.weights) ** 2
        left = (np.abs(view.along) ** 2).sum(axis=1) * (rows / view.norms.sum())
        levels = np.minimum(left / np.maximum(rows - used, 0.1 * rows), _CLUTTER * rows**2 * noise)
        self.dof, self._level = float(used.sum()), float(used @ levels / used.sum())
        self.orders = self.dof / max(float(used.max()), 1e-30)
        # Generalised cross-validation. Choosing the windows has used rows too, once for all orders.
        room = rows * (1 + np.ptp(view.wave.taps) / on.sum())  # beam split spreads it over taps
        chosen = used + _CHOICE * used.max() * used / used.sum()
        spare = np.maximum(1 - chosen / room, _LEAST_SPARE)
        self.error = float(chosen * np.maximum(levels, noise) @ (1 / spare))
        self.cost = np.log1p(gains * by_order / noise).sum() + (precision * powers).sum() / level
        self.cost += _WINDOW_COST * np.minimum(shares.sum(axis=1), 1).sum()
        self.cost += _EDGE_COST * (terms.kinds == EDGE).sum()
        # MacKay's rule: a window's variance is its power over its effective degrees of freedom.
        by_window = (powers[:, on] / by_order[on]).sum(axis=1) / shares.sum(axis=1).clip(1e-30)
        terms.variances[:] = by_window.clip(1e-12)
        return Learnt(shares, by_order, levels, self._level)

    def _solve(self, precision: np.ndarray, level: float) -> None:
        """Conjugate gradients on |residual|^2 + sum of stiffness |c|^2."""
        view, terms = self.view, self._terms

        def gradient() -> np.ndarray:
            return real_times(terms.vectors, view.along.T) - precision * terms.weights

        def precondition(values: np.ndarray) -> np.ndarray:
            return self._basis @ (self._spread * (self._basis.conj().T @ values))

        def advance(direction: np.ndarray, size: float) -> float:
            values, held = view.observe(terms.envelope(direction))
            prior = (precision * np.abs(direction) ** 2).sum()
            length = size / float(np.vdot(values, held).real + prior)
            terms.weights[:] += length * direction
            view.take(length * values, length * held)
            return length

        conjugate_gradients(
            gradient, precondition, advance, lambda _: _CONVERGED * level, _WEIGHT_STEPS
        )

    def _revise(self, residual: np.ndarray, learnt: Learnt, noise: float) -> bool:
        """Change the position, the windows and the number of orders; say whether anything grew."""
        before = self.view.energy
        grown = self._move(residual, max(learnt.level, noise))
        if self.view.energy > before + self.dof * max(learnt.level, noise):
            return True  # the weights must follow first, or windows would come to undo the move
        self._terms = without_faded(self.view, self._terms, learnt)
        if move_edges(self.view, self._windows, self._terms, max(learnt.level, noise)):
            grown = True
        elif new := self._selector.select(self.view, self._terms, learnt, noise, self._edges):
            self._terms, grown = self._terms.joined(new), True
        if learnt.by_order[-2:].any() and self.view.orders < len(self._gains.pilots):
            self._change_view(residual, self.view.wave, 2 * self.view.orders)
            more = self.view.orders - len(learnt.by_order)
            weights = np.pad(self._terms.weights, [(0, 0), (0, more)])
            self._terms, grown = self._terms._replace(weights=weights), True
        return grown

    def _linearise(self) -> _PositionFit:
        array, terms, view = array_of(self._config), self._terms, self.view
        main = terms.main_gain()
        shape = main @ self.values
        shares = np.abs(shape) ** 2 * view.norms + 1e-30
        shares /= shares.sum()
        derivatives = array.phase_derivatives(self.position, shares)
        columns = (-1j * derivatives.phases * shape).astype(np.complex64)
        sensed = view.sense(columns)
        cross = self._basis.conj().T @ (terms.sensed.conj() @ sensed.T)
        followed = cross.conj().T * (self._spread @ np.abs(main) ** 2) @ cross
        fixed = (sensed.conj() @ sensed.T).real
        return _PositionFit(derivatives, shares, columns, fixed, fixed - followed.real)

    def _move(self, residual: np.ndarray, level: float) -> bool:
        """A step for the position, which counts only what the weights could not follow."""
        array, terms, view, envelope = array_of(self._config), self._terms, self.view, self.values
        (moves, _, metric), shares, columns, fixed, hessian = self._position_fit
        gradient = (columns.conj() @ (terms.main_gain() @ view.along)).real
        damping = level + 1e-5 * np.trace(fixed) / np.trace(metric)
        step = levenberg_marquardt_step(hessian, gradient, metric, damping)[0]
        position = array.confined(self.position + step @ moves)
        if not (position - self.position) @ moves.T @ gradient > level:
            return False
        longer = array.lengths(position) - array.lengths(self.position)
        longer -= longer @ shares
        weights = view.wave.weights * np.exp(-2j * np.pi * longer / array.wavelength_m).astype(
            np.complex64
        )
        taps = view.wave.taps + longer * taps_per_metre(self._config)
        view.subtract(-envelope)
        self._change_view(residual, view.wave._replace(weights=weights, taps=taps), view.orders)
        self.view.subtract(envelope)
        self.position = position
        self._sense(self.view)
        return True

    def _change_view(self, residual: np.ndarray, wave: Wave, orders: int) -> None:
        self.view.close(residual)
        self.view = View(self._gains, self._sensing, wave, orders)
        self.view.open(residual)
