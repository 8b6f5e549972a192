"""What a device is fed: each user's slots, or the samples of all users at once."""

import math
import secrets
import time
from collections.abc import Iterator

import numpy as np

from nfbpd_core import Emulator, RadioFaults
from nfbpd_core.config import user_config
from nfbpd_core.frames import SlotId
from nfbpd_core.iq import AnyWaveform
from nfbpd_core.iq.link.transmitter import transmit
from nfbpd_core.metrics import judged_nmse
from nfbpd_core.sim.emulator import EmulatedFrame
from nfbpd_core.sim.radio import Radio
from nfbpd_core.stream.combiner_listener import CombinerListener
from nfbpd_core.stream.link_wire import SAMPLES_BYTES, encode_samples
from nfbpd_core.stream.wire import SLOT, Codec

_PIECE = 2**16  # samples that are sent to the radio at once


class SlotFeed:
    """`queue` is the size of a message, and how many a socket must hold."""

    def __init__(self, emulator: Emulator, codec: Codec) -> None:
        self._config, self._codec, self._stream = emulator.config, codec, secrets.randbits(32)
        self.queue = codec.message_bytes(SLOT), 2 * emulator.users * self._config.num_slots
        self._emulator = emulator
        self._aim: tuple[CombinerListener, int] | None = None
        self.combiners_taken = 0

    def obey(self, listener: CombinerListener, lag: int) -> None:
        """Use the device's combiners, so many frames after they come."""
        self._aim = listener, lag

    def next_round(self) -> list[EmulatedFrame]:
        if self._aim and (combiner := self._aim[0].newest()):
            self._emulator.obey(combiner.weights, self._aim[1])
            self.combiners_taken += 1
        return self._draw()

    def _draw(self) -> list[EmulatedFrame]:
        return [next(self._emulator) for _ in range(self._emulator.users)]

    def messages(self, frames: list[EmulatedFrame], user: int, number: int) -> Iterator[bytes]:
        """Those that are due for one user of a round."""
        for slot, values in enumerate(frames[user].observations):
            name = SlotId(user, number, slot, self._stream, time.time_ns(), self._emulator.checksum)
            yield self._codec.encode_slot(name, values)

    def nmse(self, estimate: np.ndarray, truth: np.ndarray, user: int) -> float | None:
        return judged_nmse(estimate, truth, user_config(self._config, user))


class SampleFeed(SlotFeed):
    """A round ends where the next one's pilots begin, so that a receiver has its whole frame."""

    def __init__(self, emulator: Emulator, codec: Codec, faults: RadioFaults, seed: int) -> None:
        super().__init__(emulator, codec)
        self._due: list[list[EmulatedFrame]] = []
        self._radio = Radio(emulator, faults, seed, lambda: self._due.pop() if self._due else None)
        wave = self._radio.waveform
        self._sent = _all_users(wave)
        self.queue = (
            SAMPLES_BYTES,
            16 * wave.num_samples * self._config.num_rf_chains // SAMPLES_BYTES + 8,
        )

    def _draw(self) -> list[EmulatedFrame]:
        return self._emulator.next_round()

    def messages(self, frames: list[EmulatedFrame], user: int, number: int) -> Iterator[bytes]:
        self._due[:], sent = [frames] * (not user), np.zeros((0, len(frames)), np.complex64)
        while self._due or not self._radio.is_waiting:
            for piece in self._radio.hear(sent):
                yield from encode_samples(self._stream, *piece)
            sent = next(self._sent) if self._due or not self._radio.is_waiting else sent

    def nmse(self, estimate: np.ndarray, truth: np.ndarray, user: int) -> float | None:
        return judged_nmse(estimate, truth, user_config(self._config, user), is_iq=True)


def _all_users(wave: AnyWaveform) -> Iterator[np.ndarray]:
    """Their samples (any, K), without end."""
    sent = (transmit(wave, user, None).frames for user in range(wave.config.num_users))
    for frames in zip(*sent, strict=True):
        repeats = math.ceil(min(wave.num_samples, _PIECE) / len(frames[0]))
        whole = np.tile(np.stack(frames, axis=1), (1 if wave.config.srs else repeats, 1))
        yield from np.array_split(whole, max(len(whole) // _PIECE, 1))
