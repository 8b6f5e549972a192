"""What one frame's paths tell the next."""

import numpy as np

from ...kernels.admission import Candidates
from ..delays import in_window
from .gains import Gains
from .pathset import PathSet

_FOLLOW = 6.0  # noise variances; a known place needs no allowance for a search
_STILL_THERE = 0.5  # of a path's energy in the last frame
_STILL_TURNING = 4.0  # noise variances that a turn explains
_FEW = 12  # paths; among more, there is seldom time to find a lost one's neighbours again
_STEADY = 500.0  # noise variances; two frames of a fainter path say little of its speed
_STRONG = 5000.0  # noise variances a path; among such, a faint birth is too rare to cost 0.1 dB
_FAINT, _MISSED_FOR = 100.0, 16  # a path that may be lost, and the frames that it is sought for
_UNKNOWN = np.full((1, 4), np.nan)
_FASTEST = 1.0  # taps a frame; a longer way is a jump, and not motion


class Tracks:
    """Paths are kept as rays. Their shapes, and paths with an envelope, are found anew."""

    def __init__(self, gains: Gains) -> None:
        self._gains, self._last = gains, _UNKNOWN  # each track's direction and delay, then these
        self._candidates: Candidates | None = None
        self._since_faint, self.are_strong = _MISSED_FOR, False

    @property
    def has_frame(self) -> bool:
        return self._candidates is not None

    def follow(self, paths: PathSet, scale: float) -> bool:
        """Take up the last frame's paths; say whether there was such a frame."""
        if (tracks := self._candidates) is not None:
            paths.admit(tracks._replace(expected=tracks.expected / scale**2), new=False)
        return tracks is not None

    def remember(self, paths: PathSet, scale: float) -> None:
        state, config = paths.state, self._gains.config
        rows = paths.live[np.argsort(-state.energies[paths.live], kind="stable")]
        energies, places = state.energies[rows], state.places[rows]
        taps, is_many = in_window(config, state.delays[rows]), len(rows) > _FEW
        self._since_faint = (self._since_faint + 1) * bool((energies > _FAINT * paths.noise).all())
        self.are_strong = (
            self._since_faint >= _MISSED_FOR and energies.sum() > _STRONG * len(rows) * paths.noise
        )
        now = np.column_stack([places[:, :3], taps])
        speeds = now - self._last[paths.tracks[rows]]
        # Foreseeing a track saves aiming at it, and neighbours cannot pull it aside.
        foreseen = (np.abs(speeds[:, 3]) < _FASTEST) & (state.amplitudes.shape[1] == 1)
        steady = foreseen & (energies > _STEADY * paths.noise) & (not is_many)
        foreseen = foreseen if is_many else steady
        taps = np.where(foreseen, taps + speeds[:, 3], taps)
        places[steady, :3] += speeds[steady, :3]
        turning = state.turns[rows] ** 2 * energies * len(paths.sensing.present) ** 2 / 12
        crowded = foreseen & is_many
        self._last = np.vstack([now, _UNKNOWN])
        self._candidates = Candidates(
            places,
            taps,
            self._gains.delayed(taps),
            np.zeros(len(rows)),
            state.spreads[rows],
            energies / ((np.abs(state.amplitudes[rows]) ** 2).sum(axis=1) + 1e-300),
            np.where(crowded, _FOLLOW / 3, _FOLLOW),
            _STILL_THERE * scale**2 * energies * ~crowded,
            ~foreseen,
            state.turns[rows] * (turning > _STILL_TURNING * paths.noise),
        )
