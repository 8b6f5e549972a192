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
_FASTEST = 1.0  # taps a frame; a longer way is a jump, and not motion


class Tracks:
    """Paths are kept as rays. Their shapes, and paths with an envelope, are found anew."""

    def __init__(self, gains: Gains) -> None:
        self._gains, self._taps = gains, np.zeros(0)
        self._candidates: Candidates | None = None

    @property
    def has_frame(self) -> bool:
        return self._candidates is not None

    def follow(self, paths: PathSet, scale: float) -> bool:
        """Take up the last frame's paths; say whether there was such a frame."""
        if (tracks := self._candidates) is not None:
            paths.admit(tracks._replace(expected=tracks.expected / scale**2), new=False)
        return tracks is not None

    def remember(self, paths: PathSet, scale: float) -> None:
        state = paths.state
        rows = paths.live[np.argsort(-state.energies[paths.live], kind="stable")]
        energies, taps = state.energies[rows], in_window(self._gains.config, state.delays[rows])
        norms = energies / (np.abs(state.amplitudes[rows]) ** 2).sum(axis=1).clip(1e-300)
        alone, ahead = np.ones(len(rows), bool), taps
        if len(rows) > _FEW and state.amplitudes.shape[1] == 1:
            # Among neighbours not yet taken off, a track is better foreseen than aimed at.
            speeds = taps - np.append(self._taps, np.nan)[paths.tracks[rows]]
            alone = ~(np.abs(speeds) < _FASTEST)
            ahead = np.where(alone, taps, taps + speeds)
        turning = state.turns[rows] ** 2 * energies * len(paths.sensing.present) ** 2 / 12
        self._taps, self._candidates = (
            taps,
            Candidates(
                state.places[rows],
                ahead,
                self._gains.delayed(ahead),
                np.zeros(len(rows)),
                state.spreads[rows],
                norms,
                np.where(alone, _FOLLOW, _FOLLOW / 3),
                _STILL_THERE * scale**2 * energies * alone,
                alone,
                state.turns[rows] * (turning > _STILL_TURNING * paths.noise),
            ),
        )
