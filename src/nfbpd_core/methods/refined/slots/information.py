"""What a frame says of its slots' phases and delays, when the paths are unknown too."""

from typing import NamedTuple

import numpy as np

from ..paths.pathset import PathSet

_STRONGEST = 12  # paths whose parameters may take up a slot's error
_ROUNDING = 1e-6  # of float32 sums


class Information(NamedTuple):
    """For the slots' phases, and then their delays in taps. Times 2 / noise, Fisher information.

    Attributes:
        own: if the paths were known.
        absorbed: the part of that which the paths' parameters can take up.
        gradient: of half the energy that is explained, once the paths have followed.
    """

    own: np.ndarray
    absorbed: np.ndarray
    gradient: np.ndarray

    @property
    def joint(self) -> np.ndarray:
        """The Schur complement."""
        return self.own - self.absorbed


def with_known_paths(matches: np.ndarray, powers: np.ndarray, shapes: np.ndarray) -> Information:
    """From each slot's match to the paths and their power, (P, L), and the phase that each
    unknown gives over the band, (1 or 2, L). It will do where every slot hears every path.
    """
    own = _diagonal_blocks((shapes[:, None] * shapes) @ powers.T)
    return Information(own, 0 * own, (shapes @ matches.imag.T).ravel())


def with_unknown_paths(paths: PathSet, with_delays: bool) -> Information:
    state, rows, groups = paths.state, paths.strongest(_STRONGEST), paths.state.amplitudes.shape[1]
    (grams, matches), columns = _by_slot(paths, rows), state.columns.shape[1]
    # Each unknown's derivative, as a combination of the paths' columns.
    of_slot = np.zeros((1 + with_delays, len(rows), columns), complex)
    of_slot[0, :, :groups], of_slot[1:, :, groups] = 1j * state.amplitudes[rows], 1
    of_slot = of_slot.reshape(len(of_slot), -1).T
    unit = np.eye(len(of_slot))
    of_paths = np.hstack([unit, 1j * unit[:, np.arange(len(unit)) % columns < groups]])

    moved = grams @ of_slot
    blocks = (of_slot.conj().T @ moved).real.transpose(1, 2, 0)
    cross = (of_paths.conj().T @ moved).real.transpose(1, 2, 0).reshape(len(of_paths.T), -1)
    gram = (of_paths.conj().T @ grams.sum(axis=0) @ of_paths).real
    following = np.linalg.solve(gram + np.diag(_ROUNDING * gram.diagonal() + 1e-300), cross)
    gradient = (matches @ of_slot.conj()).real.T.ravel()
    return Information(
        _diagonal_blocks(blocks),
        cross.T @ following,
        gradient - (matches.sum(axis=0) @ of_paths.conj()).real @ following,
    )


def _diagonal_blocks(diagonals: np.ndarray) -> np.ndarray:
    """A square matrix of diagonal blocks, from (blocks, blocks, P)."""
    size = diagonals[0].size
    return np.einsum("abp,pq->apbq", diagonals, np.eye(diagonals.shape[2])).reshape(size, size)


def _by_slot(paths: PathSet, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within each slot, for these paths' U columns over the band: (P, U, U) their inner products,
    and (P, U) their matches to the residual.
    """
    expand, columns = paths.nodes.expand, paths.state.columns[rows]
    (count, terms, nodes, _), (slots, chains) = columns.shape, paths.sensing.live.shape
    band = (paths.state.gains[rows, : len(expand)].T[..., None] * expand[:, None]).reshape(
        len(expand), -1
    )
    adjoint = band.conj().T
    overlaps = (adjoint @ band).reshape(-1, count, nodes).transpose(1, 0, 2)
    # Each column and then the residual, matched to each path's gain at its nodes.
    matched = (overlaps[:, None] @ columns).reshape(count * terms, count * nodes, -1)
    matched = np.concatenate([matched, (adjoint @ paths.residual.values)[None]])
    matched = matched.reshape(-1, count, nodes, slots, chains).transpose(3, 1, 2, 4, 0)
    left = columns.conj().reshape(count, terms, nodes, slots, chains).transpose(3, 0, 1, 2, 4)
    size = nodes * chains
    products = left.reshape(slots, count, terms, size) @ matched.reshape(slots, count, size, -1)
    products = products.reshape(slots, count * terms, -1).astype(complex)
    return products[..., :-1], products[..., -1]
