"""The value of the System Config variable block."""

import dataclasses
import os
from functools import cached_property
from typing import Any

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.files.config_file import build_config, load_combiner
from nfbpd_core.methods import methods_for
from nfbpd_core.model.combiner import check_combiner, combiner_cycle

from .embedded import config_being_built


def as_combiner(config: SystemConfig, combiner: Any) -> np.ndarray:
    """From an array, a file, or None or "" for the config's own or the seeded one.

    Several, (versions, P, N_RF, N), stay several.
    """
    if isinstance(combiner, str | os.PathLike):
        combiner = load_combiner(config, combiner) if combiner else None
    if np.ndim(combiner) == 4:
        return np.array(combiner_cycle(config, combiner))
    return check_combiner(config, combiner)


@dataclasses.dataclass(frozen=True)
class _System(SystemConfig):
    combiner_file: str = dataclasses.field(default="", kw_only=True)

    def __repr__(self) -> str:
        return f"N={self.num_antennas}, M={self.num_subcarriers}, P={self.num_slots}"

    @property
    def methods(self) -> list[str]:
        return list(methods_for(self))

    @cached_property
    def combiner(self) -> np.ndarray:
        return as_combiner(self, self.combiner_file)


def system_config(file: str = "", combiner: str = "", **values: Any) -> SystemConfig:
    """A `SystemConfig` from a TOML file or else from `values`.

    It has a `.combiner`, and the `.methods` that can run on its array.
    With no arguments it is the flowgraph's, while Companion builds an Embedded Python Block.
    """
    if not (file or combiner or values) and (config := config_being_built()):
        return config
    given = {} if file else {key: value for key, value in values.items() if not _is_blank(value)}
    system = _System(**vars(build_config(file, given, {})), combiner_file=combiner)
    if combiner:
        _ = system.combiner  # a wrong file turns the block red now
    return system


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value)
