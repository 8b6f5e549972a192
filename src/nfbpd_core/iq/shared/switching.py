"""When the array's switch changes its setting, against the users' frame.

Between two changes, the samples are the known waveform through one fixed channel. So each offset of
the schedule cuts the sync and pilots into segments, and the true one lets the strongest delays,
with a gain for each segment, explain the most.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..offsets import searched_subcarriers
from ..waveform import Waveform

_COLUMNS, _OVERSAMPLING = 8, 4  # users times delays; and delays in a sample
_WEAKEST = 0.1  # of the strongest delay's power
_COARSE, _FINE = 8, 8  # steps in a symbol, and in each of those
_EDGE_COST, _EVIDENT = 0.02, 0.3  # of a slot's energy: to break ties, and to be out of step
_NEARER = 0.4  # of that cost, for each slot of offset
_OFFSETS_A_SYMBOL = 8  # that are tried on either side, for each symbol of the longest segment
_IMPULSE = 4.0  # times the loudest symbol's size, from which samples are blanked
_OVERLAP = 1 / 32  # of a window, that may lie beyond a change


class Lateness(NamedTuple):
    """In samples.

    Attributes:
        arrival: of the strongest path's frame, after the start that was presumed.
        late: the switch, after that arrival.
        is_in_step: every FFT window lies within its own slot's setting.
        is_sure: it needs no confirmation from the combiner.
        cycles: the frequency offset that goes with it.
    """

    arrival: int
    late: int
    is_in_step: bool
    is_sure: bool
    cycles: float


class _Sums(NamedTuple):
    """Running sums over blocks of samples, for columns that are each one user at one delay."""

    ends: np.ndarray  # the blocks that each sum holds
    grams: np.ndarray  # (ends, columns, columns)
    matches: np.ndarray  # (ends, columns, frequency offsets, N_RF)


class SwitchFinder:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform, users = waveform, waveform.config.num_users
        self._symbols = waveform.num_sync + waveform.num_pilots
        self.length = self._symbols * waveform.length
        sent = np.array([waveform.samples(k)[: self.length] for k in range(users)])
        halves = np.split(scipy.fft.fft(sent), [(self.length + 1) // 2], axis=1)
        gap = np.zeros((users, (_OVERSAMPLING - 1) * self.length), np.complex64)
        self._sent = scipy.fft.ifft(np.hstack([halves[0], gap, halves[1]])) * _OVERSAMPLING
        self._fine = min(_FINE, waveform.length // _COARSE)
        self._blocks = _COARSE * self._fine  # in a symbol

    def measure(
        self, samples: np.ndarray, cycles: np.ndarray, stretch: float, window: int
    ) -> Lateness:
        """From the sync and pilots (`length`, N_RF), and each user's frequency offset.

        FFT windows begin `window` samples into a symbol.
        """
        samples = np.nan_to_num(samples, posinf=0, neginf=0)
        samples = samples - np.median(samples.real, axis=0) - 1j * np.median(samples.imag, axis=0)
        sizes = np.abs(samples)
        most = _IMPULSE * np.quantile(sizes, 1 - 1 / self._symbols)
        samples = samples * (sizes <= most) / np.float32(max(most, 1e-30))
        samples -= samples.mean(axis=0)
        searched = searched_subcarriers(self._waveform.config)
        best = self._measure(samples, cycles, stretch, window, searched)
        if best[1].is_in_step:
            return best[1]
        # Echoes can mislead the search for an offset, and a sync that is cut gives false ones.
        tried = [(cycles, stretch, window, 0.0)]
        tried += [(np.full_like(cycles, each), 0.0, window, searched) for each in np.unique(cycles)]
        return max(best, *(self._measure(samples, *each) for each in tried))[1]

    def _measure(
        self, samples: np.ndarray, cycles: np.ndarray, stretch: float, window: int, searched: float
    ) -> tuple[float, Lateness]:
        wave, count = self._waveform, self._waveform.config.num_subcarriers
        rest_of_offset, delays = self._delays(samples, float(cycles[0]), searched)
        sums = self._accumulate(samples, cycles + rest_of_offset / count, stretch, delays)
        step, symbol = wave.length / self._blocks, self._blocks

        # First where in a slot the changes come, as if they came throughout.
        users = wave.config.num_users
        coarse = np.arange(0, users * symbol, self._fine)
        every = (
            wave.num_sync % users + np.arange(-2 * users, self._symbols + users, users)
        ) * symbol
        fine = coarse[_explained(sums, coarse[:, None] + every)[:, 0].argmax()]
        fine = fine + np.arange(-self._fine, self._fine + 1)
        around = _explained(sums, fine[:, None] + every)[:, 0]
        low, high = window - wave.prefix - _OVERLAP * count, window + _OVERLAP * count
        allowed = np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        within = _explained(sums, allowed[:, None] + every)[:, 0]
        slot = around.max() * wave.config.num_users / self._symbols
        left = np.sum(np.abs(samples) ** 2) * (wave.length // symbol) / step - around.max()
        cost = _EDGE_COST * slot + 1.5 * max(left, 0) / self.length * sums.grams.shape[1]
        evident = _EVIDENT * slot + cost * math.sqrt(len(wave.edges))
        is_clean = around.max() - within.max() < evident
        # Among several users a change is hard to place, so the nearest to the arrival is taken.
        as_good = allowed[within >= within.max() - cost * math.sqrt(len(wave.edges)) * (users > 1)]
        nearest = as_good[np.abs(as_good * step - delays[0]).argmin()]
        phase = int(
            nearest if is_clean else (fine[around.argmax()] + symbol // 2) % symbol - symbol // 2
        )

        is_clean = is_clean or phase in allowed

        # Then in which symbol the schedule starts.
        symbols = np.arange(-(wave.num_symbols // 2), (wave.num_symbols + 1) // 2)
        edges = (phase + (symbols[:, None] + wave.edges // wave.length) * symbol) % (
            wave.num_symbols * symbol
        )
        by_offset = _explained(self._retuned(sums, phase), np.sort(edges))
        explained = by_offset.max(axis=1)
        in_view = ((edges[:, 1:] > 0) & (edges[:, 1:] < self._symbols * symbol - symbol // 2)).sum(
            axis=1
        )
        best = int(
            (
                explained - cost * (in_view + _NEARER * np.abs(symbols + phase / symbol) / users)
            ).argmax()
        )
        is_evident = explained[best] - explained[symbols == 0][0] > evident
        slots, rest = divmod(int(symbols[best]), wave.config.num_users)
        is_in_step = is_clean and not (symbols[best] and (is_evident or not rest))
        late = (
            round(phase * step)
            + int(symbols[best]) * wave.length * (not is_in_step)
            - round(delays[0])
        )
        is_sure = is_in_step or not is_clean or bool(rest) or (is_evident and abs(slots) > 1)
        tuning = (
            cycles[0]
            + (rest_of_offset + by_offset[best].argmax() / (by_offset.shape[1] - 1) - 0.5) / count
        )
        verdict = bool(is_in_step), bool(is_sure), float(tuning)
        return float(explained[best]), Lateness(round(delays[0]), late, *verdict)

    def _delays(
        self, samples: np.ndarray, cycles: float, searched: float
    ) -> tuple[float, np.ndarray]:
        """The offset that is left, in subcarriers and to a half; and the strongest delays.

        A wrong offset moves the sync's chirp one way in delay, and the pilots' the other.
        """
        wave, count = self._waveform, self._waveform.config.num_subcarriers
        tuned = samples * np.exp(-2j * np.pi * cycles * np.arange(len(samples)))[:, None]
        heard, sent = (
            each.reshape(self._symbols, wave.length, -1)[:, wave.prefix :].astype(np.complex64)
            for each in (tuned, self._sent[0, ::_OVERSAMPLING])
        )
        heard, bins = scipy.fft.fft(heard, 2 * count, axis=1), np.arange(count) - count // 2
        sent = scipy.fft.fft(sent, axis=1)[:, bins].conj()
        reach = math.ceil(2 * searched)
        shifts = sorted(range(-reach, reach + 1), key=abs)

        def profiles(shift: int) -> np.ndarray:
            taps = scipy.fft.ifft(
                np.take(heard, 2 * bins + shift, 1, mode="wrap") * sent,
                _OVERSAMPLING * count,
                axis=1,
            )
            powers = np.sum(taps.real**2 + taps.imag**2, axis=2, dtype=float)
            return np.add.reduceat(powers, [0, wave.num_sync])

        best = max(shifts, key=lambda shift: float(profiles(shift).prod(axis=0).sum()))
        profile, span = profiles(best).sum(axis=0), _OVERSAMPLING * count // wave.config.pilot_comb
        # Only peaks: on a chirp, neighbouring delays could imitate a change of setting.
        delays = np.arange(span) - span // 2
        heights = profile[delays]
        least = np.maximum(np.roll(heights, 1), np.roll(heights, -1)).clip(_WEAKEST * heights.max())
        strongest = sorted(delays[heights >= least], key=lambda delay: -profile[delay])
        return best / 2, np.array(strongest[: max(_COLUMNS // len(self._sent), 2)]) / _OVERSAMPLING

    def _accumulate(
        self, samples: np.ndarray, cycles: np.ndarray, stretch: float, delays: np.ndarray
    ) -> _Sums:
        size, count = self._waveform.length // self._blocks, self._symbols * self._blocks
        n = (np.arange(count) * self._waveform.length // self._blocks)[:, None] + np.arange(size)
        then = np.rint(_OVERSAMPLING * (n[..., None] / (1 + stretch) - delays)).astype(int)
        phasors = np.exp(2j * np.pi * cycles[:, None, None] * n).astype(np.complex64)
        columns = np.take(self._sent, then, axis=1, mode="clip") * phasors[..., None]
        columns = columns.transpose(1, 2, 0, 3).reshape(count, size, -1)
        products = columns.conj().transpose(0, 2, 1) @ np.concatenate([columns, samples[n]], axis=2)
        sums = np.pad(np.cumsum(products, axis=0, dtype=complex), ((1, 0), (0, 0), (0, 0)))
        grams, matches = np.split(sums, [columns.shape[2]], axis=2)
        return _Sums(np.arange(count + 1), grams, matches[:, :, None])

    def _retuned(self, sums: _Sums, phase: int) -> _Sums:
        """In coarse steps from `phase`, at each further frequency offset that may be left."""
        wave, end = self._waveform, int(sums.ends[-1])
        ends = np.unique(np.r_[0, phase % self._fine : end : self._fine, end])
        steps = math.ceil(_OFFSETS_A_SYMBOL * (wave.num_sync + wave.config.num_users))
        subcarriers = np.linspace(-0.5, 0.5, 2 * steps + 1)
        samples = (ends[1:] + ends[:-1]) / 2 * wave.length / self._blocks
        phasors = np.exp(-2j * np.pi * np.outer(samples, subcarriers) / wave.config.num_subcarriers)
        pieces = (
            np.diff(sums.matches[ends], axis=0).astype(np.complex64)
            * phasors.astype(np.complex64)[:, None, :, None]
        )
        return _Sums(
            ends, sums.grams[ends], np.pad(pieces.cumsum(axis=0), ((1, 0), (0, 0), (0, 0), (0, 0)))
        )


def _explained(sums: _Sums, edges: np.ndarray) -> np.ndarray:
    """The energy for each row of ascending edges, at each frequency offset."""
    size = len(sums.ends)
    cuts = np.searchsorted(sums.ends, edges.clip(0, sums.ends[-1]))
    cuts = np.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (0, size - 1)))
    keys, which = np.unique(cuts[:, :-1] * size + cuts[:, 1:], return_inverse=True)
    first, last = np.divmod(keys, size)
    grams, matches = (each[last] - each[first] for each in (sums.grams, sums.matches))
    roots = np.linalg.inv(np.linalg.cholesky(grams + 0.1 * np.eye(grams.shape[1])))
    whitened = roots.astype(matches.dtype) @ matches.reshape(*grams.shape[:2], -1)
    energies = np.sum(np.abs(whitened.reshape(matches.shape)) ** 2, axis=(1, 3), dtype=float)
    return energies[which.ravel()].reshape(len(edges), -1, energies.shape[1]).sum(axis=1)
