"""From a frame's data symbols at the RF chains to each user's symbols and bits.

The beams in the array were made from an earlier frame, and the paths' phases change between frames.
So the channel through them is measured anew on the reference symbols.
"""

import functools
import math
import statistics
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ...config import SystemConfig
from ...metrics import decibels, quotient, total_power
from ..waveform import Waveform
from . import qam
from .packets import Reassembly, name_bytes, scrambler

_RECENT = 256  # frames in the median EVM
_BLOCK = 256  # subcarriers that are smoothed together
_FEWEST_ONES = 0.1  # of the bits of a file's length and CRC


class Decoded(NamedTuple):
    """One user's part of a frame."""

    symbols: np.ndarray  # of the waveform's `data_shape`
    payload: bytes
    evm_db: float


def _delay_basis(count: int, prefix: int, subcarriers: tuple[int, ...]) -> np.ndarray:
    spare, step = 2 + prefix / 8, 0.75 * count / (subcarriers[-1] + 1)
    delays = np.linspace(-spare, prefix + spare, math.ceil((prefix + 2 * spare) / step) + 4)
    waves = np.exp(-2j * np.pi * np.outer(subcarriers, delays) / count)
    basis, sizes, _ = np.linalg.svd(waves, False)
    return basis[:, sizes > 1e-3 * sizes[0]].astype(np.complex64)


class Equaliser:
    def __init__(self, waveform: Waveform) -> None:
        waveform.require_data()
        self._waveform, count = waveform, waveform.config.num_subcarriers
        self._x = ((waveform.used - count // 2) / count).astype(np.float32)
        self._line = np.stack([np.ones_like(self._x), self._x])
        self._fit_line = np.linalg.pinv(self._line)
        # What a channel within the prefix can be. All else in the reference symbols is noise.
        runs = np.array_split(waveform.used, math.ceil(len(waveform.used) / _BLOCK))
        basis = functools.cache(functools.partial(_delay_basis, count, waveform.prefix))
        self._bases = [basis(tuple(run - run[0])) for run in runs]
        self._edges = np.cumsum([len(run) for run in runs[:-1]], dtype=int)

    def equalise(self, data: np.ndarray) -> np.ndarray:
        """(K, *data_shape) from (data_symbols, M, N_RF), by unbiased MMSE at each subcarrier."""
        wave, users = self._waveform, self._waveform.config.num_users
        data = np.nan_to_num(data[:, wave.used], posinf=0, neginf=0)
        data /= max(np.abs(data).max(), 1e-30)
        chirp = wave.reference[wave.used, None] / abs(wave.reference[wave.used[0]])
        rough = np.tensordot(wave.covers.conj() / users, data[:users], 1) / chirp
        blocks = zip(self._bases, np.split(rough, self._edges, axis=1), strict=True)
        channel = np.concatenate([basis @ (basis.conj().T @ own) for basis, own in blocks], axis=1)
        rest = (rough - channel).reshape(-1, data.shape[2])
        freedom = max(len(rest) - users * sum(each.shape[1] for each in self._bases), 1)
        noise = rest.T @ rest.conj() * users / freedom
        loading = np.trace(noise).real / freedom + 1e-6 * np.mean(np.abs(rough) ** 2) + 1e-30
        by_bin = channel.transpose(1, 0, 2)  # (used, K, N_RF)
        matched = by_bin.conj() @ np.linalg.inv(noise + loading * np.eye(len(noise)))
        weights = np.linalg.solve(matched @ by_bin.transpose(0, 2, 1) + np.eye(users), matched)
        weights /= (weights * by_bin).sum(axis=2, keepdims=True).real.clip(1e-6)
        symbols = weights.astype(np.complex64) @ data[users:].transpose(1, 2, 0)
        return self._followed(symbols.transpose(2, 1, 0)).transpose(1, 2, 0)

    def _followed(self, symbols: np.ndarray) -> np.ndarray:
        """Follow each user's phase and delay from symbol to symbol, by the decisions."""
        out, lines = (
            np.empty(symbols.shape, np.complex64),
            np.zeros((symbols.shape[1], 2), np.float32),
        )
        for index, each in enumerate(symbols):
            rotated = each * np.exp(-1j * (lines @ self._line))
            change = (
                rotated * qam.nearest(rotated, self._waveform.bits).conj()
            ).imag @ self._fit_line
            out[index] = rotated * (1 - 1j * (change @ self._line))
            lines += change
        return out


class Tally:
    """One user's errors: against the test pattern if it sends that, else against the decisions."""

    def __init__(self, waveform: Waveform, user: int) -> None:
        self._waveform, self._pattern = waveform, waveform.data_symbols(user, b"")
        self._scrambler = scrambler(user, waveform.payload_bytes)
        self.packets, self._names = Reassembly(), name_bytes(waveform.payload_bytes)
        self._levels = deque[tuple[float, float]](maxlen=_RECENT)  # by decisions, and by pattern
        self.frames, self._bit_errors, self._name_ones = 0, 0, np.zeros(self._names.shape[1] * 8)

    def add(self, symbols: np.ndarray) -> Decoded:
        wave, count = self._waveform, self._waveform.payload_bytes
        data = np.packbits(qam.demodulate(symbols, wave.bits))[:count] ^ self._scrambler
        self.packets.add(payload := data.tobytes())
        self.frames += 1
        self._bit_errors += int(np.unpackbits(data).sum())
        self._name_ones += np.unpackbits(data[self._names], axis=1).mean(axis=0)
        nearest, pattern = (
            decibels(total_power(symbols - sent) / symbols.size)
            for sent in (qam.nearest(symbols, wave.bits), self._pattern)
        )
        self._levels.append((nearest, pattern))
        return Decoded(symbols, payload, pattern if self._is_pattern else nearest)

    @property
    def _is_pattern(self) -> bool:
        """A file may be mostly zeros, as the pattern is, but its length and CRC are not."""
        ones = np.mean(self._name_ones >= self.frames / 2)
        return bool(ones < _FEWEST_ONES and not self.packets.good)

    def counters(self) -> dict[str, Any]:
        packets, bits = self.packets, 8 * self._waveform.payload_bytes * self.frames
        seconds = self.frames * self._waveform.num_samples / self._waveform.config.bandwidth_hz
        levels = [each[self._is_pattern] for each in list(self._levels)]
        return {
            "frames": self.frames,
            "evm_db": statistics.median(levels or [math.nan]),
            "bit_error_rate": self._bit_errors / bits if self._is_pattern else math.nan,
            "packet_error_rate": packets.bad / (packets.good + packets.bad)
            if packets.good
            else math.nan,
            "throughput_bps": quotient(8 * packets.good_bytes, seconds),
            "file_bytes": None if packets.file is None else len(packets.file),
        }


def describe(counters: dict[str, Any]) -> str:
    """A `Tally`'s counters in words."""
    rates = {kind: counters[f"{kind}_error_rate"] for kind in ("bit", "packet")}
    known = [
        f"{kind} error rate {rate:.2g}" for kind, rate in rates.items() if not math.isnan(rate)
    ]
    rest = f", {known[0]}" if known else " or worse; no packet passes, and no test pattern is seen"
    return f"EVM {counters['evm_db']:.1f} dB{rest}"


class Decoder:
    """All users' data, frame after frame."""

    def __init__(self, config: SystemConfig) -> None:
        self.waveform = Waveform(config)
        self._equaliser = Equaliser(self.waveform)
        self.tallies = [Tally(self.waveform, user) for user in range(config.num_users)]

    def decode(self, data: np.ndarray) -> list[Decoded]:
        equalised = self._equaliser.equalise(data)
        return [tally.add(own) for tally, own in zip(self.tallies, equalised, strict=True)]
