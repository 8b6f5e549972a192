"""The top level of `bpd-refined`. docs/methods.md explains the steps."""

import numpy as np

from ...estimate import Estimate
from ...metrics import quotient
from ...whitening import Whitened, Whitener
from ..base import Method, Options
from ..scanner import Team
from .band import make_band
from .detection import Candidate, DetectionTables, Detector, Thresholds
from .pathset import PathSet
from .remainder import clutter_rays, estimate_remainder
from .slot_phase import SlotPhases
from .visibility import Visibility

_MAX_PATHS = 32
_MAX_SCANS = 24
_MAX_ALIGNMENTS = 8
# Places tested over delay in a scan. Tracked paths add up over frames, so a quick look will do.
_THOROUGH, _QUICK = 200, 20
_REFUSALS = 3  # in a row, after which the rest of a scan's candidates are taken for sidelobes
_FOLLOW = Thresholds(ray=6.0, diffuse=6.0)  # a known place needs no allowance for a search
_POOR_FIT = 0.1  # share of the power that no path explains


class Refined(Method):
    def __init__(self, whitener: Whitener, options: Options) -> None:
        self._band = make_band(whitener)
        self._tables = DetectionTables(whitener)
        super().__init__(whitener, options)

    def reset(self) -> None:
        self._tracks: list[Candidate] = []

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
            self.slot_phases.begin(frame)
        paths.begin(frame)

        for track in self._tracks:
            paths.admit(track, _FOLLOW, aliases=False)
        self._settle(frame)
        self._search(frame)
        clutter = clutter_rays(self._whitener, frame, paths.records)
        if clutter is not None and paths.drop(clutter):
            self._settle(frame)

        if self._options.track:
            self._tracks = paths.tracks()
        return self._report(frame, dense=clutter is not None)

    def _search(self, frame: Whitened) -> None:
        """Scan the residual and refine what is found, until a scan finds nothing."""
        paths = self._paths
        depth = _QUICK if paths.count else _THOROUGH
        for scans_left in reversed(range(_MAX_SCANS)):
            candidates = self._detector.propose(frame.values, frame.sensing, paths.noise, depth)
            thresholds = self._detector.thresholds(frame.sensing)
            dropped = paths.prune(thresholds)
            added = scans_left and self._admit(candidates, thresholds)
            if added or dropped:
                self._settle(frame)
            if not added:
                break
            depth = _THOROUGH

    def _admit(self, candidates: list[Candidate], thresholds: Thresholds) -> bool:
        before, refusals = self._paths.count, 0
        for candidate in candidates:
            if self._paths.full or refusals == _REFUSALS:
                break
            refusals = 0 if self._paths.admit(candidate, thresholds) else refusals + 1
        return self._paths.count > before

    def _settle(self, frame: Whitened) -> None:
        paths = self._paths
        if self.slot_phases and paths.count:
            for _ in range(_MAX_ALIGNMENTS):
                moved = self.slot_phases.align(frame)
                paths.records["pending"] += moved / frame.sensing.num_rows
                paths.settle(max_sweeps=1)
                if moved < paths.noise:
                    break
        paths.settle()

    def _report(self, frame: Whitened, dense: bool) -> Estimate:
        paths, config = self._paths, self.config
        fit, left = paths.fit(), self._detector.backprojection
        channel, found = paths.synthesise(fit, frame.scale)
        rest = estimate_remainder(self._whitener, frame, left, paths.noise, bool(found), dense)
        extra = rest.channel
        if extra is None and found:
            extra = self._visibility.correction(frame, left, fit, paths.noise)
        if extra is not None:
            channel += extra
        error = paths.records["error"].sum() / config.num_subcarriers + rest.error
        signal = sum(path.power for path in found) / frame.scale**2 + rest.power
        if self.slot_phases:
            channel *= np.complex64(np.exp(1j * self.slot_phases.common(frame)))
        predicted = min(quotient(error, signal), 1.0) if signal else 1.0
        poor_fit = dense or not found or rest.power > _POOR_FIT * signal
        return self._result(frame, channel, found, signal, rest.noise, predicted, poor_fit)
