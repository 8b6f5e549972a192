"""Near-field wideband channel estimation. Imports without GNU Radio.

The names below and `nfbpd_core.sweep` are the public interface; other modules are internal.
"""

from .beamforming import beamforming_weights
from .combiner import random_combiner
from .config import SystemConfig
from .estimate import Estimate, Estimator, Path
from .files.config_file import load_config
from .files.recording import Recording
from .files.traces import Trace
from .grid import PolarGrid
from .methods import METHODS, make_estimator
from .metrics import nmse
from .sim.emulator import Emulator
from .sim.impairments import Impairments
from .sim.link import LinkFaults
from .sim.scene import ChannelModel
from .stream.wire import read_estimate

__all__ = [
    "METHODS",
    "ChannelModel",
    "Emulator",
    "Estimate",
    "Estimator",
    "Impairments",
    "LinkFaults",
    "Path",
    "PolarGrid",
    "Recording",
    "SystemConfig",
    "Trace",
    "beamforming_weights",
    "load_config",
    "make_estimator",
    "nmse",
    "random_combiner",
    "read_estimate",
]
