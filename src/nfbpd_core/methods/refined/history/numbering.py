"""The track numbers that a user sees.

The tracker follows a path while its phases can be predicted. A source that walks faster than that,
or is hidden for a while, comes back as a new path. Global nearest-neighbour association gives that
path the source's old number.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ....config import SPEED_OF_LIGHT, SystemConfig
from ....estimate import NO_TRACK, Path
from ....util import limits
from ...delays import delay_window

_STEP_M = 0.25  # in a frame: a run, at 20 frames a second
_MOST_STEPS = 4  # however long a source has been away
_KEPT_FRAMES = 30  # for which a source is waited for, if it was seen more than once
_SIGMAS = 3.0


class _Detection(NamedTuple):
    path: Path
    frame: int
    is_confirmed: bool


class Numbering:
    def __init__(self, config: SystemConfig) -> None:
        self._period_s = delay_window(config)[1] / config.bandwidth_hz
        self._frame = self._last_frame = self._count = 0
        self._by_track: dict[int, int] = {}
        self._seen: dict[int, _Detection] = {}

    def skip(self, frames: int) -> None:
        self._frame += frames

    def known(self, tracks: list[int]) -> list[int]:
        """The numbers of those of the tracker's tracks that the last frame had."""
        return [self._by_track.get(each, NO_TRACK) for each in tracks]

    def complete(self, tracks: list[int], paths: list[Path]) -> None:
        """Give the others their numbers in `paths`, and go on to the next frame."""
        new = [index for index, path in enumerate(paths) if path.track_id == NO_TRACK]
        if new:
            new.sort(key=lambda index: -paths[index].power)
            found = self._associate(paths, new[: limits.LISTED_PATHS])
            for index in new:
                paths[index] = replace(paths[index], track_id=found.get(index, self._count))
                self._count += index not in found
        for path in paths:
            self._seen[path.track_id] = _Detection(path, self._frame, path.track_id in self._seen)
        self._by_track = {track: path.track_id for track, path in zip(tracks, paths, strict=True)}
        self._last_frame, self._frame = self._frame, self._frame + 1

    def _associate(self, paths: list[Path], new: list[int]) -> dict[int, int]:
        """A lost source's number for each of these indices that has one."""
        self._seen = {
            number: each
            for number, each in self._seen.items()
            if each.frame == self._last_frame
            or (each.is_confirmed and self._frame - each.frame <= _KEPT_FRAMES)
        }
        lost = self._seen.keys() - {path.track_id for path in paths}
        strongest = sorted(lost, key=lambda number: -self._seen[number].path.power)
        numbers = strongest[: limits.LISTED_PATHS]
        costs = np.ones((len(new), len(numbers)))  # the gate's edge: as much as no pair costs
        for (row, index), (column, number) in itertools.product(enumerate(new), enumerate(numbers)):
            costs[row, column] = min(self._apart(paths[index], self._seen[number]), 1.0)
        pairs = zip(*scipy.optimize.linear_sum_assignment(costs), strict=True)
        return {new[row]: numbers[column] for row, column in pairs if costs[row, column] < 1}

    def _apart(self, path: Path, before: _Detection) -> float:
        """The squared distance in delay and direction, of which 1 is the gate's edge."""
        old, travel_m = before.path, _STEP_M * min(self._frame - before.frame, _MOST_STEPS)
        later_s = math.remainder(path.delay_s - old.delay_s, self._period_s)
        apart = _gated(later_s, travel_m / SPEED_OF_LIGHT, path.delay_sd_s, old.delay_sd_s)
        if apart > 1:
            return apart
        travel_rad = travel_m / max(path.distance_range_m[0], old.distance_range_m[0], travel_m)
        aside = math.remainder(path.angle_rad - old.angle_rad, 2 * math.pi)
        up = path.elevation_rad - old.elevation_rad
        apart += _gated(aside, travel_rad, path.angle_sd_rad, old.angle_sd_rad)
        return apart + _gated(up, travel_rad, path.elevation_sd_rad, old.elevation_sd_rad)


def _gated(difference: float, motion: float, sd: float, other_sd: float) -> float:
    """A squared difference over what motion and noise allow; 0 for one that is not measured."""
    ratio = difference / (motion + _SIGMAS * math.hypot(sd, other_sd))
    return 0.0 if math.isnan(ratio) else ratio**2
