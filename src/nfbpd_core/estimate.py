"""What an estimator returns."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


@dataclass(frozen=True)
class Path:
    """One path, seen from the antennas' centroid.

    Attributes:
        angle_rad: azimuth, from boresight (x) towards y; for a line, the angle from broadside.
        distance_m: where the wavefront seems to start; infinite if it cannot be told from a plane.
        power: its mean |H|^2 per antenna and subcarrier.
        delay_s: known only modulo M / B; NaN when the gain has no dominant delay.
        elevation_rad: above the horizontal; NaN for a line, which cannot see it.
    """

    angle_rad: float
    distance_m: float
    power: float
    delay_s: float = math.nan
    elevation_rad: float = math.nan


@dataclass(frozen=True, eq=False)
class Estimate:
    """A channel estimate with what is known of its quality.

    Attributes:
        channel: H, (M, N) complex64.
        paths: strongest first.
        noise_variance: per antenna, before the combiner; NaN if it cannot be told from channel.
        snr_db: the channel's received power over that noise.
        predicted_nmse_db: the NMSE that the method expects; NaN if it makes no prediction.
        poor_fit: the predicted NMSE is worse than -15 dB, or the frame seems misread.
        slots_used: how many slots went into it.
    """

    channel: np.ndarray
    paths: tuple[Path, ...] = ()
    noise_variance: float = math.nan
    snr_db: float = math.nan
    predicted_nmse_db: float = math.nan
    poor_fit: bool = False
    slots_used: int = 0


class Estimator(Protocol):
    """Anything that turns a frame into an estimate. One instance serves one thread at a time."""

    def estimate(self, observations: np.ndarray, present: np.ndarray | None = None) -> Estimate:
        """Estimate from observations (P, M, N_RF); `present` marks the slots that came."""


STATISTICS = ("noise_variance", "snr_db", "predicted_nmse_db")


def to_json(estimate: Estimate) -> dict[str, Any]:
    """All but the channel, as strict JSON: NaN and infinity become null."""

    def finite(values: dict[str, float]) -> dict[str, float | None]:
        return {key: value if math.isfinite(value) else None for key, value in values.items()}

    return {
        "paths": [finite(vars(path)) for path in estimate.paths],
        **finite({name: getattr(estimate, name) for name in STATISTICS}),
        "poor_fit": estimate.poor_fit,
    }


def from_json(details: Any, channel: np.ndarray, slots_used: int) -> Estimate:
    """The inverse of `to_json`. Another sender may leave out any key."""

    def number(source: dict[str, Any], key: str, missing: float = math.nan) -> float:
        return missing if source.get(key) is None else float(source[key])

    try:
        paths = tuple(
            Path(
                number(path, "angle_rad"),
                number(path, "distance_m", math.inf),
                number(path, "power"),
                number(path, "delay_s"),
                number(path, "elevation_rad"),
            )
            for path in details.get("paths") or ()
        )
        noise, snr_db, predicted = (number(details, name) for name in STATISTICS)
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"an estimate's JSON does not have the documented form: {error}") from None
    poor_fit = bool(details.get("poor_fit"))
    return Estimate(channel, paths, noise, snr_db, predicted, poor_fit, slots_used)
