"""For how many frames the paths' gains and envelopes are held, and only the rays are fitted."""

import numpy as np

from ....kernels.linalg.products import energy
from .pathset import PathSet

_FIRST_HOLD, _LONGEST_HOLD = 3, 15  # frames
# An innovation test, in noise variances. Two frames' noise explains 2 for each degree of freedom.
_PER_DOF, _MARGIN = 2.5, 4.0
_REMAINDER = 0.5  # the same for what is not separable, which a held frame leaves out


class Holding:
    """Each refit that finds no change doubles the time until the next.

    Attributes:
        frames: that may still be held.
        caution: the factor by which validation raised the predicted error, at the last refit.
    """

    def __init__(self, paths: PathSet) -> None:
        self._paths = paths
        self.forget()

    def forget(self) -> None:
        self.frames, self.caution, self._length = 0, 1.0, 0
        self._tracks: set[int] = set()

    def review(self, explained: np.ndarray, caution: float) -> None:
        """After a clean frame whose terms were refitted. `explained` is as in `Terms`."""
        paths, state = self._paths, self._paths.state
        rows = paths.live[state.has_gain[paths.live]]
        dof, tracks = paths.envelope_dof(rows).clip(0), set(state.track_ids[rows].tolist())
        left = sum(energy(each) for _, _, each in paths.envelopes.values() if each is not None)
        is_steady = (
            tracks == self._tracks
            and (explained[rows] < (_PER_DOF * dof + _MARGIN) * paths.noise).all()
            and left < (_REMAINDER * dof.sum() + 1) * paths.noise
        )
        self._length = min(max(2 * self._length + 1, _FIRST_HOLD), _LONGEST_HOLD) * int(is_steady)
        self.frames, self.caution, self._tracks = self._length, caution, tracks
