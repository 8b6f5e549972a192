"""Near-field wideband channel estimation. Imports without GNU Radio.

The names below and `nfbpd_core.sweep` are the public interface; other modules are internal.
"""

from .beamforming.hybrid import Beams, hybrid_beams
from .beamforming.weights import beamforming_weights
from .config import SystemConfig
from .estimate import Estimate, Estimator, Path
from .files.config_file import load_config
from .files.recording import Recording
from .files.traces import Trace
from .methods import METHODS, make_estimator
from .methods.aiming import aim_combiner
from .metrics import nmse
from .model.combiner import random_combiner, remove_pilots
from .model.grid import PolarGrid
from .sim.emulator import Emulator
from .sim.impairments import Impairments
from .sim.link import LinkFaults
from .sim.radio_faults import RadioFaults
from .sim.scene import ChannelModel
from .stream.link_wire import read_beams, read_combiner
from .stream.wire import read_estimate

__all__ = [
    "METHODS",
    "Beams",
    "ChannelModel",
    "Emulator",
    "Estimate",
    "Estimator",
    "Impairments",
    "LinkFaults",
    "Path",
    "PolarGrid",
    "RadioFaults",
    "Recording",
    "SystemConfig",
    "Trace",
    "aim_combiner",
    "beamforming_weights",
    "hybrid_beams",
    "load_config",
    "make_estimator",
    "nmse",
    "random_combiner",
    "read_beams",
    "read_combiner",
    "read_estimate",
    "remove_pilots",
]
