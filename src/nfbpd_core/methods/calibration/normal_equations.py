"""One frame's least squares for the hardware, with its rays' own parameters eliminated.

The unknowns are real: the real and the imaginary part of each antenna's step, and then each RF
chain's relative step in gain, in phase and in taps of delay.
"""

import math
from typing import NamedTuple

import numpy as np

from ...config import follows_slots
from ...model.geometry import band_fractions, cycles_per_metre
from ...model.whitening import Whitener
from ..refined.paths.pathset import PathSet

_SUBCARRIERS = 64  # of a frame; another frame takes others
_GOLDEN = (math.sqrt(5) - 1) / 2
# A source is seldom nearer than this. It keeps a small array's curvature from going either way.
_NEAREST_M = 2.0


class Equations(NamedTuple):
    """Weighted by the noise, so that `information` is the inverse of a covariance."""

    information: np.ndarray
    gradient: np.ndarray


def sampled_share(whitener: Whitener) -> float:
    return min(_SUBCARRIERS / whitener.num_pilots, 1.0)


def normal_equations(
    whitener: Whitener, paths: PathSet, gains: np.ndarray, number: int, level: float, repeats: int
) -> Equations:
    """Of rays fitted behind antennas of these `gains`, in a frame with a noise of this `level`.

    So many frames, `repeats`, have their strongest ray where this one has.
    """
    pilots, (slots, chains) = np.flatnonzero(whitener.has_pilot), paths.sensing.live.shape
    places = (np.arange(_SUBCARRIERS) + number * _GOLDEN % 1) * len(pilots) / _SUBCARRIERS
    picked = pilots[np.unique(places.astype(int))]
    rates = (-2 * np.pi * band_fractions(whitener.config)[picked, None]).astype(np.float32)
    matrix = paths.residual.whitener.sensing.of_slots(paths.sensing.present).matrix.astype(
        np.complex64
    )
    channel, tangents = _tangents(whitener, paths, picked)
    tangents = tangents @ (matrix * gains.astype(np.complex64)).T
    model, left = paths.residual.model[picked], paths.residual.values[picked]
    by_chain = np.array([model, 1j * model, 1j * rates * model], np.complex64)
    if follows_slots(whitener.config):
        kinds = by_chain[1 : 2 + whitener.config.correct_slot_timing, None]
        in_slot = np.eye(slots, dtype=np.float32).repeat(chains, axis=1)[:, None]
        tangents = np.vstack([tangents, (kinds * in_slot).reshape(-1, *model.shape)])

    def each_chain(products: np.ndarray) -> np.ndarray:
        return products.reshape(*products.shape[:-1], slots, chains).sum(axis=-2)

    # The products of the hardware's columns with these.
    others = np.vstack([tangents, left[None]])
    antennas = np.einsum("mn,tmn->tn", channel.conj(), others @ matrix.conj())
    of_chains = each_chain(np.einsum("kmr,tmr->tkr", by_chain.conj(), others).real)
    cross = np.hstack([antennas.real, antennas.imag, of_chains.reshape(len(others), -1)]).astype(
        float
    )

    pairs = (channel.conj().T @ channel).astype(complex) * (matrix.conj().T @ matrix)
    mixed = (
        each_chain(channel.conj().T @ by_chain * matrix.conj().T)
        .transpose(1, 0, 2)
        .reshape(len(gains), -1)
    )
    own = each_chain(np.einsum("kmr,lmr->klr", by_chain.conj(), by_chain).real)
    own = np.einsum("klc,cd->kcld", own, np.eye(chains)).reshape(3 * chains, -1)
    information = np.block(
        [
            [pairs.real, -pairs.imag, mixed.real],
            [pairs.imag, pairs.real, mixed.imag],
            [mixed.real.T, mixed.imag.T, own],
        ]
    )
    flat = others.reshape(len(others), -1).view(np.float32).astype(float)
    gram, matches = np.split(flat[:-1] @ flat.T, [len(tangents)], axis=1)
    prior = level / 2 * _NEAREST_M**2 / repeats
    gram[0, 0] += prior
    matches[0] -= prior * paths.state.positions[paths.strongest(1)[0], 3]
    following = np.linalg.solve(gram + np.diag(1e-6 * gram.diagonal() + 1e-300), cross[:-1])
    return Equations(
        (information - cross[:-1].T @ following) * 2 / level,
        (cross[-1] - matches[:, 0] @ following) * 2 / level,
    )


def _tangents(
    whitener: Whitener, paths: PathSet, picked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rays' channel (picked, N), and its derivatives; the first is by the strongest's range."""
    array, rows = whitener.array, paths.strongest(paths.count)
    fractions = band_fractions(whitener.config)[picked, None]
    weights, taps = (each[:, None, : len(array.groups)] for each in paths.steering(rows))
    radians = taps * (-2 * np.pi * fractions).astype(np.float32)
    waves = (np.cos(radians) + np.complex64(1j) * np.sin(radians)) * weights
    waves *= paths.state.gains[rows][:, picked, None]
    per_metre = 2 * np.pi * cycles_per_metre(whitener.config, fractions)
    columns = []
    for wave, position in zip(waves, paths.state.positions[rows], strict=True):
        lengths = (array.tangents(position) @ array.derivatives(position))[::-1, None]
        phases = [*-per_metre * lengths, fractions, *array.members]
        columns += [1j * wave * each.astype(np.float32) for each in phases] + list(
            wave * array.members[:, None]
        )
    return waves.sum(axis=0), np.array(columns, np.complex64)
