"""The users' samples through their channels and the array's settings, as linear filters."""

import logging
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..beamforming.hybrid import Beams
from ..config import at_antennas
from ..iq import AnyWaveform
from .array import EmulatedArray, matrix_root
from .emulator import EmulatedFrame

log = logging.getLogger("nfbpd")

_SPILT = 0.05  # of a channel's power outside the prefix, from which that is said


class Air:
    """A *setting* is a slot's combiner, or as number P, that of the data symbols.

    Attributes:
        lead: samples by which a filter looks ahead.
        colours: (P + 1, N_RF, N_RF): white noise times these has each setting's covariance.
    """

    def __init__(self, waveform: AnyWaveform, array: EmulatedArray) -> None:
        self._waveform, self._array, config = waveform, array, waveform.config
        count = config.num_subcarriers
        self.lead, self._x = (count - waveform.prefix) // 2, np.fft.fftfreq(count, 1.0)
        self._bins = np.fft.ifftshift(waveform.rows)  # the row at each bin of the FFT
        self._alive = ~np.isin(np.arange(config.num_rf_chains), config.dead_rf_chains)
        self._advances: dict[int, int] = {}
        self._has_warned = False

    def set(self, frames: Sequence[EmulatedFrame], beams: Beams | None, power: float) -> None:
        """The channels from now on. With no beams, data comes through slot 0's combiner."""
        config, array = self._waveform.config, self._array
        combiner = self._combiner = array.combiner * self._alive[:, None]
        analog = (
            beams.analog(config) * self._alive[:, None, None] if beams else combiner[0][:, None]
        )
        flat = analog.reshape(len(analog), -1)
        covariances = [
            *combiner @ combiner.conj().transpose(0, 2, 1),
            flat @ flat.conj().T / analog.shape[1],
        ]
        self.colours = matrix_root(np.array(covariances)).transpose(0, 2, 1).astype(np.complex64)
        sources = [each.parts for each in frames]
        if array.interferer:
            size = np.float32(math.sqrt(power))
            sources.append(((array.interference * size, 0.0),))
        self._parts = []
        for source, parts in enumerate(sources):
            responses = np.array([self._respond(at_antennas(config, h), analog) for h, _ in parts])
            advance = self._advance(source, responses.sum(axis=0)[:-1])
            responses *= np.exp(2j * np.pi * self._x * advance).astype(np.complex64)
            self._parts.append((responses, np.array([doppler for _, doppler in parts])))

    def filter(
        self, windows: np.ndarray, settings: np.ndarray, slots: np.ndarray, early: np.ndarray
    ) -> np.ndarray:
        """(sources, cells, length + 1, N_RF) from what each source sent about some cells.

        Args:
            windows: (sources, cells, length + M); the last `lead` + 1 come after the cell.
            settings, slots: each cell's setting, and its time in slots from the pilots' middle.
            early: (sources, cells): the fraction of a sample by which it is sampled late, and so
                seems early.
        """
        count, size = len(self._x), scipy.fft.next_fast_len(windows.shape[2])
        ramps = np.exp(2j * np.pi * (early - self.lead)[..., None] * self._x).astype(np.complex64)
        spectra = np.empty((*early.shape, len(self._alive), size), np.complex64)
        for source, (responses, dopplers) in enumerate(self._parts):
            rotations = np.exp(1j * np.outer(dopplers, slots)).astype(np.complex64)[..., None, None]
            response = (responses[:, settings] * rotations).sum(axis=0) * ramps[source, :, None]
            spectra[source] = scipy.fft.fft(scipy.fft.ifft(response), size)
        spectra *= scipy.fft.fft(windows, size)[:, :, None]
        return scipy.fft.ifft(spectra)[..., count - 1 : windows.shape[2]].transpose(0, 1, 3, 2)

    def _respond(self, channel: np.ndarray, analog: np.ndarray) -> np.ndarray:
        """(P + 1, N_RF, M), in the order of the FFT."""
        slots, chains, count = self._combiner.shape
        pilots = (self._combiner.reshape(-1, count) @ channel.T).reshape(slots, chains, -1)
        both = np.concatenate([pilots, (analog * channel).sum(axis=2)[None]])
        if self._array.chains is not None:
            both *= self._array.chains.T
        return both[..., self._bins].astype(np.complex64)

    def _advance(self, source: int, responses: np.ndarray) -> int:
        """As a user's timing advance does, keep its echoes early in the prefix."""
        prefix, count = self._waveform.prefix, len(self._x)
        taper = np.cos(np.pi * self._x).astype(np.float32)
        profile = (np.abs(scipy.fft.ifft(responses * taper)) ** 2).sum(axis=(0, 1), dtype=float)
        profile /= max(profile.sum(), 1e-300)
        corners = [-1, math.ceil(prefix / 16), prefix / 2, prefix, prefix + 1]
        wanted = np.interp(np.arange(count), corners, [0, 1, 0.99, 0.9, 0])
        fits = np.fft.ifft(np.fft.fft(profile) * np.fft.fft(wanted).conj()).real
        if source not in self._advances or fits[self._advances[source]] < fits.max() - 0.02:
            self._advances[source] = int(fits.argmax())
        is_spilt = fits.max() < 0.9 - _SPILT and self._waveform.config.timing == "shared"
        if profile.any() and is_spilt and not self._has_warned:
            self._has_warned = True
            log.warning(
                "the channel is longer than the cyclic prefix of %d samples, so symbols will "
                "overlap; raise cyclic_prefix, or narrow the distances or the band",
                prefix,
            )
        return self._advances[source]
