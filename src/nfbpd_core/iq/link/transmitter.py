"""One user's frames of samples, with a file or the test pattern in their data."""

import itertools
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...util import checks
from .. import AnyWaveform
from ..free.waveform import FreeWaveform
from ..nr.waveform import NrWaveform
from .packets import Carousel, read_data


class Transmission(NamedTuple):
    frames: Iterator[np.ndarray]  # without end; periods with free timing, radio frames with SRS
    round: int  # so many of them hold all the data


def transmit(
    waveform: AnyWaveform,
    user: int,
    data: bytes | str | os.PathLike[str] | None,
    amplitude: float = 1.0,
) -> Transmission:
    size = np.float32(checks.positive("amplitude", amplitude))
    if isinstance(waveform, NrWaveform):
        checks.whole("user", user, 0, waveform.config.num_users - 1)
        if data is not None:
            raise ValueError("data cannot be sent with srs, which has only pilots")
        return Transmission((each * size for each in waveform.radio_frames(user)), waveform.round)
    pattern = waveform.samples(user) * size
    if data is None:
        return Transmission(itertools.repeat(pattern), 1)
    if isinstance(waveform, FreeWaveform):
        raise ValueError('data needs timing = "shared"; free users send only pilots')
    waveform.require_data()
    carousel = Carousel(read_data(data), waveform.payload_bytes)
    return Transmission((waveform.samples(user, each) * size for each in carousel), carousel.frames)
