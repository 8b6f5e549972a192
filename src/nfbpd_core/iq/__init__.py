"""The time-domain link: the waveforms, and from samples to slots, symbols and bits."""

from typing import Any

from ..config import SystemConfig, check_config
from .combiner_log import CombinerLog
from .free.synchroniser import FreeTiming
from .free.waveform import FreeWaveform
from .front_end import FrontEnd
from .nr.synchroniser import SrsTiming
from .nr.waveform import NrWaveform
from .shared.synchroniser import SharedTiming
from .waveform import Waveform

AnyWaveform = Waveform | FreeWaveform | NrWaveform


def make_waveform(config: SystemConfig) -> AnyWaveform:
    if check_config(config).srs:
        return NrWaveform(config)
    return FreeWaveform(config) if config.timing == "free" else Waveform(config)


def make_front_end(config: SystemConfig, combiner: Any = None) -> FrontEnd:
    """The combiner tells which slot is which, where the timing does not."""
    log = CombinerLog(check_config(config), combiner)
    kind = SrsTiming if config.srs else FreeTiming if config.timing == "free" else SharedTiming
    return FrontEnd(config, kind(config, log), log)
