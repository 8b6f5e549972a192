"""Per-slot phase, on a frame whose fit is `observed - residual`."""

import numpy as np

from .jit import kernel
from .lanes import conj, load, splat, store, total


@kernel
def slot_overlaps(chains: int, observed: np.ndarray, residual: np.ndarray, out: np.ndarray) -> None:
    """fit^H observed, for each slot."""
    for slot in range(len(out)):
        overlap = splat(0j)
        for b in range(observed.shape[0]):
            for row in range(slot * chains, (slot + 1) * chains):
                value = load(observed, (b, row))
                overlap += conj(value - load(residual, (b, row))) * value
        out[slot] = total(overlap)


@kernel
def turn_slots(turns: np.ndarray, chains: int, observed: np.ndarray, residual: np.ndarray) -> None:
    """Multiply each slot's observations by its turn, leaving the fit as it is."""
    for b in range(observed.shape[0]):
        for row in range(len(turns) * chains):
            value = load(observed, (b, row))
            turned = value * turns[row // chains]
            store(residual, (b, row), load(residual, (b, row)) + (turned - value))
            store(observed, (b, row), turned)
