"""Each user's SRS as samples, and the times at which the array takes up each slot's setting."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.fft

from ...config import SystemConfig, ascending_rows, check_config, pattern_of
from ...nr.carrier import SYMBOLS
from ...nr.pattern import Comb
from ...util import checks

_MOST_WRITTEN = 2**24  # samples, unless more are asked for


class NrWaveform:
    """The SRS symbol of index i is pilot slot i modulo P. A symbol's samples have an rms of 1.

    Attributes:
        early: samples by which the FFT's window begins before the prefix ends.
        prefix: the span of delays that emulated channels keep to.
        frame_samples, num_samples: of a frame, on average; and that rounded up.
        schedule_samples: after which the slots' times repeat.
    """

    def __init__(self, config: SystemConfig) -> None:
        self.config, self.pattern = check_config(config), pattern_of(config)
        self.rows, self.carrier = ascending_rows(config), self.pattern.carrier
        self.early, self.prefix = self.carrier.prefix // 4, int(self.pattern.delay_span * 3 / 4)
        slots = math.lcm(self.carrier.subframe_slots, *(each.period_slots for each in config.srs))
        count, samples = (
            self.pattern.index_from(SYMBOLS * slots),
            self.carrier.start(SYMBOLS * slots),
        )
        self._scheduled = math.lcm(count, config.num_slots)
        self.schedule_samples = self._scheduled // count * samples
        self.frame_samples = samples * config.num_slots / count
        self.num_samples = math.ceil(self.frame_samples)
        self._lead = self._find_lead(count)

    def edge(self, index: np.ndarray) -> np.ndarray:
        """The sample at which the array takes up the setting of each of these SRS symbols."""
        return np.asarray(self.carrier.start(self.pattern.symbol(index)) - self._lead)

    @cached_property
    def edges(self) -> np.ndarray:
        """Those within `schedule_samples`."""
        return self.edge(np.arange(self._scheduled))

    @property
    def round(self) -> int:
        """The radio frames of a file: as many as the pattern has, within reason."""
        return max(min(self._pattern_frames, _MOST_WRITTEN // self.radio_frame_samples), 1)

    @property
    def radio_frame_samples(self) -> int:
        return int(self.carrier.start(SYMBOLS * self.carrier.frame_slots))

    def amplitude(self, comb: Comb) -> float:
        return math.sqrt(self.carrier.size / comb.length)

    def body(self, comb: Comb, user: int) -> np.ndarray:
        """(M,): a user's symbol without its prefix and the carrier's phase."""
        bins = np.zeros(self.carrier.size, np.complex64)
        bins[comb.bins] = comb.sequence * self.pattern.shifted(user, comb.length)
        return scipy.fft.ifft(np.fft.ifftshift(bins), norm="ortho") * self.amplitude(comb)

    def samples(self, user: int = 0, radio_frame: int = 0) -> np.ndarray:
        """10 ms, complex64."""
        checks.whole("user", user, 0, self.config.num_users - 1)
        pattern, carrier = self.pattern, self.carrier
        out, count = np.zeros(self.radio_frame_samples, np.complex64), SYMBOLS * carrier.frame_slots
        for index in range(*(pattern.index_from(count * (radio_frame + n)) for n in (0, 1))):
            symbol = int(pattern.symbol(index)) % count
            for comb in (each for each in pattern.combs(index) if user in each.users):
                start, end = carrier.start(symbol), carrier.start(symbol + 1)
                body = self.body(comb, user) * carrier.phase(symbol)
                out[start:end] = body[np.arange(start - end, 0) % carrier.size]
        return out

    def radio_frames(self, user: int) -> Iterator[np.ndarray]:
        """Without end."""
        if self._pattern_frames == 1:
            return itertools.repeat(self.samples(user))
        return (self.samples(user, number) for number in itertools.count())

    def describe(self) -> str:
        return (
            f"radio frames of 10 ms from number 0; the SRS repeats after {self._pattern_frames}. A "
            f"frame of {self.config.num_slots} SRS symbols lasts "
            f"{1e3 * self.num_samples / self.config.bandwidth_hz:g} ms"
        )

    @property
    def _pattern_frames(self) -> int:
        return self.pattern.slots // math.gcd(self.pattern.slots, self.carrier.frame_slots)

    def _find_lead(self, count: int) -> int:
        """A switch that cannot settle within the prefix begins before it, if no SRS is there."""
        spare, settling = self.carrier.prefix - self.early, self.config.settling_samples
        symbols = self.pattern.symbol(np.arange(count + 1))
        free = int((self.carrier.start(symbols[1:]) - self.carrier.start(symbols[:-1] + 1)).min())
        if settling > spare + free:
            raise ValueError(
                f"settling_samples is {settling}, but these SRS symbols leave the switch only "
                f"{spare + free}; send them further apart"
            )
        return max(settling - spare, 0)
