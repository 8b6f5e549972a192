"""From the samples of SRS symbols to each user's values, less its handset's frequency offset."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...nr.pattern import Comb
from .delay_fit import DelayFit
from .waveform import NrWaveform

# In subcarriers.
MOST_OFFSET, _LARGEST_STEP = 0.6, 0.25
_NEGLIGIBLE = 1e-3  # its leakage is at -55 dB
_MOST_STEPS, _MOST_CANCELLATIONS = 12, 6
_MEASURED_SYMBOLS = 8  # of each handset, once its offset is known
_LEAST_SECANT = 0.1  # slope, by which a Newton step is divided
_MEMORY = 0.5  # of earlier measurements' weight


class Sounded(NamedTuple):
    """One user in one symbol."""

    user: int
    slot: int
    comb: Comb
    values: np.ndarray  # (L, N_RF), without its sequence


class Handsets:
    """Each SRS resource is taken to be a handset of its own.

    A symbol is derotated by the offset of its first handset. The others' inter-carrier
    interference, or leakage, is then modelled and subtracted.

    Args:
        early: samples by which the windows begin before the prefix ends.

    Attributes:
        offsets: each one's, in subcarriers.
    """

    def __init__(self, wave: NrWaveform, early: int) -> None:
        self._wave, self._pattern, self._early = wave, wave.pattern, early
        count = wave.carrier.size
        self._radians = (2 * np.pi * (np.arange(count) - (count - 1) / 2) / count).astype("f4")
        self._factors = functools.lru_cache(maxsize=256)(self._find_factors)
        self._rotation = functools.lru_cache(maxsize=len(wave.config.srs))(self._find_rotation)
        self._spectra = np.empty(wave.config.frame_shape, np.complex64)
        self.offsets, self._weights = np.zeros((2, len(wave.config.srs)))

    def sounded(self, windows: np.ndarray, first: int) -> Iterator[Sounded]:
        """From the windows (P, M, N_RF) of the SRS symbols from this index on."""
        symbols = [self._pattern.combs(first + slot) for slot in range(len(windows))]
        spectra = self._transform(windows, symbols)
        for users, places, values in self._by_comb(spectra, symbols):
            parts = values[None]
            if len(users) > 1:
                shifts = np.array([self._pattern.shifted(each, values.shape[1]) for each in users])
                parts = self._fit(values, places[0][1]).without_others()
                parts *= shifts.conj()[:, None, :, None]
            for user, own in zip(users, parts, strict=True):
                yield from (Sounded(user, *place, own[i]) for i, place in enumerate(places))

    def measure(self, windows: np.ndarray, first: int, anew: bool) -> None:
        """Update the offsets. Phases jump and the combiner changes from symbol to symbol, so only
        the leakage within each one tells them.
        """
        symbols = [self._pattern.combs(first + slot) for slot in range(len(windows))]
        if not anew:
            chosen = self._few_of_each(symbols)
            windows, symbols = windows[chosen], [symbols[slot] for slot in chosen]
        self._weights *= _MEMORY * (not anew)
        moved, last = np.zeros((2, len(self.offsets)))
        for _ in range(_MOST_STEPS if anew else 1):
            steps, weights = self._newton_steps(self._transform(windows, symbols), symbols)
            steps *= weights / (weights + self._weights).clip(1e-300)
            # The channels take up a part of the leakage. The secant shows how much is left.
            left = (last - steps) @ moved / (moved @ moved) if moved.any() else 1.0
            moved = (steps / min(max(left, _LEAST_SECANT), 1)).clip(-_LARGEST_STEP, _LARGEST_STEP)
            self.offsets, last = (self.offsets + moved).clip(-MOST_OFFSET, MOST_OFFSET), steps
            if np.abs(moved).max() < _NEGLIGIBLE / 2:
                break
        self._weights += weights

    def _few_of_each(self, symbols: list[tuple[Comb, ...]]) -> list[int]:
        slots: dict[int, list[int]] = {}
        for slot, combs in enumerate(symbols):
            for handset in self._pattern.handsets(combs):
                slots.setdefault(handset, []).append(slot)
        return sorted({slot for own in slots.values() for slot in own[:_MEASURED_SYMBOLS]})

    def _newton_steps(
        self, spectra: np.ndarray, symbols: list[tuple[Comb, ...]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each handset's offset, and their inverse variances up to a factor."""
        models = self._models(spectra, symbols)
        left = scipy.fft.ifft(spectra - sum(models.values()), axis=1, norm="ortho")
        steps, weights = np.zeros((2, len(self.offsets)))
        for handset, model in models.items():
            slope = scipy.fft.ifft(model, axis=1, norm="ortho") * self._radians[:, None]
            weights[handset] = np.vdot(slope, slope).real
            steps[handset] = np.vdot(slope, left).imag / max(weights[handset], 1e-300)
        return steps, weights / max(float(np.vdot(left, left).real), 1e-300)

    def _transform(self, windows: np.ndarray, symbols: list[tuple[Comb, ...]]) -> np.ndarray:
        """(any, M, N_RF), ascending, as if no handset had an offset."""
        spectra, references = self._spectra[: len(windows)], np.zeros(len(windows))
        apart = 0.0
        for slot, combs in enumerate(symbols):
            offsets = [self.offsets[handset] for handset in self._pattern.handsets(combs)]
            references[slot], apart = offsets[0], max(apart, max(offsets) - min(offsets))
            np.multiply(windows[slot], self._rotation(offsets[0]), out=spectra[slot])
        heard = cleaned = scipy.fft.fft(spectra, axis=1, norm="ortho", overwrite_x=True)
        # Each pass leaves this share of the leakage's amplitude, at most.
        share = min(2 * apart, 0.9)
        for done in range(_MOST_CANCELLATIONS):
            if apart * share**done < _NEGLIGIBLE:
                break
            leaked = np.zeros_like(heard)
            for handset, model in self._models(cleaned, symbols).items():
                phases = np.outer(self.offsets[handset] - references, self._radians).astype("f4")
                if phases.any():
                    leaked += scipy.fft.ifft(model, axis=1) * np.expm1(1j * phases)[..., None]
            cleaned = heard - scipy.fft.fft(leaked, axis=1)
        return np.asarray(cleaned)

    def _models(
        self, spectra: np.ndarray, symbols: list[tuple[Comb, ...]]
    ) -> dict[int, np.ndarray]:
        """Each handset's part of the spectra."""
        models: dict[int, np.ndarray] = {}
        for users, places, values in self._by_comb(spectra, symbols):
            for user, fitted in zip(
                users, self._fit(values, places[0][1], True).fitted, strict=True
            ):
                if (handset := self._pattern.users[user].handset) not in models:
                    models[handset] = np.zeros_like(spectra)
                for (slot, comb), own in zip(places, fitted, strict=True):
                    models[handset][slot, comb.bins] += own / self._factors(comb)
        return models

    def _by_comb(
        self, spectra: np.ndarray, symbols: list[tuple[Comb, ...]]
    ) -> Iterator[tuple[tuple[int, ...], list[tuple[int, Comb]], np.ndarray]]:
        """For the users who share a comb: its slots, and their values less the base sequence."""
        shared: dict[tuple[int, ...], list[tuple[int, Comb]]] = {}
        for slot, combs in enumerate(symbols):
            for comb in combs:
                shared.setdefault(comb.users, []).append((slot, comb))
        for users, places in shared.items():
            values = np.empty((len(places), places[0][1].length, spectra.shape[2]), np.complex64)
            for own, (slot, comb) in zip(values, places, strict=True):
                np.multiply(spectra[slot, comb.bins], self._factors(comb), out=own)
            yield users, places, values

    def _fit(self, values: np.ndarray, comb: Comb, in_span: bool = False) -> DelayFit:
        """Leakage from a neighbouring comb looks like paths too, but mostly outside the span."""
        shifts = np.array([self._pattern.users[user].shift for user in comb.users])
        span = self._pattern.delay_span * comb.step / self._wave.carrier.size
        return DelayFit(values, span / 4 - shifts * (len(shifts) > 1), span / 2 if in_span else 0.5)

    def _find_factors(self, comb: Comb) -> np.ndarray:
        """(L, N_RF). They undo the window's time and the sequence, with a lone user's shift."""
        count, sent = self._wave.carrier.size, comb.sequence * self._wave.amplitude(comb)
        if len(comb.users) == 1:
            sent = sent * self._pattern.shifted(comb.users[0], comb.length)
        phasors = np.exp(2j * np.pi * (np.arange(count)[comb.bins] / count - 0.5) * self._early)
        return self._for_all_chains(phasors / sent)

    def _find_rotation(self, offset: float) -> np.ndarray:
        """(M, N_RF). Its alternating sign makes the FFT's bins ascend."""
        signs = 1 - 2 * (np.arange(len(self._radians)) % 2)
        return self._for_all_chains(signs * np.exp(-1j * offset * self._radians))

    def _for_all_chains(self, factors: np.ndarray) -> np.ndarray:
        """numpy is slow to broadcast along so short an axis."""
        return factors.astype(np.complex64)[:, None].repeat(self._spectra.shape[2], axis=1)
