"""One pseudo-random symbol, repeated. docs/free-running.md describes it."""

import math

import numpy as np
import scipy.fft

from ...config import SystemConfig, ascending_rows, check_config, least_dwell, pilot_mask
from ...model.combiner import random_phases
from ...util import checks

_PHASE_BITS = 8
_PILOTS_A_USER = 16  # for the fewest delays that one path takes up


class FreeWaveform:
    """Any M samples in a row hold a whole period, so no prefix or trigger is needed.

    A chirp would not do, as a frequency offset looks like a delay on it.

    Attributes:
        symbols: (K, M), ascending, for a mean power of 1.
        edges: (P + 1,): the sample of a frame at which each slot's setting begins, and the end.
        num_samples: of a frame, after which the schedule repeats.
        prefix: the span of delays that emulated channels keep to.
    """

    def __init__(self, config: SystemConfig) -> None:
        self.config, count, users = check_config(config), config.num_subcarriers, config.num_users
        self.rows = ascending_rows(config)
        self.has_pilot = pilot_mask(config)[self.rows]
        if (used := int(self.has_pilot.sum())) < _PILOTS_A_USER * users:
            raise ValueError(
                f"{used} subcarriers are in use, but free timing needs {_PILOTS_A_USER} for each "
                f"user, which is {_PILOTS_A_USER * users}"
            )
        phases = np.array([random_phases("free", k, (count,), _PHASE_BITS) for k in range(users)])
        self.symbols = phases * self.has_pilot * math.sqrt(count / used)
        self.dwell = config.dwell_samples or least_dwell(config)
        self.edges = np.arange(config.num_slots + 1) * self.dwell
        self.num_samples, self.prefix = int(self.edges[-1]), count // max(4, 2 * users)
        self.schedule_samples = self.num_samples

    def samples(self, user: int = 0) -> np.ndarray:
        """One period, (M,) complex64."""
        symbol = self.symbols[checks.whole("user", user, 0, self.config.num_users - 1)]
        return scipy.fft.ifft(np.fft.ifftshift(symbol), norm="ortho").astype(np.complex64)

    def describe(self) -> str:
        return (
            f"a period is {self.config.num_subcarriers} samples; repeat it without a gap. The "
            f"array holds each of {self.config.num_slots} slots for {self.dwell} samples"
        )
