"""The one description of a system, behind Python, TOML, flags and blocks."""

from .keys import KEYS, LAYOUTS, MODULATIONS, PILOT_NAMES
from .sounding import pattern_of, user_config
from .system import (
    SPEED_OF_LIGHT,
    SystemConfig,
    ascending_rows,
    at_antennas,
    chain_response,
    check_config,
    follows_slots,
    ignored_values,
    judged_rows,
    least_dwell,
    pilot_mask,
)

__all__ = [
    "KEYS",
    "LAYOUTS",
    "MODULATIONS",
    "PILOT_NAMES",
    "SPEED_OF_LIGHT",
    "SystemConfig",
    "ascending_rows",
    "at_antennas",
    "chain_response",
    "check_config",
    "follows_slots",
    "ignored_values",
    "judged_rows",
    "least_dwell",
    "pattern_of",
    "pilot_mask",
    "user_config",
]
