"""The IQ Transmitter block."""

import itertools
from typing import Any

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.iq import make_waveform
from nfbpd_core.iq.link.transmitter import transmit
from nfbpd_core.util import checks

from .block import DONE, Arrays, Block
from .outbox import Outbox
from .samples import BUFFER, streams


class iq_transmitter(Block):
    """One user's samples, frame after frame: sync, pilots and data; its free period; or its SRS.

    Args:
        config: the system.
        user: from 0 to `num_users` - 1.
        data: a file, or bytes, to send round and round; "" is the test pattern.
        amplitude: the samples' rms. For a radio, 0.2 keeps the peaks below 1.
        frames: after which the block is done; 0 is endless.
    """

    def __init__(
        self,
        config: SystemConfig,
        *,
        user: int = 0,
        data: Any = "",
        amplitude: float = 1.0,
        frames: int = 0,
    ) -> None:
        wave = make_waveform(config)
        sent = transmit(wave, user, None if data == "" else data, amplitude)
        super().__init__("IQ Transmitter", None, streams(1))
        self.set_min_output_buffer(0, BUFFER // 4)
        pieces, length = sent.frames, len(wave.samples(user))
        if repeats := min(wave.num_samples, BUFFER // 4) // length * (config.timing == "free"):
            pieces, length = itertools.repeat(np.tile(next(pieces), repeats)), length * repeats
        count = -(-checks.whole("frames", frames, 0) * wave.num_samples // length)
        self._frames = itertools.islice(pieces, count or None)
        self._outbox, self._finishing = Outbox(self), False

    def finish(self) -> None:
        """End after the present frame, so that the flowgraph runs dry and stops."""
        self._finishing = True

    def _close(self) -> None:
        self._finishing = False

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if not self._outbox:
            frame: np.ndarray | None = None if self._finishing else next(self._frames, None)
            if frame is None:
                return DONE
            self._outbox.put(0, frame)
        return self._outbox.write(outputs)
