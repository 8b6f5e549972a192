"""What a monitor knows of each user. Every frame is counted, and a few a second are kept."""

import dataclasses
import math
import statistics
import threading
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..config import MODULATIONS, SystemConfig, user_config
from ..estimate import ANY_DISTANCE, NO_TRACK, Estimate, Path
from ..frames import FrameId, Result
from ..iq.link import qam
from ..metrics import decibels, judged_nmse, quotient, total_power
from ..util import limits

_HISTORY_S = 30.0
_KEEP_S = 0.1  # between the frames that are kept
_RATE_S = 2.0  # over which the rate and the latency are taken
_UNMATCHED = 6  # kept frames of one kind that wait for the other
_SYMBOLS, _LARGEST_SYMBOL = 512, 1e3
_LONGEST_GAP = 2**20  # frames; a longer one is a new count
_LONGEST_LATENCY_S = 60.0  # more says that the sender's clock is not ours
_TRAILS, _TRAIL_POINTS = 12, 80  # a user's strongest paths have one, of so many kept frames
_MOST_DB, _FURTHEST_M, _MOST_POWER = 400.0, 1e9, 1e60


class Point(NamedTuple):
    time_s: float
    predicted_nmse_db: float
    snr_db: float
    nmse_db: float = math.nan  # against the truth


class Summary(NamedTuple):
    """One user, as of now. What is not known is NaN."""

    user: int
    estimates: int
    estimates_per_s: float
    latency_s: float
    missing_frames: int
    poor_fits: int
    evm_db: float
    latest: Estimate
    true_paths: tuple[Path, ...]
    history: list[Point]
    symbols: np.ndarray
    frames_per_estimate: float  # of late
    trails: dict[int, list[Path]]  # by track, oldest first
    iq: dict[str, float]  # the newest, as an `Estimate` has it
    iq_age_s: float


@dataclass
class _User:
    last: FrameId | None = None
    estimates: int = 0
    missing_frames: int = 0
    poor_fits: int = 0
    latest: Estimate = field(default_factory=lambda: Estimate(np.empty(0)))
    true_paths: tuple[Path, ...] = ()
    trails: dict[int, deque[Path]] = field(default_factory=dict)
    iq: dict[str, float] = field(default_factory=dict)
    iq_at: float = math.nan
    arrivals: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=4096))
    history: deque[Point] = field(default_factory=lambda: deque(maxlen=2048))
    gaps: deque[int] = field(default_factory=lambda: deque(maxlen=32))
    levels: deque[float] = field(default_factory=lambda: deque(maxlen=16))
    symbols: np.ndarray = field(default_factory=lambda: np.empty(0, np.complex64))
    kept_at: list[float] = field(default_factory=lambda: [-math.inf, -math.inf])
    waiting: tuple[dict[int, Estimate], ...] = field(default_factory=lambda: ({}, {}))


class MonitorState:
    """One thread adds, and another reads. Arrays that it is given need not outlive the call."""

    def __init__(self, config: SystemConfig) -> None:
        self.config, self._users, self._lock = config, dict[int, _User](), threading.Lock()
        self._held_s = math.inf

    def add_estimate(self, result: Result, now_s: float, now_ns: int = 0) -> None:
        """`now_s` is on any steady clock; `now_ns` is on the sender's, or 0."""
        name, estimate = result
        with self._lock:
            user = self._user(name.user)
            if user.last and user.last.stream == name.stream:
                gap = name.frame - user.last.frame - 1
                gap = gap if 0 < gap < _LONGEST_GAP else 0
                user.missing_frames += gap
                user.gaps.append(gap + 1)
            else:  # tracks are numbered anew
                user.trails.clear()
            user.last, user.estimates = name, user.estimates + 1
            user.poor_fits += estimate.poor_fit
            age_s = (now_ns - name.time_ns) / 1e9 if now_ns and name.time_ns else math.nan
            user.arrivals.append((now_s, age_s if 0 <= age_s < _LONGEST_LATENCY_S else math.nan))
            self._keep(user, 0, result, now_s)
        if estimate.iq:
            self.add_iq(name.user, estimate.iq, now_s)

    def add_iq(self, number: int, iq: dict[str, float], now_s: float) -> None:
        with self._lock:
            user = self._user(number)
            user.iq, user.iq_at = iq, now_s

    def add_truth(self, result: Result, now_s: float) -> None:
        with self._lock:
            self._keep(self._user(result.id.user), 1, result, now_s)

    def add_symbols(self, number: int, symbols: np.ndarray, evm_db: float | None = None) -> None:
        """Without `evm_db`, it is taken against the nearest points of the config's modulation."""
        some = symbols[:: max(len(symbols) // (_SYMBOLS // 2), 1)]
        with np.errstate(over="ignore"):  # zeros stand for what was not received
            some = some[(np.abs(some) < _LARGEST_SYMBOL) & (some != 0)]
        if not len(some):
            return
        if evm_db is None:
            errors = some - qam.nearest(some, MODULATIONS[self.config.modulation])
            evm_db = decibels(total_power(errors) / len(some))
        with self._lock:
            user = self._user(number)
            user.symbols = np.concatenate([user.symbols, some])[-_SYMBOLS:]
            user.levels.append(evm_db)

    def hold(self, now_s: float) -> None:
        """Time stands still from now on, as at the end of a recording."""
        self._held_s = now_s

    def time_s(self, now_s: float) -> float:
        return min(now_s, self._held_s)

    def summaries(self, now_s: float) -> list[Summary]:
        with self._lock:
            return [_summary(*each, now_s) for each in sorted(self._users.items())]

    def _user(self, number: int) -> _User:
        user = self._users[number] = self._users.pop(number) if number in self._users else _User()
        if len(self._users) > limits.MAX_USERS:
            del self._users[next(iter(self._users))]
        return user

    def _keep(self, user: _User, kind: int, result: Result, now_s: float) -> None:
        """Kind 0 is an estimate and 1 the truth. Either may come first."""
        frame, item, waiting = result.id.frame, result.estimate, user.waiting[kind]
        other = user.waiting[1 - kind].pop(frame, None)
        if other is None and now_s < user.kept_at[kind] + _KEEP_S:
            return
        user.kept_at[kind], item = now_s, _drawable(item)
        if not kind:
            _extend_trails(user.trails, item.paths)
        estimate, truth = (other, item) if kind else (item, other)
        level_db = math.nan
        if estimate and truth:
            own = user_config(self.config, result.id.user)
            ratio = judged_nmse(estimate.channel, truth.channel, own)
            user.true_paths, level_db = truth.paths, math.nan if ratio is None else decibels(ratio)
        elif user.kept_at[1] > -math.inf or not waiting:
            waiting[frame] = item
            if len(waiting) > _UNMATCHED:
                del waiting[next(iter(waiting))]
        if estimate:
            user.latest = user.latest if kind else estimate
            user.history.append(Point(now_s, estimate.predicted_nmse_db, estimate.snr_db, level_db))


def _extend_trails(trails: dict[int, deque[Path]], paths: tuple[Path, ...]) -> None:
    """The trail of a track that is not seen gets shorter, until it is gone."""
    seen = {path.track_id: path for path in paths[:_TRAILS] if path.track_id != NO_TRACK}
    for track, path in seen.items():
        trails.setdefault(track, deque(maxlen=_TRAIL_POINTS)).append(path)
    for track in trails.keys() - seen.keys():
        trails[track].popleft()
        if not trails[track]:
            del trails[track]


def drawable_paths(paths: tuple[Path, ...]) -> tuple[Path, ...]:
    """Another sender's numbers may be anything. Those that place no path leave it out."""
    return tuple(
        dataclasses.replace(
            each,
            distance_m=each.distance_m if 0 < each.distance_m < _FURTHEST_M else math.inf,
            elevation_rad=_within(each.elevation_rad, math.pi),
            angle_sd_rad=_within(each.angle_sd_rad, math.pi),
            elevation_sd_rad=_within(each.elevation_sd_rad, math.pi),
            distance_range_m=_drawable_range(*each.distance_range_m),
        )
        for each in paths
        if 0 < each.power < math.inf and abs(each.angle_rad) <= 2 * math.pi
    )


def _drawable_range(nearest_m: float, furthest_m: float) -> tuple[float, float]:
    is_sane = 1 / _FURTHEST_M < nearest_m < _FURTHEST_M and nearest_m <= furthest_m
    return (nearest_m, furthest_m) if is_sane else ANY_DISTANCE


def _within(value: float, most: float) -> float:
    return value if abs(value) <= most else math.nan


def _drawable(estimate: Estimate) -> Estimate:
    """With a channel of its own."""
    channel = estimate.channel.copy()
    if not math.isfinite(power := total_power(channel)) or power > _MOST_POWER:
        channel[:] = 0
    return dataclasses.replace(
        estimate,
        channel=channel,
        paths=drawable_paths(estimate.paths),
        aimed_at=drawable_paths(estimate.aimed_at),
        snr_db=_within(estimate.snr_db, _MOST_DB),
        predicted_nmse_db=_within(estimate.predicted_nmse_db, _MOST_DB),
    )


def _summary(number: int, user: _User, now_s: float) -> Summary:
    while len(user.arrivals) > 2 and user.arrivals[0][0] < now_s - _RATE_S:
        user.arrivals.popleft()
    first_s, last_s = (user.arrivals[i][0] if user.arrivals else now_s for i in (0, -1))
    is_silent = now_s - last_s > max(last_s - first_s, _RATE_S)
    rate = 0.0 if is_silent else quotient(len(user.arrivals) - 1, last_s - first_s)
    ages_s = [age_s for _, age_s in user.arrivals if not math.isnan(age_s)]
    return Summary(
        number,
        user.estimates,
        rate if len(user.arrivals) > 1 else math.nan,
        statistics.median(ages_s or [math.nan]),
        user.missing_frames,
        user.poor_fits,
        statistics.median(user.levels or [math.nan]),
        user.latest,
        user.true_paths,
        [point for point in user.history if point.time_s >= now_s - _HISTORY_S],
        user.symbols,
        statistics.median(user.gaps or [1]),
        {track: list(trail) for track, trail in user.trails.items()},
        user.iq,
        now_s - user.iq_at,
    )
