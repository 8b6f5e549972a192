"""What the blocks that carry samples share: their ports, and UHD's tags."""

from fractions import Fraction
from typing import Any

import numpy as np
import pmt

from nfbpd_core import SystemConfig
from nfbpd_core.stream.samples import Marker

from .outbox import Outbox
from .tags import COMBINER

RX_TIME, RX_RATE, TIMING = map(pmt.intern, ("rx_time", "rx_rate", "timing"))
BUFFER = 2**16  # samples; with GNU Radio's 8,192, calls into Python take most of the time


def streams(count: int) -> list[Any]:
    return [np.complex64] * count


def read_time(value: Any) -> Fraction | None:
    """Seconds, from a tuple of the whole ones and the rest; None for anything else."""
    try:
        return pmt.to_uint64(pmt.tuple_ref(value, 0)) + Fraction(
            pmt.to_double(pmt.tuple_ref(value, 1))
        )
    except (ValueError, RuntimeError, OverflowError):
        return None


def read_rate(value: Any, otherwise: float | Fraction) -> float | Fraction:
    return pmt.to_double(value) if pmt.is_real(value) or pmt.is_integer(value) else otherwise


class Chains:
    """Gives each RF chain its own output, with the `Marker`'s times and combiners as tags."""

    def __init__(self, config: SystemConfig, outbox: Outbox) -> None:
        self._marker, self._outbox = Marker(config), outbox

    def put(self, first: int, samples: np.ndarray, combiner: int) -> None:
        piece, tags = self._marker.mark(first, samples, combiner), []
        if piece.combiner is not None:
            tags.append((0, COMBINER, pmt.from_uint64(piece.combiner)))
        if piece.time_s is not None:
            whole, rest = divmod(piece.time_s, 1)
            value = pmt.make_tuple(pmt.from_uint64(whole), pmt.from_double(float(rest)))
            tags.append((0, RX_TIME, value))
        for port, chain in enumerate(samples.T):
            self._outbox.put(port, chain, tags)
