"""Trials: fragments are fitted as one path, and stay so if that lowers the penalised likelihood J.

J is the residual's energy in noise variances, plus each path's `penalty`.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ....config import SystemConfig
from ....kernels.linalg.products import energy
from ..search.visibility import refocus_on_region
from .envelope import Envelope
from .pathset import PathSet
from .terms import Terms

SEARCH_SHARE = 0.6  # of the detection threshold: the log of the number of cells that are searched
_CELL_SNR = 10.0  # a path of so many noise variances is located no better than its cell
_BASIN_RAD = 1.0  # rms; a start so near an optimum that was reached would end there too

# Refits the first fragment, once the others are gone. It returns False to rule itself out.
Hypothesis = Callable[[], bool]


def dof_penalties(paths: PathSet, rows: np.ndarray, noise: float) -> np.ndarray:
    """For one degree of freedom of each of these paths."""
    return np.log1p(paths.state.energies[rows] / noise / _CELL_SNR)


def penalty(paths: PathSet, rows: np.ndarray, threshold: float, noise: float) -> float:
    """Of these paths: the search for each, and the log of each parameter's precision.

    An envelope's parameters have priors, so its penalty is its own Occam factor.
    """
    state, has_taper = paths.state, paths.state.has_taper[rows]
    per_dof = dof_penalties(paths, rows, noise)
    dof = state.dof[rows] - has_taper * (paths.envelope_dof(rows) + 1)
    envelopes = sum(paths.envelopes[row].posterior.cost for row in rows[has_taper])
    return float(SEARCH_SHARE * threshold * len(rows) + dof @ per_dof + envelopes)


def keep_best(
    paths: PathSet, fragments: np.ndarray, hypotheses: Iterable[Hypothesis], threshold: float
) -> bool:
    """Fit each hypothesis, and keep the one with the lowest J; say whether the paths changed."""
    noise, others = paths.noise, paths.as_candidates(fragments[1:], threshold)
    best = start = paths.save(fragments)
    least = penalty(paths, fragments, threshold, noise)
    for fit in hypotheses:
        paths.drop(fragments[1:])
        if fit():
            # A real path that only happens to be near comes back, in a row that was just freed.
            returned = paths.add_paths(others, len(fragments) - 1, new=False)
            rows = fragments[np.isin(fragments, paths.live)]
            if returned:
                paths.refine(rows=rows)
            misfit = (paths.residual.energy - energy(start.residual)) / min(noise, paths.noise)
            if (total := misfit + penalty(paths, rows, threshold, noise)) < least:
                best, least = paths.save(fragments), total
        paths.restore(start)
    paths.restore(best)
    return best is not start


def with_gain(paths: PathSet, terms: Terms, fragments: np.ndarray) -> Iterator[Hypothesis]:
    """One path with a gain, or a ray if the data ask for none."""

    def fit() -> bool:
        terms.make_ray(fragments[0])
        for _ in range(2):
            paths.refine(rows=fragments[:1])
            terms.fit_gain(fragments[0])
        return True

    yield fit


def with_envelope(
    config: SystemConfig, paths: PathSet, terms: Terms, fragments: np.ndarray, anew: bool
) -> Iterator[Hypothesis]:
    """One path with an envelope, which goes on from the one that it has unless it starts `anew`.

    The fit finds the nearest optimum. So it also starts without edges, if an edge came first and
    many windows had to make up for it, and from a position that suits its visibility region.
    """
    first = fragments[0]
    reached: list[Envelope] = []

    def fit(anew: bool, edges: bool = True, **record: Any) -> bool:
        if not paths.budget.envelope_steps:
            return False
        if record:
            terms.make_ray(first, **record)
        terms.fit_envelope(first, anew, edges)
        reached.append(paths.envelopes[first].posterior)
        return reached[-1].is_identifiable

    yield partial(fit, anew)
    if not reached or paths.budget.envelope_steps < reached[0].steps:
        return  # another start could not be fitted as far as this one
    if reached[0].edge_is_doubtful:
        yield partial(fit, True, edges=False)
    found = refocus_on_region(config, paths, fragments, reached[0].visibility)
    if found and all(each.radians_from(found[0]) > _BASIN_RAD for each in reached):
        yield partial(fit, True, positions=found[0], delays=found[1])
