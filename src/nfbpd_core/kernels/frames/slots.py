"""Sums and factors for each slot of a whitened frame, (M, P x N_RF)."""

import numpy as np

from ..runtime.jit import kernel


@kernel
def match_slots(
    left: np.ndarray, right: np.ndarray, first: int, step: int, out: np.ndarray
) -> None:
    """Write left^H right over each slot's rows to `out`, (P, L).

    `left` has L subcarriers, which are every `step`-th of `right` from the `first` on.
    """
    chains = left.shape[1] // len(out)
    for m in range(len(left)):
        own, other = left[m], right[first + m * step]
        for slot in range(len(out)):
            match = np.complex64(0)
            for row in range(slot * chains, (slot + 1) * chains):
                match += own[row].conjugate() * other[row]
            out[slot, m] = match


@kernel
def match_model(
    observed: np.ndarray,
    residual: np.ndarray,
    first: int,
    step: int,
    matches: np.ndarray,
    powers: np.ndarray,
) -> None:
    """The same for the model, which is their difference: against the residual, and itself."""
    chains = observed.shape[1] // len(powers)
    for m in range(powers.shape[1]):
        whole, left = observed[first + m * step], residual[first + m * step]
        for slot in range(len(powers)):
            match, power = np.complex64(0), np.float32(0)
            for row in range(slot * chains, (slot + 1) * chains):
                model = whole[row] - left[row]
                match += model.conjugate() * left[row]
                power += model.real * model.real + model.imag * model.imag
            matches[slot, m], powers[slot, m] = match, power


@kernel
def multiply_slots(
    factors: np.ndarray,
    strides: np.ndarray,
    comb: tuple[int, int, int],
    observed: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Multiply `observed` by each slot's factor, and change `residual` by as much.

    From each subcarrier of the range `comb` to the next, `factors` are multiplied by `strides`.
    """
    chains = observed.shape[1] // len(factors)
    for m in range(comb[0], comb[1], comb[2]):
        values, left = observed[m], residual[m]
        for slot in range(len(factors)):
            factor = np.complex64(factors[slot] - 1)
            factors[slot] *= strides[slot]
            for row in range(slot * chains, (slot + 1) * chains):
                change = values[row] * factor
                values[row] += change
                left[row] += change
