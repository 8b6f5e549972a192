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


def _real(value: Any) -> float:
    if isinstance(value, complex | np.complexfloating):
        raise TypeError(f"{value} is not real")
    return float(value)


def _fields(given: Any, kind: type, converters: dict[str, Callable[[Any], Any]]) -> dict[str, Any]:
    """Of a `kind` or of its JSON object, in plain types. None is a value that is not known."""
    if not isinstance(given, kind | dict):
        raise ValueError(f"{given!r:.40} is no {kind.__name__}")
    source, fields = given if isinstance(given, dict) else vars(given), {}
    for name, convert in converters.items():
        try:
            if source.get(name) is not None:
                fields[name] = convert(source[name])
        except (AttributeError, TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{name}: {error}") from None
    return fields


def _distance_range(ends: Any) -> tuple[float, float]:
    nearest, furthest = ends if len(ends) else ANY_DISTANCE
    return _real(nearest), math.inf if furthest is None else _real(furthest)


def _paths(paths: Any) -> tuple[Path, ...]:
    unknown = {"angle_rad": math.nan, "distance_m": math.inf, "power": math.nan}
    return tuple(Path(**unknown | _fields(each, Path, _PATH_FIELDS)) for each in paths)  # type: ignore[arg-type]


def _indices(values: Any) -> tuple[int, ...]:
    return tuple(checks.whole("an index", each, 0, 65535) for each in values)


_PATH_FIELDS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(Path.__dataclass_fields__, _real),
    "track_id": lambda value: checks.whole("it", value, NO_TRACK, 2**53),
    "distance_range_m": _distance_range,
}
_ESTIMATE_FIELDS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(STATISTICS, _real),
    **dict.fromkeys(NOISY, _indices),
    **dict.fromkeys(("paths", "interferers", "aimed_at"), _paths),
    "poor_fit": bool,
    "not_yet_known": lambda words: (words,) if isinstance(words, str) else tuple(map(str, words)),
    "iq": lambda values: _fields(values, dict, dict.fromkeys(IQ_KEYS, _real)),
}


def plain_fields(estimate: Any) -> dict[str, Any]:
    """Those of another program's `Estimate`, or its JSON, beside the channel and `slots_used`."""
    return _fields(estimate, Estimate, _ESTIMATE_FIELDS)


def from_json(details: Any, channel: np.ndarray, slots_used: int) -> Estimate:
    """The inverse of `to_json`. Another sender may leave out any key."""
    try:
        return Estimate(channel, slots_used=slots_used, **plain_fields(details))
    except ValueError as error:
        raise ValueError(f"an estimate's JSON does not have the documented form: {error}") from None
