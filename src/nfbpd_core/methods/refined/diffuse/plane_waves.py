"""Beams in all directions, exact at every subcarrier, as a transform that can be undone.

Antennas are put on a lattice, one for each group or module. Along each of its axes a chirp-z
transform gives the same directions at every frequency, so that beam split does not smear them.
"""

import math

import numpy as np
import scipy.fft
import scipy.sparse

from ....config import SystemConfig
from ....model.array import array_of
from ....model.geometry import cycles_per_metre
from ..search.beams import lattice_of
from ..search.refocus import modules_of

_SNAP = 0.25  # wavelengths: the lattice for antennas that lie on none
_SPARSEST = 12  # lattice points to an antenna; beyond it a beam is mostly sidelobes
_LINE_OVERSAMPLING, _PLANE_OVERSAMPLING, _LEAST_DIRECTIONS = 2.0, 1.5, 24  # of the dictionary
_MOST_VALUES = 2**22  # in it: 32 MiB


class _Axis:
    """Along the last axis of (subcarriers, ..., points). It never adds energy.

    Args:
        cycles: from one point to the next, at endfire, for each subcarrier.
    """

    def __init__(self, points: int, cycles: np.ndarray, oversampling: float) -> None:
        step = 1 / (points * cycles.max() * oversampling)  # in the direction cosine
        half = int(min(1 / step + 2, 0.5 / (cycles.min() * step) + 0.5))
        rates, n, k = step * cycles[:, None], np.arange(points), np.arange(-half, half + 1)
        n = n - n.mean()
        # A direction past the lattice's Nyquist rate is already there, as its alias.
        shares = np.clip((0.5 - np.abs(rates * k)) / rates + 0.5, 0, 1) * rates
        lags = np.arange(scipy.fft.next_fast_len(points + len(k) - 1))
        lags = np.where(lags < len(k), lags, lags - len(lags)) + k[0] - n[0]
        tables = (
            np.exp(-1j * np.pi * rates * n**2),
            scipy.fft.fft(np.exp(1j * np.pi * rates * lags**2)),
            np.exp(-1j * np.pi * rates * k**2) * np.sqrt(shares),
        )
        self._forward = [each.astype(np.complex64)[:, None, None] for each in tables]
        self._backward = [each.conj() for each in self._forward[::-1]]
        self.norms = (shares.mean(axis=0) * points).astype(np.float32)

    def apply(self, values: np.ndarray, backward: bool) -> np.ndarray:
        before, chirp, after = self._backward if backward else self._forward
        spectrum = scipy.fft.fft(values * before, chirp.shape[-1], overwrite_x=True)
        spectrum *= chirp
        return scipy.fft.ifft(spectrum, overwrite_x=True)[..., : after.shape[-1]] * after


class PlaneWaves:
    """Read-only. Beams are (subcarriers, parts, directions upward, directions along).

    Attributes:
        norms: of one part's beams; noise of unit variance at the antennas gives them this power.
    """

    def __init__(
        self,
        cells: np.ndarray,
        cycles: list[np.ndarray],
        oversampling: float,
        least: int,
    ) -> None:
        self._shape = tuple(cells.max(axis=1) + 1)
        self._axes = [
            _Axis(points, each, max(oversampling, least / points)) if points > 1 else None
            for points, each in zip(self._shape[1:], cycles, strict=True)
        ]
        flat, size = np.ravel_multi_index(tuple(cells), self._shape), math.prod(self._shape)
        crowds = np.bincount(flat)
        entries = crowds[flat].astype(np.float32) ** -0.5, (np.arange(len(flat)), flat)
        in_order = np.array_equal(flat, np.arange(size))
        self._placing = None if in_order else scipy.sparse.csr_array(entries, (len(flat), size))
        up, along = (np.ones(1, np.float32) if each is None else each.norms for each in self._axes)
        self.norms = np.outer(up, along) * np.float32(np.count_nonzero(crowds) / size)

    def beams(self, channel: np.ndarray) -> np.ndarray:
        values = channel if self._placing is None else channel @ self._placing
        return self._apply(values.reshape(len(channel), *self._shape), backward=False)

    def channel(self, beams: np.ndarray) -> np.ndarray:
        values = self._apply(beams, backward=True).reshape(len(beams), -1)
        return values if self._placing is None else values @ self._placing.T

    def _apply(self, values: np.ndarray, backward: bool) -> np.ndarray:
        up, along = self._axes
        if up:
            values = up.apply(values.swapaxes(2, 3), backward).swapaxes(2, 3)
        return along.apply(values, backward) if along else values


def plane_waves(
    config: SystemConfig, fractions: np.ndarray, oversampling: float, least: int = 0
) -> PlaneWaves | None:
    """For these `band_fractions`. An array with depth, or a very sparse one, has none.

    An axis of few antennas is oversampled more, for about the `least` number of directions.
    """
    array = array_of(config)
    modules = modules_of(array)
    parts = array.groups if modules is None else modules
    members = parts == np.arange(parts.max() + 1)[:, None]
    cells, cycles = np.array([parts] * 3), []
    for axis, coordinates in zip((1, 2), array.coordinates[1::-1].round(9), strict=True):
        lattice = lattice_of([np.unique(coordinates[own]) for own in members], array.wavelength_m)
        spacing = lattice[0] if lattice else _SNAP * array.wavelength_m
        for own in members:
            cells[axis, own] = np.rint((coordinates[own] - coordinates[own].min()) / spacing)
        cycles.append(spacing * cycles_per_metre(config, fractions))
    if not array.shallow or np.prod(cells.max(axis=1) + 1) > _SPARSEST * len(parts):
        return None
    return PlaneWaves(cells, cycles, oversampling, least)


def beam_dictionary(config: SystemConfig) -> np.ndarray | None:
    """(beams, N): plane waves at the carrier, as a tight frame; or else the antennas themselves.

    It is None if it would be very large.
    """
    oversampling = _LINE_OVERSAMPLING if array_of(config).rank == 1 else _PLANE_OVERSAMPLING
    waves = plane_waves(config, np.zeros(1), oversampling, _LEAST_DIRECTIONS)
    count = config.num_antennas
    if (
        count * (waves.beams(np.ones((1, count), np.complex64)).size if waves else count)
        > _MOST_VALUES
    ):
        return None
    antennas = np.eye(count, dtype=np.complex64)
    beams = waves.beams(antennas).reshape(count, -1).conj().T if waves else antennas
    return np.ascontiguousarray(beams[np.linalg.norm(beams, axis=1) > 1e-3])
