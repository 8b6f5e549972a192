"""What one frame's paths tell the next."""

import numpy as np

from ...config import SystemConfig
from ...kernels.admission import Candidates
from ...kernels.layout import aligned
from ...kernels.processor import WIDE
from ...kernels.state import Nodes
from ...kernels.tracks import Memory, foresee, remember
from ..delays import delay_window
from .pathset import PathSet

_STRONG = 5000.0  # noise variances a path; among such, a faint birth is too rare to cost 0.1 dB
_FAINT, _MISSED_FOR = 100.0, 16  # a path that may be lost, and the frames that it is sought for


class Tracks:
    """Paths are kept as rays. Their shapes, and paths with an envelope, are found anew.

    Attributes:
        age: in frames, when the next frame comes.
    """

    def __init__(self, config: SystemConfig, nodes: Nodes, paths: PathSet) -> None:
        self._nodes, self._paths, self._first_tap = nodes, paths, delay_window(config)[0]
        most, self._num_slots = len(paths.state.delays), config.num_slots
        self._memory = Memory(
            np.zeros(most, np.int64),
            *np.zeros((3, most, 5)),
            *np.zeros((2, most), bool),
            np.zeros(most),
            np.arange(WIDE, dtype=np.float32) / config.num_subcarriers,
        )
        self._room = Candidates(
            np.zeros((most, 4)),
            np.zeros(most),
            aligned(paths.state.gains.shape, np.complex64),
            np.zeros(most),
            np.zeros(most, bool),
            *np.zeros((3, most)),
            np.zeros(most, bool),
            np.zeros(most),
        )
        self._candidates = self._first(0)
        self._since_faint, self.are_strong = _MISSED_FOR, False
        self.has_frame, self.age = False, 1

    def follow(self, scale: float) -> bool:
        """Take up the last frame's paths; say whether there was such a frame."""
        foresee(self._nodes, self._memory, self.age, scale, self._first_tap, self._candidates)
        self._paths.admit(self._candidates, new=False)
        return self.has_frame

    def remember(self, scale: float) -> None:
        paths, known = self._paths, len(self._candidates.delays)
        if paths.count != known:
            self._candidates = self._first(paths.count)
        least, mean = remember(
            *(self._nodes, paths.state, paths.live, paths.tracks[paths.live]),
            *(self._memory, known, self.age, paths.noise, scale, self._num_slots, self._candidates),
        )
        self._since_faint = (self._since_faint + 1) * (least > _FAINT * paths.noise)
        self.are_strong = self._since_faint >= _MISSED_FOR and mean > _STRONG * paths.noise
        self.has_frame, self.age = True, 1

    def _first(self, count: int) -> Candidates:
        return Candidates(*(field[:count] for field in self._room))
