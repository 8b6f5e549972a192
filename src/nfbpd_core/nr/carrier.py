"""An NR carrier's symbols in time, with the normal prefix (TS 38.211, 5.3.1 and 5.4)."""

import cmath
import math
from fractions import Fraction
from typing import Any, NamedTuple

SYMBOLS = 14  # of an NR slot
RB_SUBCARRIERS = 12
RADIO_FRAMES = 1024  # after which their numbers begin again
_SPACINGS_KHZ = (15, 30, 60, 120)
_SIZE_STEP = 128  # of the FFT, for prefixes of whole samples


class Carrier(NamedTuple):
    """Symbols and NR slots are counted from radio frame 0, and may be arrays."""

    size: int  # of the FFT
    resource_blocks: int
    subframe_slots: int
    carrier_hz: float

    @property
    def frame_slots(self) -> int:
        """In a radio frame, which lasts 10 ms."""
        return 10 * self.subframe_slots

    @property
    def prefix(self) -> int:
        """Of most symbols. The first of each half millisecond has a longer one."""
        return 9 * self.size // _SIZE_STEP

    @property
    def lowest(self) -> int:
        """The grid's subcarrier 0, among the FFT's in ascending order."""
        return (self.size - RB_SUBCARRIERS * self.resource_blocks) // 2

    def start(self, symbol: Any) -> Any:
        """The sample at which its prefix begins."""
        long_ones = -(-symbol // (SYMBOLS // 2 * self.subframe_slots))
        extra = self.size // _SIZE_STEP * self.subframe_slots
        return symbol * (self.size + self.prefix) + long_ones * extra

    def body(self, symbol: Any) -> Any:
        """The sample at which its prefix ends."""
        return self.start(symbol + 1) - self.size

    def phase(self, symbol: int) -> complex:
        """The factor that makes the carrier's phase zero where the symbol's body begins."""
        samples = self.body(symbol % (SYMBOLS * self.subframe_slots))
        cycles = Fraction(self.carrier_hz) * samples / (15000 * self.subframe_slots * self.size)
        return cmath.exp(-2j * math.pi * float(cycles % 1))


def make_carrier(size: int, rate_hz: float, resource_blocks: int, carrier_hz: float) -> Carrier:
    spacing = rate_hz / size / 1000
    if size % _SIZE_STEP:
        raise ValueError(
            f"num_subcarriers is {size}, but with srs it is the FFT's size, which must be a "
            f"multiple of {_SIZE_STEP}"
        )
    if not any(math.isclose(spacing, each) for each in _SPACINGS_KHZ):
        raise ValueError(
            f"bandwidth_hz over num_subcarriers is {spacing:g} kHz, but with srs they are the "
            "sample rate and the FFT's size, and must give a spacing of 15, 30, 60 or 120 kHz"
        )
    if RB_SUBCARRIERS * resource_blocks > size:
        raise ValueError(
            f"nr_resource_blocks is {resource_blocks}, but an FFT of {size} holds at most "
            f"{size // RB_SUBCARRIERS}"
        )
    return Carrier(size, resource_blocks, round(spacing) // 15, carrier_hz)
