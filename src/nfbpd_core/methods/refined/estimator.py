"""The top level of `bpd-refined`. docs/methods.md explains the steps."""

import numpy as np

from ...estimate import Estimate
from ...geometry import channel_from_paths
from ...kernels.state import PATH, Thresholds
from ...metrics import quotient
from ...whitening import Whitened, Whitener
from ..base import Method, Options
from ..team import Team
from .band import make_band
from .detection import DetectionTables, Detector
from .pathset import PathSet
from .remainder import clutter_rays, estimate_remainder
from .slot_phase import SlotPhases
from .visibility import Visibility

_MAX_PATHS = 32
_MAX_SCANS = 24
_MAX_ALIGNMENTS = 8
_FOLLOW = Thresholds(ray=6.0, diffuse=6.0)  # a known place needs no allowance for a search
_SAME_CHANNEL = 0.25  # of their energy, which the last frame's paths must still explain
_TRACKING = 100.0  # noise variances that they must explain, for a quick scan to do
_POOR_FIT = 0.1  # share of the power that no path explains


class Refined(Method):
    def __init__(self, whitener: Whitener, options: Options) -> None:
        self._band = make_band(whitener)
        self._tables = DetectionTables(whitener)
        super().__init__(whitener, options)

    def reset(self) -> None:
        self._tracks: np.ndarray = np.zeros(0, PATH)

    def _allocate(self) -> None:
        super()._allocate()
        limit = self._options.max_paths or _MAX_PATHS
        self._paths = PathSet(self._whitener, self._band, self._residual, limit)
        self._detector = Detector(self._tables, Team(self.config, self._options.threads))
        self._visibility = Visibility(self._whitener, self._tables.frequencies)
        self.slot_phases = SlotPhases(self._whitener) if self.config.correct_slot_phase else None
        self.reset()

    def _estimate(self, frame: Whitened) -> Estimate:
        paths = self._paths
        if self.slot_phases:
            self.slot_phases.begin(frame, self._detector.highest_score)
        paths.begin(frame)

        self._follow(frame)
        self._settle(frame)
        self._search(frame)
        clutter = clutter_rays(self._whitener, frame, paths.records)
        if clutter is not None and paths.drop(clutter):
            self._settle(frame)

        if self._options.track:
            self._tracks = paths.tracks(frame.scale)
        return self._report(frame, dense=clutter is not None)

    def _follow(self, frame: Whitened) -> None:
        """Take up the last frame's paths, unless the channel has changed altogether."""
        paths = self._paths
        self._tracks["energy"] /= frame.scale**2
        expected = self._tracks["energy"].sum()
        paths.admit(self._tracks, _FOLLOW, new=False)
        if paths.records["energy"].sum() < _SAME_CHANNEL * expected:
            paths.drop(np.ones(paths.count, bool))

    def _search(self, frame: Whitened) -> None:
        """Scan the residual and refine what is found, until a scan finds nothing."""
        paths = self._paths
        tracking = paths.records["energy"].sum() > _TRACKING * paths.noise
        for scans_left in reversed(range(_MAX_SCANS)):
            candidates = self._detector.propose(frame.values, frame.sensing, paths.noise, tracking)
            thresholds = self._detector.thresholds(frame.sensing)
            dropped = paths.prune(thresholds)
            added = scans_left and paths.admit(candidates, thresholds, new=True)
            if added or dropped:
                self._settle(frame)
            if not added:
                break

    def _settle(self, frame: Whitened) -> None:
        paths = self._paths
        if self.slot_phases and self.slot_phases.can_follow(paths.records["energy"] / paths.noise):
            for _ in range(_MAX_ALIGNMENTS):
                moved = self.slot_phases.align(frame)
                paths.records["pending"] += moved / frame.sensing.num_rows
                paths.settle(max_sweeps=1)
                if moved < paths.noise:
                    break
        paths.settle()

    def _report(self, frame: Whitened, dense: bool) -> Estimate:
        paths, config = self._paths, self.config
        fit, left = paths.fit(frame.scale), self._detector.backprojection
        channel, found = channel_from_paths(config, fit.lengths, fit.gains), paths.describe(fit)
        rest = estimate_remainder(self._whitener, frame, left, paths.noise, bool(found), dense)
        extra = rest.channel
        if extra is None and found:
            extra = self._visibility.correction(frame, left, paths, fit)
        if extra is not None:
            channel += extra
        error = paths.records["error"].sum() / config.num_subcarriers + rest.error
        signal = sum(path.power for path in found) / frame.scale**2 + rest.power
        if self.slot_phases:
            channel *= np.complex64(np.exp(1j * self.slot_phases.common(frame)))
        predicted = min(quotient(error, signal), 1.0) if signal else 1.0
        poor_fit = dense or not found or rest.power > _POOR_FIT * signal
        return self._result(frame, channel, found, signal, rest.noise, predicted, poor_fit)
