"""What an estimator returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import orjson

from .metrics import decibels
from .util import checks

NO_TRACK, ANY_DISTANCE = -1, (0.0, math.inf)


@dataclass(frozen=True)
class Path:
    """One path, seen from the antennas' centroid.

    Attributes:
        angle_rad: azimuth, from boresight (x) towards y; for a line, the angle from broadside.
        distance_m: where the wavefront seems to start; infinite if it cannot be told from a plane.
        power: its mean |H|^2 per antenna and subcarrier.
        delay_s: known only modulo M / B; NaN when the gain has no dominant delay.
        elevation_rad: above the horizontal; NaN for a line, which cannot see it.
        turn_rad: its Doppler shift, as a phase step from slot to slot; 0 unless one is detected.
        track_id: the same from frame to frame, among one user's paths; -1 without tracking.
        angle_sd_rad, elevation_sd_rad, delay_sd_s: standard deviations; NaN if not known.
        distance_range_m: a 95% interval, which may end at infinity.
    """

    angle_rad: float
    distance_m: float
    power: float
    delay_s: float = math.nan
    elevation_rad: float = math.nan
    turn_rad: float = 0.0
    track_id: int = NO_TRACK
    angle_sd_rad: float = math.nan
    elevation_sd_rad: float = math.nan
    delay_sd_s: float = math.nan
    distance_range_m: tuple[float, float] = ANY_DISTANCE


@dataclass(frozen=True, eq=False)
class Estimate:
    """A channel estimate with what is known of its quality.

    Attributes:
        channel: H, (M, N) complex64.
        paths: strongest first.
        noise_variance: per antenna, before the combiner; NaN if it cannot be told from channel.
        snr_db: the channel's received power over that noise.
        predicted_nmse_db: the NMSE that the method expects; NaN if it makes no prediction.
        poor_fit: a method that predicts its NMSE expects worse than -15 dB, or cannot say.
        slots_used: how many slots went into it.
        noisy_subcarriers, noisy_slots, noisy_chains: those that had more noise than the others,
            and so counted for less or for nothing. A subcarrier is named by its row in `channel`.
        interferers: other transmitters that were cancelled. Their `delay_s` is NaN.
        not_yet_known: what a calibration has still to learn, in words.
        aimed_at: from a receiver that aims its pilots, the combiner's main lobes. Their `power` is
            the gain over random phases.
        iq: from a receiver of samples, those of `IQ_KEYS` that it knows, as in its counters.
    """

    channel: np.ndarray
    paths: tuple[Path, ...] = ()
    noise_variance: float = math.nan
    snr_db: float = math.nan
    predicted_nmse_db: float = math.nan
    poor_fit: bool = False
    slots_used: int = 0
    noisy_subcarriers: tuple[int, ...] = ()
    noisy_slots: tuple[int, ...] = ()
    noisy_chains: tuple[int, ...] = ()
    interferers: tuple[Path, ...] = ()
    not_yet_known: tuple[str, ...] = ()
    aimed_at: tuple[Path, ...] = ()
    iq: dict[str, float] = field(default_factory=dict)


class Estimator(Protocol):
    """Anything that turns a frame into an estimate. One instance serves one thread at a time."""

    def estimate(self, observations: np.ndarray, present: np.ndarray | None = None) -> Estimate:
        """Estimate from observations (P, M, N_RF); `present` marks the slots that came.

        Where the combiner changes, a frame's own is passed as the keyword `combiner`.
        """


STATISTICS = ("noise_variance", "snr_db", "predicted_nmse_db")
# Not yet known.
GAINS, ANTENNAS, ANGLE = (
    "gains",
    "antennas apart from the channel",
    "absolute angle",
)
POOR_FIT_DB = -15.0  # of the predicted NMSE
NOISY = ("noisy_subcarriers", "noisy_slots", "noisy_chains")
_MAX_NAMED = 4  # of those, in words
IQ_KEYS = "locked", "locks", "frequency_offset_hz", "clock_offset_ppm", "switch_late_samples"
_DEVIATIONS = "angle_sd_rad", "elevation_sd_rad", "delay_sd_s"


def with_prediction(estimate: Estimate, nmse: float, **fields: Any) -> Estimate:
    """With this predicted NMSE, as a ratio, and the verdict on it. NaN is a poor fit."""
    level_db = min(decibels(nmse), 0.0)
    verdict: dict[str, Any] = {
        "predicted_nmse_db": level_db,
        "poor_fit": estimate.poor_fit or not level_db <= POOR_FIT_DB,
    }
    return Estimate(**vars(estimate) | verdict | fields)


def with_more_error(estimate: Estimate, nmse: float, **fields: Any) -> Estimate:
    """The same for an error on top of the predicted one. With no prediction there is no verdict."""
    if not nmse or math.isnan(estimate.predicted_nmse_db):
        return Estimate(**vars(estimate) | fields)
    return with_prediction(
        estimate, 10 ** (min(estimate.predicted_nmse_db, 0) / 10) + nmse, **fields
    )


def _path_fields(path: Path) -> dict[str, Any]:
    """A track and errors that are not known are left out."""
    fields = vars(path).copy()
    if path.track_id == NO_TRACK:
        del fields["track_id"]
    for name in _DEVIATIONS:
        if not math.isfinite(fields[name]):
            del fields[name]
    if not 0 < path.distance_range_m[0] < math.inf:
        del fields["distance_range_m"]
    return fields


def _strict(content: Any) -> bytes:
    """As JSON, in which NaN and infinity become null."""
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)


_CONDITIONS: tuple[tuple[str, Callable[[Any], Any]], ...] = (
    *((name, int) for name in NOISY),
    ("not_yet_known", str),
    ("interferers", lambda path: orjson.loads(_strict(_path_fields(path)))),
)


def conditions(estimate: Estimate) -> dict[str, list[Any]]:
    """What disturbed the frame and what is not yet known, as JSON, without the empty lists."""
    fields = vars(estimate)
    return {name: list(map(kind, fields[name])) for name, kind in _CONDITIONS if len(fields[name])}


def describe_conditions(conditions: dict[str, Any]) -> list[str]:
    """A phrase for each of an estimate's `conditions`."""
    phrases = []
    for key, noun in zip(NOISY, ("subcarrier", "slot", "RF chain"), strict=True):
        if found := conditions.get(key):
            named = f"noisy {noun}{'s' * (len(found) > 1)} {' '.join(map(str, found))}"
            phrases.append(named if len(found) <= _MAX_NAMED else f"{len(found)} noisy {noun}s")
    for each in conditions.get("interferers", ()):
        degrees = math.nan if each["angle_rad"] is None else math.degrees(each["angle_rad"])
        phrases.append(f"cancelled an interferer at {degrees:.0f} degrees")
    if unknown := conditions.get("not_yet_known"):
        phrases.append(f"not yet known: {' / '.join(unknown)}")
    return phrases


def json_text(estimate: Estimate, **more: float) -> bytes:
    """All but the channel, as strict JSON."""
    content: dict[str, Any] = {"paths": list(map(_path_fields, estimate.paths))}
    for name in STATISTICS:
        content[name] = getattr(estimate, name)
    content["poor_fit"] = bool(estimate.poor_fit)
    content |= conditions(estimate)
    if estimate.aimed_at:
        content["aimed_at"] = list(map(_path_fields, estimate.aimed_at))
    if estimate.iq:
        content["iq"] = estimate.iq
    return _strict(content | more)


def to_json(estimate: Estimate) -> dict[str, Any]:
    return orjson.loads(json_text(estimate))


def _number(source: dict[str, Any], key: str, missing: float = math.nan) -> float:
    return missing if source.get(key) is None else float(source[key])


def _path_from_json(path: dict[str, Any]) -> Path:
    nearest, furthest = path.get("distance_range_m") or ANY_DISTANCE
    track = path.get("track_id")
    return Path(
        _number(path, "angle_rad"),
        _number(path, "distance_m", math.inf),
        _number(path, "power"),
        _number(path, "delay_s"),
        _number(path, "elevation_rad"),
        _number(path, "turn_rad", 0.0),
        NO_TRACK if track is None else checks.whole("track_id", track, NO_TRACK, 2**53),
        **{name: _number(path, name) for name in _DEVIATIONS},
        distance_range_m=(float(nearest), math.inf if furthest is None else float(furthest)),
    )


def from_json(details: Any, channel: np.ndarray, slots_used: int) -> Estimate:
    """The inverse of `to_json`. Another sender may leave out any key."""
    try:
        fields: dict[str, Any] = {name: _number(details, name) for name in STATISTICS}
        fields |= {
            name: tuple(checks.whole(name, each, 0, 65535) for each in details.get(name) or ())
            for name in NOISY
        }
        fields |= {
            name: tuple(map(_path_from_json, details.get(name) or ()))
            for name in ("paths", "interferers", "aimed_at")
        }
        iq = details.get("iq") or {}
        fields["iq"] = {key: float(iq[key]) for key in IQ_KEYS if iq.get(key) is not None}
        fields["not_yet_known"] = tuple(map(str, details.get("not_yet_known") or ()))
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"an estimate's JSON does not have the documented form: {error}") from None
    return Estimate(
        channel, poor_fit=bool(details.get("poor_fit")), slots_used=slots_used, **fields
    )
