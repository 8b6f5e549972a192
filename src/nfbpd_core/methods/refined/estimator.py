"""The top level of `bpd-refined`. docs/refined.md has its equations."""

import numpy as np

from ...array import array_of
from ...estimate import Estimate
from ...kernels.admission import Candidates
from ...kernels.products import energy
from ...metrics import quotient
from ...whitening import Whitened, Whitener
from ..base import Method, Options
from ..delays import in_window
from ..team import Team
from .detection import Detector
from .gains import Gains
from .misreading import is_misread
from .nodes import make_nodes
from .pathset import PathSet, make_geometry
from .remainder import Remainder, clutter_rays, estimate_remainder
from .report import report
from .scanner import ScanTables
from .search import Effort, Search
from .shapes import Shapes
from .slot_phase import SlotPhases
from .windows import Windows

_MAX_PATHS = 32
_MAX_ROUNDS, _MAX_SWEEPS, _MAX_ALIGNMENTS = 40, 12, 8
_KEEP = 0.6  # of the threshold: a path has passed the whole test once, and noise has moved it since
_FOLLOW = 6.0  # noise variances; a known place needs no allowance for a search
_STILL_THERE = 0.5  # of a path's energy in the last frame
_TRACKING = 100.0  # noise variances that the followed paths must explain, for a quick scan to do
_LOUDER = 5.0  # standard deviations of the noise estimate, for a quick scan not to do
# Of the envelopes' freedom, each of which adds a noise variance to the error. A term that explains
# less would improve the estimate by under 0.2 dB.
_MATERIAL = 0.05
_POOR_FIT = 0.1  # share of the power that no path explains


class Refined(Method):
    def __init__(self, whitener: Whitener, options: Options) -> None:
        self._tables, self._gains = ScanTables(whitener), Gains(whitener)
        self._geometry, self._nodes = (
            make_geometry(whitener, self._tables.lobes),
            make_nodes(whitener),
        )
        self._windows = Windows(array_of(whitener.config))
        self._detector = Detector(self._tables, self._gains)
        super().__init__(whitener, options)

    def reset(self) -> None:
        self._tracks: Candidates | None = None
        self._quiet_noise = (
            0.0  # of the last frame that was searched thoroughly and left only noise
        )

    def warm(self) -> None:
        self._paths.warm()
        self._search.warm()
        self._gains.weigh(np.ones((1, 2), np.complex64), np.ones(1))
        self._windows.best_edge(*np.ones((2, self.config.num_antennas), np.float32))

    def _allocate(self) -> None:
        super()._allocate()
        limit = self._options.max_paths or _MAX_PATHS
        self._paths = PathSet(self._geometry, self._nodes, self._residual, limit)
        self._search = Search(self._tables, Team(self._options.threads))
        self._shapes = Shapes(self.config, self._gains, self._windows, self._paths)
        self.slot_phases = None
        if self.config.correct_slot_phase:
            self.slot_phases = SlotPhases(self._whitener, self._search)
        self.reset()

    def _estimate(self, frame: Whitened) -> Estimate:
        paths = self._paths
        if self.slot_phases:
            self.slot_phases.begin(frame)
        paths.begin(frame)
        self._shapes.begin()
        self._search.begin()

        followed, stalls = self._follow(frame), 0
        for _ in range(_MAX_ROUNDS):
            effort: Effort = "quick" if followed and self._is_quiet(frame) else "thorough"
            before = paths.count, energy(paths.residual) - self._threshold() * paths.noise
            if not self._extend(frame, effort, loud_first=not stalls):
                break
            added = paths.count > before[0]
            self._settle(frame)
            if paths.weigh_rivals():  # now, or rays would come to make up for a wrong one
                self._settle(frame)
            # All that came may have gone again, and would come again.
            stalls += added and paths.count <= before[0] and energy(paths.residual) > before[1]
            if stalls > 2:
                break
        clutter = clutter_rays(self._whitener, frame, paths)
        if clutter is not None and clutter.any():
            paths.drop(paths.live[clutter])
            self._settle(frame)

        if self._options.track:
            self._remember(frame)
        return self._report(frame, clutter is not None, effort == "quick")

    def _follow(self, frame: Whitened) -> bool:
        """Take up the last frame's paths; say whether enough of them are still there."""
        paths, tracks = self._paths, self._tracks
        if tracks is None:
            return False
        paths.admit(tracks._replace(expected=tracks.expected / frame.scale**2), new=False)
        self._settle(frame)
        return paths.state.energies[paths.live].sum() > _TRACKING * paths.noise

    def _threshold(self) -> float:
        return self._detector.threshold(self._paths) + _MATERIAL * self._shapes.freedom

    def _is_quiet(self, frame: Whitened) -> bool:
        chance = _LOUDER / frame.sensing.num_samples**0.5
        return self._paths.noise * frame.scale**2 < self._quiet_noise * (1 + chance)

    def _extend(self, frame: Whitened, effort: Effort, loud_first: bool) -> bool:
        """Add whatever explains the residual best: rays, or shapes. Say whether anything did."""
        paths, shapes, search = self._paths, self._shapes, self._search
        threshold = self._threshold()
        is_loud = search.listen(paths.residual, frame.sensing)
        efforts: tuple[Effort, ...] = ("loud", effort) if is_loud and loud_first else (effort,)
        paths.forget_antennas()
        shapes.forget_evidence()
        for each in efforts:
            proposal = search.propose(each, paths.noise)
            if each == "quick" and not len(proposal.places) and not search.num_loud:
                return False
            found, evidence = self._detector.candidates(paths, proposal, threshold)
            # A shape worth having shows as a ray or a loud block, so a clean frame has no test.
            is_due = self._options.shapes and (len(evidence) or search.num_loud or shapes.any_gain)
            bar = shapes.compete(evidence, threshold) if is_due else 0
            strong = Candidates(*(field[: (evidence > bar).sum()] for field in found))
            if bar == np.inf or paths.admit(strong, new=True).any():
                return True
        return shapes.conclude(threshold)

    def _settle(self, frame: Whitened) -> None:
        """Fit all paths together, and drop those that no longer earn their place."""
        paths = self._paths
        energies = paths.state.energies[paths.live] / paths.noise
        if self.slot_phases and self.slot_phases.can_follow(energies, self._shapes.freedom > 0):
            for _ in range(_MAX_ALIGNMENTS):
                moved = self.slot_phases.align(frame)
                paths.disturb(moved / frame.sensing.num_rows)
                paths.settle(max_steps=1)
                if moved < paths.noise:
                    break
        paths.settle()
        for _ in range(_MAX_SWEEPS):
            if not self._shapes.refit():
                break
            paths.settle()
        if paths.prune(_KEEP * self._detector.threshold(paths)):
            paths.settle()

    def _remember(self, frame: Whitened) -> None:
        """Keep the paths as rays. Their shapes, and paths with an envelope, are found anew."""
        state = self._paths.state
        rows = self._paths.live[np.argsort(-state.energies[self._paths.live], kind="stable")]
        energies, taps = state.energies[rows], in_window(self.config, state.delays[rows])
        norms = energies / (np.abs(state.amplitudes[rows]) ** 2).sum(axis=1).clip(1e-300)
        self._tracks = Candidates(
            state.places[rows],
            taps,
            self._gains.delayed(taps),
            np.zeros(len(rows)),
            state.spreads[rows],
            norms,
            np.full(len(rows), _FOLLOW),
            _STILL_THERE * frame.scale**2 * energies,
        )

    def _report(self, frame: Whitened, dense: bool, quick: bool) -> Estimate:
        paths = self._paths
        fitted = self._gains, paths, self._shapes.enveloped, self._detector.rivalry
        channel, found, error, band_powers = report(self._whitener, *fitted, frame.scale)
        rest = Remainder(None, 0.0, 0.0, paths.noise)
        if dense or not quick:
            known = paths.antennas, paths.noise, bool(found), dense
            rest = estimate_remainder(self._whitener, frame, *known)
            self._quiet_noise = paths.noise * frame.scale**2 * (rest.channel is None)
        if rest.channel is not None:
            channel += rest.channel
        signal = sum(path.power for path in found) / frame.scale**2 + rest.power
        if self.slot_phases:
            channel *= np.complex64(np.exp(1j * self.slot_phases.common(frame)))
        predicted = min(quotient(error + rest.error, signal), 1.0) if signal else 1.0
        misread = is_misread(self._whitener, found, band_powers, quotient(signal, rest.noise))
        predicted = 1.0 if misread else predicted
        poor_fit = dense or misread or not found or rest.power > _POOR_FIT * signal
        return self._result(frame, channel, found, signal, rest.noise, predicted, poor_fit)
