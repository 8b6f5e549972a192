"""The directions in which a path could be hiding, when the combiner changes from frame to frame."""

import numpy as np

from ...model.coverage import blind_share
from .paths.pathset import PathSet

_HEARD_FOR = 16  # frames, after which a new path may well have come
_NOTABLE_SHARE = 0.02  # of the paths' energy


class Blindness:
    """A direction counts as heard if a recent frame heard it, and no path has been lost since.

    Attributes:
        share: of all directions, for the last frame.
    """

    def __init__(self, paths: PathSet) -> None:
        self._paths = paths
        self.forget()

    def forget(self) -> None:
        self.share, self._unheard_for = 0.0, np.array(_HEARD_FOR)
        self._tracks: set[int] = set()

    def update(self, is_tracked: bool) -> None:
        """After a frame's fit."""
        paths, whitener = self._paths, self._paths.residual.whitener
        if not (whitener.blind_share and is_tracked):
            self.forget()
            self.share = whitener.blind_share
            return
        tracks, energies = paths.state.track_ids[paths.live], paths.state.energies[paths.live]
        if not self._tracks <= set(tracks.tolist()):
            self.forget()
        self._tracks = set(tracks[energies > _NOTABLE_SHARE * energies.sum()].tolist())
        self._unheard_for = (self._unheard_for + 1) * whitener.is_dim
        self.share = blind_share(self._unheard_for >= _HEARD_FOR)
