"""The LMMSE baseline, with a covariance that is learnt from training channels.

The covariance of H is taken to be the Kronecker product of one over the subcarriers and one over
the antennas. The filter is exact for that, and is told the SNR.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..metrics import total_power
from ..model.whitening import Whitener

_LOADINGS = 10 ** np.linspace(-6, 0, 25)


class Covariance(NamedTuple):
    """Both have a mean of 1 on the diagonal. Subcarriers are in a slot's order."""

    subcarriers: np.ndarray  # (M, M)
    antennas: np.ndarray  # (N, N)


def learn(channels: Iterable[np.ndarray]) -> Covariance | None:
    """From channels (M, N), each of which counts alike; None if none has any power.

    Frames in a row are alike, so it is the earlier and the later half that validate each other.
    """
    units = [each / np.float32(np.sqrt(total_power(each))) for each in channels if each.any()]
    if not units:
        return None
    halves = units[: -(-len(units) // 2)], units[len(units) // 2 :]
    return Covariance(
        _loaded(*(_sample_covariance(each @ each.conj().T for each in half) for half in halves)),
        _loaded(*(_sample_covariance(each.T @ each.conj() for each in half) for half in halves)),
    )


def _sample_covariance(products: Iterable[np.ndarray]) -> np.ndarray:
    """Scaled to a mean of 1 on the diagonal."""
    total = functools.reduce(np.add, (each.astype(complex) for each in products))
    return total * (len(total) / total.trace().real)


def _loaded(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Their mean, with the diagonal loading under which the first best predicts the second."""
    powers, vectors = scipy.linalg.eigh(first)
    held_out = (vectors.conj() * (second @ vectors)).sum(axis=0).real
    expected = np.outer(1 - _LOADINGS, powers.clip(0)) + _LOADINGS[:, None]
    loading = _LOADINGS[(np.log(expected) + held_out / expected).sum(axis=1).argmin()]
    return (1 - loading) * (first + second) / 2 + loading * np.eye(len(first))


class Lmmse:
    """For one combiner. `snr` is a ratio. The training channels had no timing offset."""

    def __init__(
        self, whitener: Whitener, covariance: Covariance, snr: float, timing_offset_s: float
    ) -> None:
        rotations = np.exp(-2j * np.pi * whitener.config.frequencies_hz * timing_offset_s)
        subcarriers = covariance.subcarriers * np.outer(rotations, rotations.conj())
        self._whitener, self._buffer = whitener, whitener.new_buffer()
        pilots, rows = whitener.rows[whitener.has_pilot], whitener.matrix.astype(complex)
        by_band, band = scipy.linalg.eigh(subcarriers[np.ix_(pilots, pilots)])
        by_row, space = scipy.linalg.eigh(rows @ covariance.antennas @ rows.conj().T)
        noise = max(1 / snr, 1e-9) / whitener.noise_unit
        self._gains = 1 / (np.outer(by_band, by_row).clip(0) + noise)
        self._analysis = band.conj().T, space.conj()
        self._synthesis = (
            subcarriers[:, pilots] @ band,
            (covariance.antennas @ rows.conj().T @ space).T,
        )

    def estimate(self, observations: np.ndarray) -> np.ndarray:
        frame = self._whitener.apply(observations, None, self._buffer)
        values = frame.values[self._whitener.has_pilot].astype(complex) * frame.scale
        (over_band, over_rows), (to_band, to_antennas) = self._analysis, self._synthesis
        return to_band @ (self._gains * (over_band @ values @ over_rows)) @ to_antennas
