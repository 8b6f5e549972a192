"""Telling channel from noise, by delay and along the combiner's singular directions.

A direction with the power gain g holds, at one delay, the power g v + noise, where v is the
channel's variance there. Noise is the same at every delay and in every direction. A channel is not.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from ..model.sensing import Sensing
from ..model.whitening import Whitener

SIGNIFICANT = 3.5  # standard deviations
# The same, by which the directions must show less noise than the emptiest delays.
_INTERCEPT_SIGMAS = 3.0
_LEAKAGE_RATIO = 2.0  # times the floor; the sidelobes of so much power may be the floor
_EMPTY_SIGMAS = 3.0  # standard deviations above the floor, up to which a delay counts as empty
_WIDTHS = (1, 3, 9, 27)  # in taps, of the stretches over which a weak channel is sought
_QUANTILE = 0.1  # the share of the delays that is taken to be empty
_FEWEST_TAPS = 8  # among fewer there may be no empty one


class Noise(NamedTuple):
    variance: float
    deviation: float  # of that estimate

    @property
    def is_known(self) -> bool:
        return self.variance > 2 * self.deviation or not self.deviation


class Taps:
    """The comb of subcarriers from the first pilot to the last, and its delays. Read-only."""

    def __init__(self, whitener: Whitener) -> None:
        self.comb = whitener.comb
        self.has_pilot = whitener.has_pilot[self.comb]
        self.count, self.filled = len(self.has_pilot), float(self.has_pilot.mean())
        taper = np.hanning(self.count + 2)[1:-1] * self.has_pilot
        self._taper = (taper / np.sqrt(np.mean(taper**2))).astype(np.float32)[:, None]

    def powers(self, components: np.ndarray, tapered: bool = False) -> np.ndarray:
        """(taps, any) of values on the comb. A taper keeps strong paths out of empty delays."""
        values = to_delay(components * (self._taper if tapered else self.filled**-0.5))
        return values.real**2 + values.imag**2


def to_delay(values: np.ndarray, count: int | None = None) -> np.ndarray:
    return scipy.fft.ifft(values, count, axis=0, norm="ortho")


def to_band(values: np.ndarray) -> np.ndarray:
    return scipy.fft.fft(values, axis=0, norm="ortho")


def by_direction(
    taps: Taps, sensing: Sensing, values: np.ndarray, components: np.ndarray, tapered: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Powers (taps, directions), the directions' gains, and how many rows each stands for.

    Rows beyond the combiner's rank see no channel. They count as one more direction, of gain zero.
    """
    powers, gains = taps.powers(components, tapered), sensing.svd.values**2
    counts, spare = np.ones(len(gains)), sensing.num_rows - len(gains)
    if not spare:
        return powers, gains, counts
    rest = (taps.powers(values, tapered).sum(axis=1) - powers.sum(axis=1)).clip(0)
    return np.column_stack([powers, rest / spare]), np.append(gains, 0), np.append(counts, spare)


def find_noise(
    taps: Taps, sensing: Sensing, values: np.ndarray, components: np.ndarray, is_sparse: bool
) -> Noise:
    """The noise in whitened `values` on the comb, which have these singular `components`.

    Empty delays give it best, unless the directions show that none is empty. Under orthogonal rows
    they show nothing. The floor is then noise if the channel is known or seen to be sparse.
    """
    for tapered in (False, True):
        powers, gains, counts = by_direction(taps, sensing, values, components, tapered)
        profile = powers @ counts / sensing.num_rows
        level, count = map(float, noise_floor(profile, sensing.num_rows))
        empty = Noise(level, level / math.sqrt(count * sensing.num_rows))
        if profile.mean() <= _LEAKAGE_RATIO * empty.variance:
            break
    if not profile.any():
        return Noise(0.0, 0.0)
    crossing = _at_no_gain(powers, gains, counts, empty.variance)
    if tapered:  # the taper halves the samples
        empty, crossing = (Noise(each[0], each[1] * 2**0.5) for each in (empty, crossing))
    if empty.variance - crossing.variance > _INTERCEPT_SIGMAS * crossing.deviation:
        return crossing
    is_sparse = is_sparse or profile.mean() > empty.variance + 2 * SIGNIFICANT * empty.deviation
    return empty if is_sparse or crossing.is_known else Noise(empty.variance, math.inf)


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """numpy's along the first axis, at a tenth of its overhead."""
    ordered, place = np.sort(values, axis=0), share * (len(values) - 1)
    low, high = ordered[math.floor(place)], ordered[math.ceil(place)]
    return low + (high - low) * (place % 1)


def noise_floor(profiles: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the empty delays in power delay profiles (taps, ...), and how many those are.

    Each power is a mean over so many `samples`. A low quantile gives the first level, and delays
    well above the level are then left out of the mean.
    """
    expected = scipy.special.gammaincinv(samples, _QUANTILE) / samples
    level, is_empty = quantile(profiles, _QUANTILE) / expected, profiles >= 0
    for _ in range(3 * (len(profiles) >= _FEWEST_TAPS)):
        is_empty = profiles <= level * (1 + _EMPTY_SIGMAS / math.sqrt(samples))
        level = (profiles * is_empty).sum(axis=0) / is_empty.sum(axis=0)
    return (profiles * is_empty).sum(axis=0) / is_empty.sum(axis=0), is_empty.sum(axis=0)


def _at_no_gain(powers: np.ndarray, gains: np.ndarray, counts: np.ndarray, floor: float) -> Noise:
    """Where each delay's line of power against gain meets gain zero, by a reweighted fit."""
    if np.ptp(gains) < 1e-3 * gains.max():
        return Noise(floor, math.inf)
    level = (powers @ counts / counts.sum())[:, None]
    level = scipy.ndimage.uniform_filter1d(level, 3, axis=0, mode="wrap").clip(floor * 1e-3 + 1e-30)
    noise, mean = floor, gains @ counts / counts.sum()
    for _ in range(3):
        least = max(noise, 1e-3 * floor, 1e-30)
        weights = counts / ((level - least).clip(0) * gains / mean + least) ** 2
        across = weights * (1 - gains * (weights @ gains / (weights @ gains**2))[:, None])
        noise, deviation = (across * powers).sum() / across.sum(), across.sum() ** -0.5
    return Noise(max(float(noise), 0.0), deviation)


def channel_by_delay(
    powers: np.ndarray, gains: np.ndarray, noise: np.ndarray, deviation: float
) -> np.ndarray:
    """(taps,): the channel's variance where it stands out, alone or with its neighbours; else 0.

    `noise` is the variance at each tap, known to within `deviation`.
    """
    rough = np.maximum(powers.mean(axis=1) - noise, 0) / gains.mean()
    weights = gains / (rough[:, None] * gains + noise[:, None]) ** 2
    unbiased = (weights * (powers - noise[:, None])).sum(axis=1) / (weights @ gains)
    chance, found = noise / np.linalg.norm(gains), np.zeros(len(powers))
    bias = deviation * gains.sum() / (gains @ gains)
    for width in (*(each for each in _WIDTHS if each < len(powers)), len(powers)):
        left = scipy.ndimage.uniform_filter1d(np.where(found > 0, 0, unbiased), width, mode="wrap")
        bar = SIGNIFICANT * np.maximum(chance / math.sqrt(width), bias / 2)
        found = np.where((found == 0) & (left > bar), left, found)
    return found
