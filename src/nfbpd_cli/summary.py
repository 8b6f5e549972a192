"""All of a run's estimates in a few lines, for each user."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from nfbpd_core import Estimate, SystemConfig
from nfbpd_core.estimate import conditions, describe_conditions
from nfbpd_core.frames import Frame
from nfbpd_core.stream.config_mismatch import likely_cause, silent_chains

from .tables import path_table

_MOST_RANGES, _MOST_CONDITIONS = 8, 4  # that are printed


@dataclass
class _User:
    snrs_db: list[float] = field(default_factory=list)
    predicted_db: list[float] = field(default_factory=list)
    poor: list[int] = field(default_factory=list)
    lost: list[int] = field(default_factory=list)
    conditions: Counter[str] = field(default_factory=Counter)
    last: Estimate | None = None
    worst: tuple[float, Frame] | None = None


class Summary:
    """A frame is named by its place among its user's frames in the output, from 0."""

    def __init__(self, config: SystemConfig, combiner: np.ndarray) -> None:
        self._config, self._combiner = config, combiner
        self._users: dict[int, _User] = {}
        self._silent = ""

    @property
    def has_estimates(self) -> bool:
        return any(user.last for user in self._users.values())

    def add(self, frame: Frame, estimate: Estimate) -> None:
        user = self._users.setdefault(frame.id.user, _User())
        number = len(user.snrs_db) + len(user.lost)
        if not estimate.slots_used:
            user.lost.append(number)
            return
        self._silent = self._silent or silent_chains(
            self._config, frame.observations[frame.present.argmax()]
        )
        user.snrs_db.append(estimate.snr_db)
        user.predicted_db.append(level := estimate.predicted_nmse_db)
        user.conditions.update(set(describe_conditions(conditions(estimate))))
        user.last = estimate
        if estimate.poor_fit:
            user.poor.append(number)
            if not (user.worst and user.worst[0] >= level):
                user.worst = level, frame

    def lines(self) -> list[str]:
        lines = [self._silent] * bool(self._silent)
        for index, user in sorted(self._users.items()):
            name = f"user {index}: " * (list(self._users) != [0])
            is_single = len(user.snrs_db) == 1 and not user.lost
            lines += [name + each for each in ([] if is_single else _over_frames(user))]
            if user.last:
                first, *rest = _describe(user.last)
                lines += [name + "last frame: " * (not is_single) + first, *rest]
            if user.worst:
                lines.append(
                    f"{name}poor fit: {likely_cause(self._config, self._combiner, user.worst[1])}"
                )
        return lines


def _over_frames(user: _User) -> list[str]:
    count, levels = len(user.snrs_db), [x for x in user.predicted_db if not math.isnan(x)]
    parts = [f"{count} frames"]
    if snrs := [each for each in user.snrs_db if not math.isnan(each)]:
        parts.append(f"median SNR {np.median(snrs):.1f} dB")
    if levels:
        parts.append(f"predicted NMSE {np.median(levels):.1f} dB, at worst {max(levels):.1f}")
    if user.poor:
        verdict = f"{len(user.poor)} of them poor: {_frames(user.poor)}"
    else:
        verdict = "all fit well" if levels else "this method does not judge its fit"
    lines = [f"{', '.join(parts)}; {verdict}"] * bool(count)
    if user.lost:
        lines.append(
            f"{len(user.lost)} lost to NaN or infinity, and written as NaN: {_frames(user.lost)}"
        )
    common = user.conditions.most_common(_MOST_CONDITIONS)
    return lines + [f"in {number} of {count} frames: {text}" for text, number in common]


def _frames(numbers: list[int]) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    ranges = [f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs[:_MOST_RANGES]]
    more = ", ..." * (len(runs) > _MOST_RANGES)
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(ranges)}{more}"


def _describe(estimate: Estimate) -> list[str]:
    line = f"SNR {estimate.snr_db:.1f} dB, noise variance {estimate.noise_variance:.3g}"
    if not math.isnan(estimate.predicted_nmse_db):
        line += f", predicted NMSE {estimate.predicted_nmse_db:.1f} dB"
    if math.isnan(estimate.snr_db) and math.isnan(estimate.predicted_nmse_db):
        line = "SNR not known"
    return [line, *describe_conditions(conditions(estimate)), *path_table(estimate)]
