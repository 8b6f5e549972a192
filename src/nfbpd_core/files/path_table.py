"""Paths as the rows of a table, with their places in metres."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

import numpy as np

from ..config import SystemConfig
from ..estimate import Path
from ..frames import Result
from ..model.array import array_of

PLACE = ("angle_rad", "elevation_rad", "distance_m", "x_m", "y_m", "z_m")
PATH = (*PLACE, "delay_s", "doppler_rad_per_slot", "power")
_ERRORS = ("angle_sd_rad", "elevation_sd_rad", "delay_sd_s", "distance_low_m", "distance_high_m")
COLUMNS: dict[str, type] = {
    "time_s": float,
    "user": np.uint16,
    "frame": np.uint64,
    "track_id": np.int64,
    **dict.fromkeys((*PATH, *_ERRORS), float),
    "poor_fit": np.uint8,
    "predicted_nmse_db": float,
}


def path_values(config: SystemConfig, path: Path) -> list[float]:
    """Those of `PATH`."""
    seen = path.angle_rad, path.elevation_rad, path.distance_m
    return [*seen, *array_of(config).point_m(*seen), path.delay_s, path.turn_rad, path.power]


def path_rows(config: SystemConfig, result: Result) -> Iterator[list[Any]]:
    """Those of `COLUMNS`."""
    name, estimate = result
    for path in estimate.paths:
        errors = path.angle_sd_rad, path.elevation_sd_rad, path.delay_sd_s, *path.distance_range_m
        values = [name.time_ns / 10**9 or math.nan, name.user, name.frame, path.track_id]
        values += [
            *path_values(config, path),
            *errors,
            estimate.poor_fit,
            estimate.predicted_nmse_db,
        ]
        yield [kind(value) for kind, value in zip(COLUMNS.values(), values, strict=True)]


def write_rows(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    """As CSV, with every digit. The values are all numbers."""
    for row in rows:
        print(*row, sep=",", file=file)
