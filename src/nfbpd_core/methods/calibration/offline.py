"""Calibrating from stored frames: a joint fit, and a verdict on how well it knows the antennas."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ...config import SystemConfig, pilot_mask, user_config
from ...estimate import ANGLE, ANTENNAS, Path
from ...frames import Frame
from ...model.array import Array
from ...model.geometry import response
from ...model.whitening import Whitener
from ..footprint import check_footprint, refined_bytes, whitening_bytes
from ..refined.search.chains import ChainSearch
from .gains import DIRECTIONS_NEEDED, Gains, is_distinct
from .joint import STAGES, JointFit, Sample, Seen
from .measurement import tilts
from .starts import starts

MAX_ERROR_DEG = 3.0
_SAMPLES, _TRIAL_SAMPLES, _FEWEST_A_CAPTURE = 32, 8, 4  # frames that are fitted
_TRIAL_STEPS, _BETTER = 3, 0.7  # a later start must leave this much of an earlier one's misfit
_MOST_STEPS, _CONVERGED = 4, 0.01  # of a stage; the second is of the stage's share
_HOPELESS = 0.05  # a misfit, when weak rays are in and the steps are still large
_DEAD = 0.25  # of the median gain
_PLACES_AGREE = 0.09  # in direction cosines: 5 degrees
_TESTED_DIRECTIONS, _BY_CHANCE = 4096, 5.0  # for a plane wave in the gains; log-likelihood


class Position(NamedTuple):
    """One capture. `source` is where its strongest path comes from, if that is known.

    Its distance may be NaN.
    """

    frames: Iterable[Frame]
    source: Path | None = None


class Outcome(NamedTuple):
    """The gains include those that the config had. Those of the chains are the last capture's."""

    antennas: np.ndarray
    passband: np.ndarray
    chain_gains: np.ndarray
    chain_skews_s: np.ndarray
    not_yet_known: tuple[str, ...]
    frames: int
    directions: int
    misfit: float  # the share of the frames' energy that is neither rays nor noise
    error_deg: float  # of the antennas' phases, rms, up to a slope

    @property
    def dead_antennas(self) -> list[int]:
        sizes = np.abs(self.antennas)
        return np.flatnonzero(sizes < _DEAD * np.median(sizes)).tolist()


def calibrate(
    config: SystemConfig,
    combiner: Any,
    positions: Sequence[Position],
    max_error_deg: float = MAX_ERROR_DEG,
) -> Outcome:
    """Each capture has chain gains of its own, since a radio's change whenever it is tuned."""
    if config.srs:
        config, positions = _of_one_comb(config, positions)
    equations = 200 * config.num_antennas**2
    check_footprint("calibration", whitening_bytes(config) + refined_bytes(config) + equations)
    whitener, most = Whitener(config, combiner), max(_SAMPLES // len(positions), _FEWEST_A_CAPTURE)
    samples = [
        Sample(i, frame) for i, each in enumerate(positions) for frame in _spread(each.frames, most)
    ]
    if not samples:
        raise ValueError("there is no frame to calibrate from")
    fit = JointFit(whitener, samples)
    gains = _refined(fit, _best_start(whitener, fit, samples, positions[0].source))
    if silent := set(range(len(positions))) - {each.capture for each in fit.seen}:
        raise ValueError(
            f"no path is found{f' in capture {min(silent) + 1}' * (len(positions) > 1)}; check the "
            "pilots, the combiner and the level"
        )
    sources = {index: each.source for index, each in enumerate(positions) if each.source}
    directions = _count_directions(whitener.array, fit.seen)
    misfit = float(np.mean([each.misfit for each in fit.seen]))
    error_deg = _error_deg(whitener, fit, gains, directions, sources)
    if not error_deg <= max_error_deg:
        raise ValueError(
            f"the antennas' phases are known only to {error_deg:.1f} degrees rms, and "
            f"{max_error_deg:g} are needed, so nothing is written: {_cause(directions, misfit)}"
        )
    antennas = gains.antennas * np.exp(1j * _tilt_to_sources(whitener, fit.seen, sources))
    is_unknown = {
        ANTENNAS: directions < DIRECTIONS_NEEDED and not sources,
        ANGLE: fit.slope_information < math.radians(max_error_deg / 2) ** -2 and not sources,
    }
    return Outcome(
        antennas * np.exp(-1j * np.angle(antennas.sum())) * np.array(config.calibration or 1.0),
        gains.passband[np.argsort(whitener.rows)] * np.array(config.passband or 1.0),
        gains.chains[-1] * np.array(config.chain_gains or 1.0),
        gains.skews / config.bandwidth_hz + np.array(config.chain_skews_s or 0.0),
        tuple(name for name, value in is_unknown.items() if value),
        len(fit.seen),
        directions,
        misfit,
        error_deg,
    )


def _of_one_comb(
    config: SystemConfig, positions: Sequence[Position]
) -> tuple[SystemConfig, list[Position]]:
    """Of an SRS's users, those on the comb with the most pilots that does not hop."""
    configs = [user_config(config, user) for user in range(config.num_users)]
    if not (steady := [each for each in configs if each.srs_hops == 1]):
        raise ValueError("calibration needs an SRS without frequency hopping; set b_hop = 3")
    own = max(steady, key=lambda each: int(pilot_mask(each).sum()))

    def is_on_it(frame: Frame) -> bool:
        return user_config(config, frame.id.user) == own

    return own, [each._replace(frames=filter(is_on_it, each.frames)) for each in positions]


def _spread(frames: Iterable[Frame], most: int) -> list[Frame]:
    """So many, evenly over each user's frames, in one pass."""
    kept: dict[int, list[Frame]] = {}
    counts, every = dict[int, int](), 1
    for frame in frames:
        number = counts[frame.id.user] = counts.get(frame.id.user, -1) + 1
        if not number % every:
            kept.setdefault(frame.id.user, []).append(frame)
        if sum(map(len, kept.values())) >= 2 * max(most, len(kept)):
            kept, every = {user: own[::2] for user, own in kept.items()}, 2 * every
    both = list(itertools.chain(*kept.values()))
    return [both[int(at)] for at in np.linspace(0, len(both) - 1, min(most, len(both)))]


def _best_start(
    whitener: Whitener, fit: JointFit, samples: Sequence[Sample], source: Path | None
) -> Gains:
    search, every = (
        ChainSearch(whitener, fit.tables.scan),
        max(len(samples) // _TRIAL_SAMPLES, 1),
    )
    best, least = None, math.inf
    for start in starts(whitener, search, samples, source):
        fit.begin()
        gains = start
        for _ in range(_TRIAL_STEPS):
            gains = fit.step(gains, STAGES[0], every)
        left = float(np.mean([each.misfit for each in fit.seen] or [1.0]))
        if best is None or left < _BETTER * least or 1 - left > 2 * (1 - least):
            best, least = start, left
    assert best
    return best


def _refined(fit: JointFit, gains: Gains) -> Gains:
    fit.begin()
    for share in STAGES:
        for _ in range(_MOST_STEPS):
            gains = fit.step(gains, share)
            if fit.moved < _CONVERGED * max(min(share, 0.3), 1e-3):
                break
        misfit = np.mean([each.misfit for each in fit.seen] or [0])
        if not misfit or (share < min(fit.moved, 0.01) and misfit > _HOPELESS):
            break
    return gains


def _count_directions(array: Array, seen: Sequence[Seen]) -> int:
    found: list[np.ndarray] = []
    for each in seen:
        if is_distinct(array, each.position, found):
            found.append(each.position)
    return len(found)


def _tilt_to_sources(
    whitener: Whitener, seen: Sequence[Seen], sources: dict[int, Path]
) -> np.ndarray:
    """(N,): the phases that move the strongest paths to where they are known to be, on average."""
    array, radians, moves = (
        whitener.array,
        [np.zeros(len(whitener.array.groups))] * (not sources),
        [],
    )
    for capture, source in sources.items():
        found = np.median([each.position for each in seen if each.capture == capture], axis=0)
        known = array.position(source.angle_rad, source.elevation_rad, source.distance_m)
        known[3] = found[3] if math.isnan(known[3]) else known[3]
        radians.append(
            2 * np.pi / array.wavelength_m * (array.lengths(known) - array.lengths(found))
        )
        moves.append((known - found)[:3])
    if (
        len(moves) > 1
        and (apart := np.linalg.norm(moves - np.median(moves, axis=0), axis=1)).max()
        > _PLACES_AGREE
    ):
        raise ValueError(
            f"the place of capture {list(sources)[apart.argmax()] + 1} is "
            f"{math.degrees(apart.max()):.0f} degrees from where the others put it; check the "
            "places, their signs, and the antennas' order"
        )
    return np.mean(radians, axis=0)


def _error_deg(
    whitener: Whitener, fit: JointFit, gains: Gains, directions: int, sources: dict[int, Path]
) -> float:
    """The posterior's, less what a common phase, a slope and known distances take out."""
    shapes, count = tilts(whitener), len(gains.antennas)
    has_distance = any(not math.isnan(each.distance_m) for each in sources.values())
    # Where a chain has its own antennas, only their product with its gain matters.
    own = (
        np.ones((1, count))
        if whitener.wiring is None or len(whitener.wiring) == count
        else whitener.wiring
    )
    free = scipy.linalg.orth(np.vstack([own, shapes[: len(shapes) - (not has_distance)]]).T)
    variance = (np.trace(fit.covariance) - np.trace(free.T @ fit.covariance @ free)) / count
    variance += fit.moved / 2  # it has not converged any closer
    if directions < DIRECTIONS_NEEDED:
        variance += _hidden_path(whitener, gains.antennas, fit.seen[0].position) / 2
    return math.degrees(math.sqrt(max(variance, 0)))


def _hidden_path(whitener: Whitener, antennas: np.ndarray, position: np.ndarray) -> float:
    """The power of a plane wave in the gains: a reflection that came with the strongest path."""
    array, rng = whitener.array, np.random.default_rng(0)
    tested = rng.normal(size=(_TESTED_DIRECTIONS, 4)) * [1, 1, 1, 0]
    tested /= np.linalg.norm(tested, axis=1, keepdims=True)
    sizes = np.abs(antennas)
    errors = (antennas - antennas.mean()) * (sizes > _DEAD * np.median(sizes))
    waves = response(whitener.config, array.lengths(tested) - array.lengths(position), np.zeros(1))[
        0
    ]
    strongest = np.abs(waves.conj() @ errors).max() ** 2 / len(errors) ** 2
    rest = np.mean(np.abs(errors) ** 2) - strongest
    return float(
        strongest * (strongest * len(errors) > rest * (math.log(len(errors)) + _BY_CHANCE))
    )


def _cause(directions: int, misfit: float) -> str:
    if directions < DIRECTIONS_NEEDED:
        return (
            f"the strongest path came from only {directions} of the {DIRECTIONS_NEEDED} or more "
            "directions that tell the antennas from the channel; move the user by two beams"
        )
    if misfit > 0.01:
        return (
            f"{100 * misfit:.0f}% of the power is neither rays nor noise; calibrate in line of "
            "sight, and check the combiner, the antennas' order and the switch's timing"
        )
    return "the signal is too weak or the slots too few; raise the power, or add positions"
