"""The Data Emulator block."""

import math

import numpy as np

from nfbpd_core import Estimate, SystemConfig
from nfbpd_core.config import at_antennas, check_config
from nfbpd_core.sim.scene import complex_normal
from nfbpd_core.util import checks, limits

from .block import Arrays, Block, vector
from .tags import Item, Items, write_item


class data_emulator(Block):
    """True channels in; out, once a frame, what the antennas (M, N) receive as all users send QPSK.

    Args:
        config: the system.
        users: K, as in the Channel Emulator, whose tags give the noise.
        seed: of symbols and noise.
    """

    def __init__(self, config: SystemConfig, *, users: int = 1, seed: int = 0) -> None:
        shape = check_config(config).channel_shape
        super().__init__("Data Emulator", [vector(shape)], [vector(shape)])
        self.set_min_output_buffer(0, 16)
        self._users = checks.whole("users", users, 1, limits.MAX_USERS)
        self._rng = np.random.default_rng(checks.whole("seed", seed, 0))
        self._config = config
        self._items = Items(self, 0, shape)
        self._received = np.zeros(shape, np.complex64)

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        name, truth, *_ = self._items.peek(inputs[0])
        corners = self._rng.integers(4, size=(len(truth.channel), 1)) + 0.5
        place = name.user if self._items.tagged else self.nitems_read(0)
        if place % self._users == 0:  # a stop may have cut the last frame short
            self._received[:] = 0
        symbols = np.exp(0.5j * np.pi * corners).astype(np.complex64)
        self._received += at_antennas(self._config, truth.channel) * symbols
        complete = (place + 1) % self._users == 0
        self.consume(0, 1)
        if complete:
            deviation = math.sqrt(np.nan_to_num(truth.noise_variance))
            self._received += complex_normal(self._rng, *truth.channel.shape) * deviation
            write_item(self, 0, outputs[0], 0, Item(name, Estimate(self._received)))
        return int(complete)
