"""The directions in which a path could be hiding, when the combiner changes from frame to frame."""

import numpy as np

from ....model.coverage import blind_share
from ..paths.pathset import PathSet

_HEARD_FOR = 16  # frames, after which a new path may well have come
_NOTABLE_SHARE = 0.02  # of the paths' energy


class Blindness:
    """A direction counts as heard if a recent frame heard it, and no path has been lost since."""

    def __init__(self) -> None:
        self._unheard_for = np.array(_HEARD_FOR)
        self._tracks: set[int] = set()

    def update(self, paths: PathSet) -> float:
        """After a frame's fit; return the share of all directions that is not heard."""
        whitener = paths.residual.whitener
        if not whitener.blind_share:
            self._unheard_for = np.array(_HEARD_FOR)
            return 0.0
        tracks = paths.state.track_ids[paths.live]
        energies = paths.state.energies[paths.live]
        if not self._tracks <= set(tracks.tolist()):
            self._unheard_for = np.array(_HEARD_FOR)
        self._tracks = set(tracks[energies > _NOTABLE_SHARE * energies.sum()].tolist())
        self._unheard_for = (self._unheard_for + 1) * whitener.is_dim
        return blind_share(self._unheard_for >= _HEARD_FOR)
