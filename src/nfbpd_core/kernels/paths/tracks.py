"""Paths from frame to frame: where each is expected, and what its past adds to a frame's fit.

The receiver's timing and gain are common to all paths, and may jump. So the filters follow each
path's delay and magnitude less a common offset, which every frame gives anew.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..runtime.bundle import Bundle
from ..runtime.jit import brief_kernel, helper
from ..runtime.lanes import phasor, store_interleaved
from ..runtime.processor import WIDE
from ..runtime.wide import load_real
from . import motion
from .addition import Candidates, power_of
from .posterior import DELAY, MAGNITUDE, PARAMETERS, Posterior, correct, is_seen, measure, unit_of
from .state import Geometry, Nodes, Paths, PathState

_TRACK_THRESHOLD = 6.0  # noise variances; a known position needs no allowance for a search
_MIN_POWER_RATIO = 0.5  # of a path's power in the last frame
_KEEP_DOPPLER = 4.0  # noise variances that a Doppler must explain, to be carried on
FEW_PATHS = 12  # paths; among more, there is seldom time to find a lost one's neighbours again
CLUSTER_RADIUS = 25.0  # taps or radians rms
_PREDICTED_RAD = 0.25  # rms; a track that is less certain is first refined alone
MAX_SPEED = 1.0  # taps or radians rms a frame; a longer way is a jump, and not motion
# A filter that allows for more process noise than there is has down to half the error it expects.
_ERROR_INFLATION = 0.35
_OUTLIER = 9.0  # squared standard deviations, from which a track counts less for a common offset


@dataclass(frozen=True, eq=False)
class TrackState(Bundle):
    """A row for each track, strongest first."""

    rows: np.ndarray  # of each track's path in `Paths`
    births: np.ndarray  # (1,): tracks so far, which is the next one's id
    filters: np.ndarray  # the track's place in `banks`
    banks: np.ndarray  # (L, PARAMETERS, a bank of `motion`)
    timing: np.ndarray  # a bank for the common delay
    parameters: np.ndarray  # (L, PARAMETERS), as fitted to the last frame alone
    units: np.ndarray  # the same shape, as in `motion`
    means: np.ndarray  # the same, of `predict`'s forecast, without the common offsets
    spreads: np.ndarray  # and its variances
    ages: np.ndarray  # frames in which the track was found, after its first
    energies: np.ndarray  # in the caller's units
    posterior: Posterior
    origins: np.ndarray  # scratch (4, L)
    shapes: np.ndarray  # (L, whole lanes): the gain of a track that has one, without its delay
    next: Candidates  # what the next frame is to take up
    first_tap: float  # of the delay window
    num_slots: int
    has_groups: bool  # their amplitudes are found anew in each frame
    corrects: bool  # rays are moved to their posterior means
    steps: np.ndarray  # float32: each lane's frequency above the first one's


@helper
def taps_apart(nodes: Nodes, later: float, earlier: float) -> float:
    return later - earlier - nodes.delay_period * np.rint((later - earlier) / nodes.delay_period)


@helper
def _associate(
    nodes: Nodes, paths: Paths, path: int, tracks: TrackState, is_taken: np.ndarray, frames: int
) -> int:
    """The row of the nearest lost track that a new path can have come from, or -1."""
    best, least, expected = -1, (MAX_SPEED * frames) ** 2, tracks.next
    for track in range(len(is_taken)):
        apart = taps_apart(nodes, paths.delays[path], expected.delays[track]) ** 2
        for axis in range(DELAY):
            moved = paths.positions[path, axis] - expected.positions[track, axis]
            apart += moved**2 / tracks.units[track, axis]
        if apart < least and not is_taken[track]:
            best, least = track, apart
    return best


@helper
def _find_origins(
    nodes: Nodes, paths: Paths, rows: np.ndarray, tracks: TrackState, known: int, frames: int
) -> None:
    """Write each path's earlier row, or -1, to `origins[0]`."""
    origins, is_taken = tracks.origins[0], tracks.origins[1, :known]
    is_taken[:] = 0
    for track in range(len(rows)):
        origins[track] = -1
        for earlier in range(known):
            if tracks.next.track_ids[earlier] == paths.track_ids[rows[track]]:
                if not is_taken[earlier]:
                    origins[track], is_taken[earlier] = earlier, 1
                break
    for track in range(len(rows) * (len(rows) <= FEW_PATHS)):
        if origins[track] < 0:
            origins[track] = _associate(nodes, paths, rows[track], tracks, is_taken, frames)
            if origins[track] >= 0:
                is_taken[origins[track]] = 1


@helper
def _renumber(paths: Paths, rows: np.ndarray, tracks: TrackState) -> None:
    """Move each track's id, age and filters to its new row. A new track takes free filters."""
    origins, is_used, places, ages = (
        tracks.origins[0],
        tracks.origins[1],
        tracks.origins[2],
        tracks.origins[3],
    )
    is_used[:], free = 0, 0
    for track in range(len(rows)):
        origin = origins[track]
        if origin >= 0:
            places[track], ages[track] = tracks.filters[origin], tracks.ages[origin] + 1
            is_used[places[track]], paths.track_ids[rows[track]] = 1, tracks.next.track_ids[origin]
    for track in range(len(rows)):
        if origins[track] < 0:
            while is_used[free]:
                free += 1
            places[track], ages[track], is_used[free] = free, 0, 1
            paths.track_ids[rows[track]] = tracks.births[0]
            tracks.births[0] += 1
        tracks.filters[track], tracks.ages[track] = places[track], ages[track]
        tracks.next.track_ids[track] = paths.track_ids[rows[track]]


@helper
def _common_offset(tracks: TrackState, count: int, parameter: int) -> tuple[float, float]:
    """The robust mean of the tracks' innovations, and its precision; zeros if all are new."""
    offset = precision = 0.0
    for sweep in range(3):
        whole = precision = 0.0
        for track in range(count):
            origin = tracks.origins[0, track]
            if origin >= 0:
                innovation = tracks.parameters[track, parameter] - tracks.means[origin, parameter]
                variance = tracks.spreads[origin, parameter]
                variance += tracks.posterior.variances[track, parameter]
                weight = 1 / max(variance, (sweep > 0) * (innovation - offset) ** 2 / _OUTLIER)
                whole, precision = whole + weight * innovation, precision + weight
        offset = whole / max(precision, 1e-300)
    return offset, precision


@helper
def _filter(
    geometry: Geometry, paths: Paths, rows: np.ndarray, tracks: TrackState, frames: int
) -> None:
    """Give the filters this frame's parameters, and note in `posterior` what they add to those."""
    posterior = tracks.posterior
    for parameter in range(PARAMETERS):
        offset = precision = 0.0
        if parameter >= DELAY:
            offset, precision = _common_offset(tracks, len(rows), parameter)
        if parameter == DELAY and precision:
            motion.observe(tracks.timing, offset, 1 / precision, frames, tracks.units[0, DELAY])
        elif parameter == DELAY:
            motion.start(tracks.timing, 0.0, 0.0, tracks.units[0, DELAY])
        for track in range(len(rows)):
            bank, unit = (
                tracks.banks[tracks.filters[track], parameter],
                tracks.units[track, parameter],
            )
            value = tracks.parameters[track, parameter] - offset
            variance, correction, share = posterior.variances[track, parameter], 0.0, 0.0
            if is_seen(geometry, parameter) and tracks.origins[0, track] >= 0:
                correction, share = motion.observe(bank, value, variance, frames, unit)
            else:
                motion.start(bank, value, variance, unit)
            posterior.corrections[track, parameter] = correction
            posterior.shares[track, parameter] = share


@helper
def _follow_neighbours(nodes: Nodes, tracks: TrackState, count: int) -> None:
    """A cluster moves as one, so a new track takes the speeds of the nearest older one in it."""
    for track in range(count):
        own, nearest, least = tracks.parameters[track], -1, CLUSTER_RADIUS**2
        for other in range(count * (tracks.ages[track] == 0)):
            apart = taps_apart(nodes, own[DELAY], tracks.parameters[other, DELAY]) ** 2
            for axis in range(DELAY):
                apart += (own[axis] - tracks.parameters[other, axis]) ** 2 / tracks.units[
                    track, axis
                ]
            if apart < least and tracks.ages[other] > 0:
                nearest, least = other, apart
        for parameter in range((DELAY + 1) * (nearest >= 0)):
            banks = tracks.banks[tracks.filters[track]], tracks.banks[tracks.filters[nearest]]
            motion.take_speed(banks[0][parameter], banks[1][parameter])


@helper
def _remembered_dof(tracks: TrackState, track: int, count: int) -> float:
    """The complex degrees of freedom that a path's past has saved it."""
    result = 0.0
    for parameter in range(PARAMETERS):
        share = tracks.posterior.shares[track, parameter]
        saved = 1 - (1 - share) * (1 - _ERROR_INFLATION * share)
        result += saved * (1 - (parameter >= DELAY) / count)  # the offsets are new
    return result / 2


@helper
def _describe(paths: Paths, path: int, tracks: TrackState, track: int, noise: float) -> None:
    """Write the fields of `next` that time does not change, as for a ray."""
    out, energy, doppler, size = tracks.next, paths.energies[path], paths.dopplers[path], 1e-300
    for amplitude in paths.amplitudes[path]:
        size += amplitude.real**2 + amplitude.imag**2
    out.dof[track], out.has_taper[track] = 0.0, False
    out.spreads[track], out.norms[track] = paths.spreads[path], energy / size
    out.dopplers[track] = doppler * (
        doppler**2 * energy * tracks.num_slots**2 / 12 > _KEEP_DOPPLER * noise
    )


@brief_kernel
def update(
    fit: PathState,
    live: np.ndarray,
    tracks: TrackState,
    known: int,
    frames: int,
    noise: float,
    scale: float,
) -> tuple[float, float]:
    """After `predict`, make the live paths the tracks, and correct them by their past.

    The `known` tracks are so many `frames` old. It returns the least and the mean of the energies.
    """
    geometry, nodes, paths = fit.geometry, fit.nodes, fit.paths
    count, whole, least, rows = len(live), 0.0, math.inf, tracks.rows[: len(live)]
    for index in range(count):
        at = index
        while at and paths.energies[rows[at - 1]] < paths.energies[live[index]]:
            rows[at] = rows[at - 1]
            at -= 1
        rows[at] = live[index]
    _find_origins(nodes, paths, rows, tracks, known, frames)
    _renumber(paths, rows, tracks)
    timing = motion.forecast(tracks.timing, frames, 0.0)[0]
    for track in range(count):
        path, now, origin = rows[track], tracks.parameters[track], tracks.origins[0, track]
        for parameter in range(PARAMETERS):
            now[parameter] = paths.positions[path, min(parameter, DELAY - 1)]
            tracks.units[track, parameter] = (
                unit_of(geometry, paths, path, parameter) if is_seen(geometry, parameter) else 1.0
            )
        expected = tracks.means[origin, DELAY] + timing if origin >= 0 else 0.0
        now[DELAY] = expected + taps_apart(nodes, paths.delays[path], expected)
        now[MAGNITUDE] = 0.5 * math.log(power_of(nodes, paths, path) * scale**2 + 1e-300)
        tracks.energies[track] = paths.energies[path] * scale**2
        whole, least = whole + paths.energies[path], min(least, paths.energies[path])
        _describe(paths, path, tracks, track, noise)
    measure(fit, rows, noise, tracks.posterior)
    _filter(geometry, paths, rows, tracks, frames)
    _follow_neighbours(nodes, tracks, count * (count > FEW_PATHS))
    if tracks.corrects:
        correct(geometry, nodes, paths, rows, tracks.posterior)
        for track in range(count):
            paths.remembered[rows[track]] = _remembered_dof(tracks, track, count)
    return least, whole / max(count, 1)


@helper
def set_delay(nodes: Nodes, tracks: TrackState, out: Candidates, row: int, taps: float) -> None:
    """Write a ray's delay, as its alias in the window, and its gain."""
    taps = out.delays[row] = tracks.first_tap + (taps - tracks.first_tap) % nodes.delay_period
    for m in range(0, out.gains.shape[1], WIDE):
        # Whole cycles go in double precision, before float32 sees the phase.
        start = taps * (0.5 - m / len(nodes.has_pilot))
        cycles = load_real(tracks.steps, 0) * -taps + (start - np.rint(start))
        store_interleaved(out.gains, (row, m), phasor(cycles))


@brief_kernel
def shape_gains(tracks: TrackState, known: int) -> None:
    """After `predict`, give the tracks that are more than rays their gains."""
    for track in range(known):
        gain = tracks.next.gains[track]
        for m in range(len(gain) * (tracks.next.dof[track] > 0 or tracks.next.has_taper[track])):
            gain[m] *= tracks.shapes[track, m]


@brief_kernel
def predict(
    geometry: Geometry, nodes: Nodes, tracks: TrackState, known: int, frames: int, scale: float
) -> None:
    """Write the other fields of `next`, for so many `frames` later."""
    out = tracks.next
    timing, jitter = motion.forecast(tracks.timing, frames, tracks.units[0, DELAY])
    for track in range(known):
        means, variance_rad = tracks.means[track], jitter / tracks.units[track, DELAY]
        for parameter in range(PARAMETERS):
            bank, unit = (
                tracks.banks[tracks.filters[track], parameter],
                tracks.units[track, parameter],
            )
            means[parameter], variance = motion.forecast(bank, frames, unit)
            tracks.spreads[track, parameter] = variance
            variance_rad += (
                variance / unit * (parameter != MAGNITUDE and is_seen(geometry, parameter))
            )
        for axis in range(DELAY):
            out.positions[track, axis] = means[axis]
        out.positions[track, DELAY - 1] = max(means[DELAY - 1], 0.0)
        set_delay(nodes, tracks, out, track, means[DELAY] + timing)
        # Among many, neighbours would bias a path that is refined alone.
        is_one_of_many = known > FEW_PATHS and tracks.ages[track] > 0 and not tracks.has_groups
        out.is_coarse[track] = tracks.has_groups or not (
            is_one_of_many or variance_rad < _PREDICTED_RAD**2
        )
        out.needed[track] = _TRACK_THRESHOLD / 3 if is_one_of_many else _TRACK_THRESHOLD
        power = math.exp(2 * tracks.parameters[track, MAGNITUDE]) / scale**2
        out.expected[track] = _MIN_POWER_RATIO * power * (not is_one_of_many)
