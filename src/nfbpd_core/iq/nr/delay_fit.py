"""A comb's values over delay, where the users' cyclic shifts set them apart."""

import functools

import numpy as np
import scipy.fft
import scipy.ndimage

from ...metrics import total_power
from ...model.combiner import random_phases

_OVERSAMPLING = 2
_SIGMAS = 4.0  # of the noise in the profile, for a delay to be fitted
_DYNAMIC_RANGE = 1e-7  # of the profile
_SHORT, _ITERATIONS = 64, 16  # so few pilots blur the users' delays, and their profile is learnt
_MAIN_LOBE = 2  # steps of resolution, that a path takes up on either side
_FEW = 0.06  # of the delays; the noise is not missed at so few
_INITIAL_POWER = 0.01  # of the noise, for a delay that seems empty


class DelayFit:
    """The LMMSE estimate of values (any, L, N_RF), under the delay profile that they show.

    Each delay belongs to the user with the nearest of the `centres`, which are in shares of the
    delays that the comb tells apart. Those beyond its `reach` are left out.

    Attributes:
        fitted: (users, any, L, N_RF): each one's part, without most of the noise.
    """

    def __init__(self, values: np.ndarray, centres: np.ndarray, reach: float = 0.5) -> None:
        self._values, self._users, (count, length, chains) = values, len(centres), values.shape
        profile, self._size = _profile(values), _OVERSAMPLING * length
        least = max(_DYNAMIC_RANGE * profile.max(), 1e-30)
        noise, chance = (
            max(float(np.quantile(profile, 0.25)), least),
            _SIGMAS / np.sqrt(count * chains),
        )
        floor = noise * (length > _SHORT)
        apart = np.abs((np.arange(self._size)[:, None] / self._size - centres + 0.5) % 1 - 0.5)
        is_near = apart.min(axis=1) <= reach + _MAIN_LOBE / length
        self._delays = delays = np.flatnonzero(is_near & (profile > floor * (1 + chance)))
        self._owners = apart[delays].argmin(axis=1)
        # About the middle of the band, the delays' overlaps are real.
        self._centred = np.exp(-1j * np.pi * delays * (length - 1) / self._size)[:, None]
        self._gram, matches = (
            _overlaps(length)[np.abs(delays[:, None] - delays)],
            self._match(values),
        )
        self._weigh(np.maximum(profile[delays] - noise, _INITIAL_POWER * noise) / length, noise)
        for _ in range(_ITERATIONS * (length <= _SHORT)):  # sparse Bayesian learning
            gains = self._inverse @ matches
            left = total_power(values) - np.vdot(gains, 2 * matches - self._gram @ gains)
            powers = (
                np.einsum("dc,dc->d", gains, gains) / self._shares.clip(1e-12) / (count * chains)
            )
            noise = max(left / max(length - self._shares.sum(), 0.1) / (count * chains), least)
            self._weigh(powers + 1e-6 * least, noise)
        self.fitted = self._synthesise(matches)

    def without_others(self) -> np.ndarray:
        """(users, any, L, N_RF): the values, less the other users for each.

        Those take the noise at their delays with them, and an estimator would then misjudge its
        level. So what no user explains is scrambled, and put there.
        """
        length, left = self._values.shape[1], self._values - self.fitted.sum(axis=0)
        if self._shares.sum() < _FEW * length:
            return np.asarray(self.fitted + left)
        size = np.float32(np.sqrt(length / max(length - self._shares.sum(), 0.1)))
        filled = self._synthesise(self._match(left * (_scrambler(*left.shape[:2]) * size)))
        return np.asarray(self.fitted + (left + filled.sum(axis=0)) - filled)

    def _weigh(self, powers: np.ndarray, noise: float) -> None:
        self._inverse = np.linalg.inv(self._gram + np.diag(noise / powers))
        self._shares = 1 - noise / powers * self._inverse.diagonal()  # degrees of freedom

    def _match(self, values: np.ndarray) -> np.ndarray:
        """(delays, real and imaginary parts of all columns)."""
        matches = scipy.fft.ifft(values, self._size, 1, "forward")[:, self._delays] * self._centred
        columns = np.ascontiguousarray(matches.transpose(1, 0, 2)).view(float)
        return columns.reshape(len(self._delays), 2 * len(values) * values.shape[2])

    def _synthesise(self, matches: np.ndarray) -> np.ndarray:
        count, length, chains = self._values.shape
        gains = (self._inverse @ matches).view(complex) * self._centred.conj()
        out = np.zeros((self._users, count, self._size, chains), np.complex64)
        out[self._owners, :, self._delays] = gains.reshape(len(gains), count, chains)
        return np.asarray(scipy.fft.fft(out, axis=2, overwrite_x=True)[:, :, :length])


def with_even_noise(values: np.ndarray) -> np.ndarray:
    """(any, L, N_RF) that were smoothed across the band, with noise added at the delays where that
    has removed it. An estimator takes its level from there.
    """
    count, length, chains = values.shape
    floor = scipy.ndimage.median_filter(_profile(values)[::_OVERSAMPLING], length // 3, mode="wrap")
    sizes = np.sqrt((floor.max() - floor) * (length > _SHORT)).astype(np.float32)
    taps = _scrambler(count * chains, length).reshape(values.shape) * sizes[:, None]
    is_there = values.any(axis=(1, 2), keepdims=True)
    return np.asarray(values + scipy.fft.fft(taps, axis=1, norm="ortho") * is_there)


def _profile(values: np.ndarray) -> np.ndarray:
    """(2 L,): the mean power over delay. White noise keeps its variance."""
    taper = _taper(values.shape[1])
    taps = scipy.fft.ifft(values * taper[:, None], _OVERSAMPLING * len(taper), 1, "forward")
    parts = taps.view(np.float32)
    return np.einsum("sdc,sdc->d", parts, parts).astype(float) / (len(taps) * taps.shape[2])


@functools.lru_cache(maxsize=16)
def _scrambler(count: int, length: int) -> np.ndarray:
    return random_phases("srs", 0, (count, length, 1), 8).astype(np.complex64)


@functools.cache
def _taper(length: int) -> np.ndarray:
    taper = np.kaiser(length, min(length / 8, 8))
    return np.asarray(taper / np.linalg.norm(taper), np.float32)


@functools.cache
def _overlaps(length: int) -> np.ndarray:
    """Of two delays, by the steps between them."""
    shares = np.arange(_OVERSAMPLING * length) / (_OVERSAMPLING * length)
    return np.asarray(length * np.sinc(length * shares) / np.sinc(shares))
