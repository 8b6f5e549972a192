"""Fragments: the paths that may together be imitating one path with a gain or an envelope."""

import numpy as np

from ....model.array import Array
from .pathset import PathSet
from .score_tests import GAIN_REACH_TAPS, SATELLITE_SHARE

COHERENT = 0.05  # two rays that are two beams apart just have this coherence
_LINKS = 3  # coherent pairs in a chain, from the path that a set starts with
_ONE_BEAM_RAD = 0.6  # rms phase between two directions that a gain can join


def _fragments_of(paths: PathSet, row: int) -> np.ndarray:
    """A path, those that are coherent with it, and much weaker ones within a tap of it.

    They are in order of energy, but one with an envelope leads, and there is at most one such.
    """
    state, live = paths.state, paths.strongest(paths.count)
    live = live[~state.has_taper[live] | (live == row)]
    is_coherent, members = state.coherence[np.ix_(live, live)] > COHERENT, live == row
    for _ in range(_LINKS):
        members = members | is_coherent[members].any(axis=0)
    delays = state.delays[live]
    if state.has_taper[row]:  # as they are in its visibility region
        powers = np.abs(state.tapers[row]) ** 2
        delays = delays + paths.steering(live).taps @ powers / powers.sum()
    is_near = paths.taps_apart(delays - delays[live == row]) < 1
    members |= is_near & (state.energies[live] < SATELLITE_SHARE * state.energies[row])
    return live[members][np.argsort(~state.has_taper[live[members]], kind="stable")]


def fragment_sets(paths: PathSet, rows: np.ndarray) -> list[np.ndarray]:
    """Those of some paths, strongest first. A path that is in one already starts none."""
    sets: list[np.ndarray] = []
    if len(rows):
        paths.fill_gram()
    for row in rows[np.argsort(-paths.state.energies[rows], kind="stable")]:
        if not any(row in each for each in sets):
            sets.append(_fragments_of(paths, row))
    return sets


def is_within_a_gain(array: Array, paths: PathSet, fragments: np.ndarray) -> bool:
    """Whether these are several paths that differ only by what a smooth gain can give."""
    positions = paths.state.positions[fragments]
    return bool(
        len(fragments) > 1
        and not paths.state.has_taper[fragments[0]]
        and array.radians_apart(positions, positions[0]).max() < _ONE_BEAM_RAD
        and paths.delays_apart(fragments, fragments[0]).max() < GAIN_REACH_TAPS
    )
