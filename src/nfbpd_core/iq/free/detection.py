"""Finding a user's frequency offset and delays in windows, by its cross-ambiguity function."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .separation import Basis, MatchedFilter, Windows

_MOST_PERIODS = 64  # that are searched, each of one chain
# Standard deviations of the other cells. Another user's one path makes their tail exponential.
_DETECTION_SIGMAS, _DELAY_SIGMAS = 20.0, 10.0
_FAINTEST = 1e-5  # of the strongest delay's power
_PEAK_SHARE = 0.25  # of it too, for a delay to count towards the frequency
_STEP_TAPS = 0.5  # between the delays that a basis is made from
_WEAKEST_DIMENSION = 0.02  # of a basis, in noise variances


class Detection(NamedTuple):
    sigmas: float
    cycles: float


def detect(matched: MatchedFilter, user: int, windows: Windows, reach: float) -> Detection | None:
    """Within so many subcarriers either way, in steps of a half. None if it is not there."""
    count, (slots, _, chains) = matched.count, windows.samples.shape
    periods = windows.samples.reshape(slots, -1, count, chains).transpose(0, 3, 1, 2)
    periods = periods.reshape(slots * chains, -1, count)
    rows = np.argsort(-np.sum(np.abs(periods) ** 2, axis=(1, 2)))[: _MOST_PERIODS // 2]
    periods = periods[rows, : max(_MOST_PERIODS // len(rows), 2)]
    cycles_late = np.outer(windows.starts[rows // chains] % count, matched.fractions)
    template = (matched.symbols[user].conj() * np.exp(-2j * np.pi * cycles_late)).astype(
        np.complex64
    )
    template, spectra = (
        np.fft.fftshift(template, axes=1)[:, None],
        scipy.fft.fft(periods, 2 * count),
    )
    bins = 2 * (np.arange(count) - count // 2)

    def taps(half: int) -> np.ndarray:
        return scipy.fft.ifft(np.take(spectra, bins + half, -1, mode="wrap") * template, 2 * count)

    halves = np.arange(-min(round(2 * reach), count - 1), min(round(2 * reach), count) + 1)
    surface = np.array(
        [np.sum(np.abs(taps(half)) ** 2, axis=(0, 1), dtype=float) for half in halves]
    )
    surface -= np.median(surface, axis=1, keepdims=True)  # a tone raises some offsets throughout
    best = int(surface.max(axis=1).argmax())
    others = surface[np.abs(halves - halves[best]) > 3]
    sigmas = surface[best].max() / max(others.std(), 1e-300)
    if not sigmas > _DETECTION_SIGMAS:
        return None
    strong = taps(halves[best])[..., surface[best] > _PEAK_SHARE * surface[best].max()]
    step = np.angle(np.vdot(strong[:, :-1], strong[:, 1:])) / (2 * np.pi)
    subcarriers = halves[best] / 2 + math.remainder(step - halves[best] / 2, 1)
    return Detection(float(sigmas), subcarriers / count)


def delay_powers(slots: np.ndarray, has_pilot: np.ndarray, period: int, most: int) -> np.ndarray:
    """A user's power over the noise at `period` taps, from (any, M ascending, N_RF).

    It is 0 at all but the `most` that stand out.
    """
    first, last = np.flatnonzero(has_pilot)[[0, -1]]
    taper = np.zeros(len(has_pilot), np.float32)
    taper[first : last + 1] = np.hanning(last - first + 3)[1:-1]
    taps = scipy.fft.ifft(slots * taper[:, None], axis=1)[:, :period]
    profile = np.sum(taps.real**2 + taps.imag**2, axis=(0, 2), dtype=float)
    floor = np.median(profile)
    deviation = 1.5 * np.median(np.abs(profile - floor))
    least = floor + max(_DELAY_SIGMAS * deviation, _FAINTEST * profile.max())
    widened = scipy.ndimage.maximum_filter1d(profile, 3, mode="wrap")
    is_kept = (widened > max(least, np.sort(widened)[-most - 1])) | (widened == widened.max())
    return is_kept * (widened + 1e-300) / max(floor, _FAINTEST**2 * profile.max(), 1e-300)


def delay_basis(matched: MatchedFilter, powers: np.ndarray) -> Basis:
    """The Karhunen-Loeve basis of a channel with these `delay_powers`."""
    taps = np.add.outer(np.flatnonzero(powers), [-_STEP_TAPS / 2, _STEP_TAPS / 2]).ravel()
    waves = np.exp(-2j * np.pi * np.outer(matched.fractions, taps)) * matched.has_pilot[:, None]
    waves *= np.sqrt(powers[powers > 0].repeat(2) / matched.has_pilot.sum())
    variances, mixes = np.linalg.eigh(waves.conj().T @ waves)
    is_kept = variances >= min(_WEAKEST_DIMENSION, variances[-1])
    return Basis(waves @ (mixes[:, is_kept] / np.sqrt(variances[is_kept])), variances[is_kept])
