"""The time-domain link: the waveforms, and from samples to slots, symbols and bits."""

from typing import Any

from ..config import SystemConfig, check_config
from .free.receiver import FreeReceiver
from .free.waveform import FreeWaveform
from .front_end import FrontEnd
from .nr.receiver import NrReceiver
from .nr.waveform import NrWaveform
from .receiver import Receiver
from .waveform import Waveform

AnyWaveform = Waveform | FreeWaveform | NrWaveform


def make_waveform(config: SystemConfig) -> AnyWaveform:
    if check_config(config).srs:
        return NrWaveform(config)
    return FreeWaveform(config) if config.timing == "free" else Waveform(config)


def make_front_end(config: SystemConfig, combiner: Any = None) -> FrontEnd:
    """The combiner tells which slot is which, where the timing does not."""
    if check_config(config).srs:
        return NrReceiver(config, combiner)
    return (FreeReceiver if config.timing == "free" else Receiver)(config, combiner)
