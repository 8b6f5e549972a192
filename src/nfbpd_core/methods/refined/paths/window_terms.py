"""The windows of one envelope, and which of them come and go."""

import math
from typing import NamedTuple

import numpy as np

from .envelope_view import View, real_times
from .windows import Windows

FLAT, EDGE = -1, -2  # in place of a Gaussian's number

_FADED = 0.05  # degrees of freedom; a window that uses less leaves
MOST_WINDOWS = 128  # a step costs their cube
_MAIN_ORDERS = 6  # that new windows are judged by
# A window must gain this log likelihood against what is unexplained round its path. Against the
# noise alone it must also pay for the search: the log of the number of choices.
_WORTH = 3.0
_EDGE_WORTH = 6.0  # there are more edges to choose from, by some e^3 to e^6
_DEEP = 0.05  # of the path's energy; where one window explains more, all the wide ones join
_PER_SCALE = 0.1  # they start with this much less variance each time that the width halves


class WindowTerms(NamedTuple):
    """Each field has a row for each window."""

    kinds: np.ndarray
    vectors: np.ndarray  # (windows, N)
    sensed: np.ndarray  # from `View.sense`
    variances: np.ndarray
    weights: np.ndarray  # c, as (windows, orders)

    @classmethod
    def new(
        cls, view: View, kinds: np.ndarray, vectors: np.ndarray, variances: np.ndarray
    ) -> "WindowTerms":
        weights = np.zeros((len(kinds), view.orders), np.complex64)
        return cls(kinds, vectors, view.sense(vectors), variances.astype(float), weights)

    def joined(self, other: "WindowTerms") -> "WindowTerms":
        return WindowTerms(*map(np.concatenate, zip(self, other, strict=True)))

    def envelope(self, weights: np.ndarray | None = None) -> np.ndarray:
        """(orders, N), of these weights or its own."""
        return real_times(self.vectors.T, self.weights if weights is None else weights).T

    def main_gain(self) -> np.ndarray:
        """(orders,): the unit vector that takes from an envelope its rank-one taper."""
        return np.linalg.svd(self.weights, full_matrices=False)[2][0].conj()


class Learnt(NamedTuple):
    """What a step of learning has left."""

    shares: np.ndarray  # (windows, orders): each weight's effective degrees of freedom
    by_order: np.ndarray  # variances; 0 for an order that is off
    levels: np.ndarray  # (orders,): what is unexplained, as a noise variance
    level: float  # their mean, weighted by degrees of freedom


def without_faded(view: View, terms: WindowTerms, learnt: Learnt) -> WindowTerms:
    keep = (learnt.shares.sum(axis=1) > _FADED) | (terms.kinds == FLAT)
    if not keep.all():
        view.subtract(terms.envelope(-terms.weights * ~keep[:, None]))
    return WindowTerms(*(field[keep] for field in terms))


def move_edges(view: View, windows: Windows, terms: WindowTerms, level: float) -> bool:
    """Put each edge where it explains most, given the rest; say whether any moved."""
    moved, main = False, terms.main_gain()
    for index in np.flatnonzero(terms.kinds == EDGE):
        shape, weights = terms.vectors[index], terms.weights[index]
        _, side = windows.best_edge(
            main @ view.along + weights @ main * shape * view.norms, view.norms
        )
        side = side if np.mean(side == (shape > 0)) > 0.5 else ~side
        change = np.outer(weights, side * shape.max() - shape)
        if change.any() and view.subtract(change, if_it_gains=level):
            shape[:] = side * shape.max()
            terms.sensed[index], moved = view.sense(shape[None])[0], True
    return moved


class WindowSelector:
    """Finds the windows that one envelope lacks."""

    def __init__(self, windows: Windows, norms: np.ndarray, num_rows: int, has_wide: bool) -> None:
        self._windows, self._norms, self._num_rows = windows, windows.norms(norms), num_rows
        self.has_wide = has_wide  # all the wide windows have been offered

    def select(
        self, view: View, terms: WindowTerms, learnt: Learnt, noise: float, edges: bool
    ) -> WindowTerms | None:
        windows, used = self._windows, learnt.shares.sum(axis=0)
        orders = np.argsort(-used, kind="stable")[: min((used > 0).sum(), _MAIN_ORDERS)]
        shares = used[orders] / used[orders].sum()
        explained = np.abs(windows.match(view.along[orders], view.norms)) ** 2 / self._norms
        # Only the rows that the envelope has not used up can show a new window.
        explained /= max(1 - used.max() / self._num_rows, 0.1)
        local = shares / np.maximum(learnt.levels[orders], noise) @ explained
        llr, sure = (_gain(v) / (shares @ shares) for v in (local, shares @ explained / noise))
        search = math.log(len(sure)) + 1
        llr[sure < search] = llr[terms.kinds[terms.kinds >= 0]] = 0

        level, unit = max(learnt.level, noise), learnt.by_order.max() * view.norms.mean()
        main, envelope = terms.main_gain(), terms.envelope()
        step, side = windows.best_edge(main @ view.along, view.norms)
        if edges and step > max(
            (search + _EDGE_WORTH) * noise, _EDGE_WORTH * level, explained.sum(axis=0).max()
        ):
            whole = main @ (envelope * view.norms + view.along)
            sides = side, ~side  # the window is the side that is lit
            side = max(sides, key=lambda each: abs(whole[each].sum()) / view.norms[each].sum())
            shape = (side / np.sqrt(side.sum())).astype(np.float32)
            return WindowTerms.new(view, np.array([EDGE]), shape[None], np.array([2 * step / unit]))

        own = float((np.abs(envelope) ** 2 @ view.norms).sum())
        if not self.has_wide and sure.max() > max(_DEEP * own / noise, search):
            self.has_wide, new = True, np.setdiff1d(np.arange(windows.num_wide), terms.kinds)
            variances = _PER_SCALE ** windows.scales[new]
            variances *= (own + learnt.levels[0] * self._num_rows) / unit / variances.sum()
        else:
            room = min(len(terms.kinds) + 4, MOST_WINDOWS - len(terms.kinds))
            new = np.argsort(-llr, kind="stable")[: max(min(room, (llr > _WORTH).sum()), 0)]
            variances = (local[new] - 1) * level / self._norms[new] / learnt.by_order.max() / 2
        return (
            WindowTerms.new(view, new, windows.gaussians[new].toarray(), variances)
            if len(new)
            else None
        )


def _gain(ratios: np.ndarray) -> np.ndarray:
    """The log likelihood that a term gains by the best variance, if it shows this much power."""
    ratios = np.maximum(ratios, 1)
    return ratios - 1 - np.log(ratios)
