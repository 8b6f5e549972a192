"""GNU Radio blocks for near-field wideband channel estimation; docs/blocks.md lists them."""

from . import companion  # noqa: F401  # for the blocks' definitions
from .apply_weights import apply_weights
from .beam_sink import zmq_beam_sink
from .beamformer import beamformer
from .block import exit_on_failure
from .combiner_sink import zmq_combiner_sink
from .data_emulator import data_emulator
from .displays import path_map, strip_chart
from .emulator import channel_emulator, slot_player
from .equaliser import data_equaliser
from .estimator import channel_estimator
from .iq_receiver import iq_receiver
from .monitor import monitor
from .probes import beam_probe, nmse_probe
from .radio import emulated_radio
from .recorder import estimate_recorder
from .switch_driver import switch_driver
from .system import system_config
from .transmitter import iq_transmitter
from .zmq_sinks import zmq_estimate_sink, zmq_slot_sink
from .zmq_sources import zmq_estimate_source, zmq_iq_source, zmq_nr_source, zmq_slot_source

__all__ = [
    "apply_weights",
    "beam_probe",
    "beamformer",
    "channel_emulator",
    "channel_estimator",
    "data_emulator",
    "data_equaliser",
    "emulated_radio",
    "estimate_recorder",
    "exit_on_failure",
    "iq_receiver",
    "iq_transmitter",
    "monitor",
    "nmse_probe",
    "path_map",
    "slot_player",
    "strip_chart",
    "switch_driver",
    "system_config",
    "zmq_beam_sink",
    "zmq_combiner_sink",
    "zmq_estimate_sink",
    "zmq_estimate_source",
    "zmq_iq_source",
    "zmq_nr_source",
    "zmq_slot_sink",
    "zmq_slot_source",
]
