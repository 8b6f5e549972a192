"""What one frame's paths tell the next."""

import numpy as np
import scipy.fft

from ....kernels.linalg.products import energy
from ....kernels.paths import motion
from ....kernels.paths.posterior import DELAY, MAGNITUDE, PARAMETERS, new_posterior
from ....kernels.paths.state import Nodes
from ....kernels.paths.tracks import (
    CLUSTER_RADIUS,
    FEW_PATHS,
    MAX_SPEED,
    TrackState,
    predict,
    shape_gains,
    update,
)
from ....kernels.runtime.processor import WIDE
from ....util.interval import Interval
from ...delays import delay_window
from ..paths.frequency_basis import FrequencyBasis
from ..paths.pathset import FittedEnvelope, PathSet, SteeringVectors

# Noise variances a path; among such, a weak birth is too rare to cost 0.1 dB.
_STRONG_ENERGY = 5000.0
# A path that may be lost, and the frames that it is sought for.
_WEAK_ENERGY, _MISSED_FOR = 100.0, 16

SCAN_EVERY = 4  # frames among strong tracks; a path too weak to raise its block may wait
_CHANGED_SCENE = 2.0  # times what the tracks left of the last frame

_MATCHED_TRACKS, _OVERSAMPLING = 6, 8  # for finding the receiver's timing
_CLUSTER_TRACKS = 48  # for finding the delays of many
_MATCHED_SHARE = 0.25  # of the share of the last frame that those tracks had
_NOTABLE_SHARE = 0.03  # of the strongest track's energy
_MATCHED_ENERGY = 30.0  # times the frame's mean power
_JUMP = 1.6  # the ratio of powers that shows a jump
_WATCHED_FOR = 8  # frames after a jump, in which the next is sought before the tracks are tried


class Tracker:
    """Carries each path to the next frame, with all its terms and its Kalman filters.

    Args:
        corrects: a ray's estimate becomes its posterior mean, and is not just started from it.

    Attributes:
        age: in frames, when the next frame comes.
        scan: the frames that the fast path may go without a scan, among strong tracks.
    """

    def __init__(self, basis: FrequencyBasis, nodes: Nodes, paths: PathSet, corrects: bool) -> None:
        config, state, most = basis.config, paths.state, len(paths.state.delays)
        self._basis, self._nodes, self.paths = basis, nodes, paths
        rows, filters, ages = np.zeros((3, most), np.int64)
        parameters, means, spreads = np.zeros((3, most, PARAMETERS))
        self.track_state = TrackState(
            rows=rows,
            births=np.zeros(1, np.int64),
            filters=filters,
            banks=np.zeros((most, PARAMETERS, motion.FIELDS, motion.MODELS)),
            timing=np.zeros((motion.FIELDS, motion.MODELS)),
            parameters=parameters,
            units=np.ones((most, PARAMETERS)),
            means=means,
            spreads=spreads,
            ages=ages,
            energies=np.zeros(most),
            posterior=new_posterior(most, state.amplitudes.shape[1] + state.columns.shape[1]),
            origins=np.zeros((4, most), np.int64),
            shapes=np.zeros_like(state.gains),
            next=paths.new_candidates(most),
            first_tap=float(delay_window(config)[0]),
            num_slots=config.num_slots,
            has_groups=state.amplitudes.shape[1] > 1,
            corrects=corrects,
            steps=np.arange(WIDE, dtype=np.float32) / config.num_subcarriers,
        )
        self.forget()

    def reset(self) -> None:
        self.forget()
        self.paths.void_columns()

    def forget(self) -> None:
        self.frames = self.count = 0
        self.age = 1
        self.are_strong = self._is_predicted = False
        self.scan = Interval(SCAN_EVERY - 1)
        self._weak_path = Interval()
        self._last_jump = Interval()
        self._jump = 0.0, 0.0
        self._envelopes: dict[int, FittedEnvelope] = {}  # by track id

    def skip(self, frames: int) -> None:
        self.age += frames

    @property
    def has_frame(self) -> bool:
        return self.frames > 0

    @property
    def has_envelopes(self) -> bool:
        return bool(self._envelopes)

    @property
    def expects_a_jump(self) -> bool:
        return not self._last_jump.is_due

    def drop(self) -> None:
        """The scene has changed."""
        self.count, self._envelopes = 0, {}

    def keep_strongest(self, share: float) -> None:
        """Only the first track, and those with this share of the last frame; and only as rays."""
        energies = self.track_state.energies[1 : self.count]
        self.count = min(self.count, 1 + np.count_nonzero(energies > share * self._whole))
        self.track_state.next.dof[:], self.track_state.next.has_taper[:] = 0, False
        self._envelopes = {}

    def synchronise(self) -> None:
        """Before any path is added: find whether the receiver's timing or gain has jumped."""
        self._set_jump(0.0, 0.0)
        if not self.count:
            return
        residual, count = self.paths.residual, min(self.count, _MATCHED_TRACKS)
        if self.count > FEW_PATHS and self.age > 1:
            self._synchronise_clusters()
        matches, steering = self._match(count)
        norms = (self.paths.band_norms(steering) @ self.paths.has_pilot).reshape(count, -1)
        residual.invalidate()
        by_track, energies = (matches / norms[..., None]).sum(axis=1), self.track_state.energies
        explained, whole = by_track.sum(axis=0), energy(residual.values)
        # One path may have moved or gone, so most of the notable ones must agree.
        notable = np.flatnonzero(energies[:count] >= _NOTABLE_SHARE * energies[0])
        lag = int(explained.argmax())
        gains = by_track[notable, lag] > _JUMP * by_track[notable, 0]
        lag *= bool(explained[lag] > _JUMP * explained[0] and 2 * gains.sum() > len(notable))
        powers = np.exp(2 * self.track_state.parameters[:count, MAGNITUDE]) / residual.scale**2
        ratios = by_track[:, lag] / (powers * norms.mean(axis=1))
        ratio, share = (
            np.sort(ratios[notable])[len(notable) // 2],
            energies[:count].sum() / self._whole,
        )
        least = max(_MATCHED_SHARE * share, _MATCHED_ENERGY / residual.sensing.num_samples)
        if explained[lag] > least * whole and (lag or 0 < _JUMP * ratio < 1):
            self._set_jump(lag / _OVERSAMPLING, 0.5 * float(np.log(max(ratio, 1e-30))))

    def _synchronise_clusters(self) -> None:
        """Over a gap, a cluster of unknown speed moves by more than its rays can follow alone."""
        tracks, count = self.track_state, min(self.count, _CLUSTER_TRACKS)
        sensing = self.paths.residual.sensing
        norm = (
            sensing.antenna_power.sum() * sensing.num_pilots / self.paths.state.amplitudes.shape[1]
        )
        explained = self._match(count)[0].sum(axis=1) / norm
        reach = min(int(_OVERSAMPLING * MAX_SPEED * self.age), explained.shape[1] // 2)
        lags = np.arange(-reach, reach + 1)
        places, units = tracks.means[: self.count], tracks.units[: self.count, None, :DELAY]
        offsets = places[:, None] - places[:count]
        apart = (offsets[..., :DELAY] ** 2 / units).sum(axis=2)
        apart += self.paths.taps_apart(offsets[..., DELAY]) ** 2
        is_near = apart < CLUSTER_RADIUS**2
        sums = is_near @ explained[:, lags]
        least = _MATCHED_SHARE * is_near @ tracks.energies[:count] / self.paths.residual.scale**2
        best = lags[sums.argmax(axis=1)] * (
            sums.max(axis=1) > np.maximum(_JUMP * sums[:, reach], least)
        )
        speeds = best / (_OVERSAMPLING * self.age)
        tracks.banks[tracks.filters[: self.count], DELAY, motion.SPEED] += speeds[:, None]

    def _match(self, count: int) -> tuple[np.ndarray, SteeringVectors]:
        """(tracks, groups, lags): the first tracks' squared matches; and their steering vectors."""
        paths, tracks = self.paths, self.track_state
        self._forecast()
        steering = paths.group_steering(tracks.next.positions[:count])
        matched = paths.match(steering).reshape(count, -1, len(paths.residual.values))
        matched *= tracks.next.gains[:count, None, : matched.shape[2]].conj()
        lags = scipy.fft.ifft(matched, _OVERSAMPLING * matched.shape[2], norm="forward")
        return lags.real**2 + lags.imag**2, steering

    def _set_jump(self, taps: float, log_gain: float) -> None:
        """In place of any that was set for this frame."""
        tracks = self.track_state
        tracks.timing[motion.VALUE] += taps - self._jump[0]
        tracks.parameters[: self.count, MAGNITUDE] += log_gain - self._jump[1]
        self._jump = taps, log_gain

    def _forecast(self) -> None:
        paths, self._is_predicted = self.paths, True
        known = self.track_state, self.count, self.age, paths.residual.scale
        predict(paths.fitting.geometry, self._nodes, *known)

    def predict(self) -> None:
        """Add the last frame's paths where they are expected, if they are still there."""
        paths, expected = self.paths, self.track_state.next
        self._forecast()
        shape_gains(self.track_state, self.count)
        paths.add_paths(expected, self.count, new=False)
        self.take_as_added()

    def take_as_added(self) -> None:
        """The kernels have predicted the tracks and added them. They get their envelopes back."""
        paths, self._is_predicted = self.paths, True
        for row in paths.live.tolist() if self._envelopes else ():
            if paths.state.has_taper[row]:
                paths.envelopes[row] = self._envelopes[int(paths.state.track_ids[row])]

    @property
    def scene_has_changed(self) -> bool:
        """Once the tracks are fitted, whether they leave much more than of the last frame."""
        return self.paths.noise * self.paths.residual.scale**2 > _CHANGED_SCENE * self._noise

    def update(self) -> None:
        """Make this frame's paths the tracks. Called again, it starts their filters anew."""
        paths = self.paths
        known = self.count if self._is_predicted else 0
        fitted = paths.fitting, paths.live, self.track_state
        self.note(*update(*fitted, known, self.age, paths.noise, paths.residual.scale))

    def note(self, least: float, mean: float) -> None:
        """The paths have been written to `track_state`, and have such energies."""
        paths, noise, unit = self.paths, self.paths.noise, self.paths.residual.scale**2
        self._weak_path.count()
        if not least > _WEAK_ENERGY * noise:
            self._weak_path.start(_MISSED_FOR)
        self.are_strong = self._weak_path.is_due and mean > _STRONG_ENERGY * noise
        self.frames, self.count, self.age = self.frames + 1, paths.count, 1
        self._noise, self._whole = noise * unit, paths.whole * unit
        self._last_jump.count()
        if any(self._jump):
            self._last_jump.start(_WATCHED_FOR)
        self._jump, self._is_predicted, self._envelopes = (0.0, 0.0), False, {}
        if paths.any_gain:
            self._keep_terms()

    def _keep_terms(self) -> None:
        paths, state, expected = self.paths, self.paths.state, self.track_state.next
        left = sum(energy(each) for _, _, each in paths.envelopes.values() if each is not None)
        self._noise += left / paths.sensing.num_samples * paths.residual.scale**2
        rows = self.track_state.rows[: self.count]
        for track in np.flatnonzero(state.has_gain[rows]).tolist():
            row, dof = rows[track], paths.envelope_dof(rows[[track]])[0]
            if not (state.has_taper[row] or self._basis.has_delay(dof)):
                continue  # a gain that is new at each subcarrier is new in each frame too
            delayed = self._basis.delayed(state.delays[[row]])[0]
            gain = state.gains[row, : len(delayed)]
            self.track_state.shapes[track, : len(gain)] = gain * delayed.conj()
            expected.dof[track], expected.has_taper[track] = dof, state.has_taper[row]
            expected.tapers[track] = state.tapers[row]
            if envelope := paths.envelopes.get(row):  # its remainder comes back with the next fit
                self._envelopes[int(state.track_ids[row])] = envelope._replace(remainder=None)
