"""The loop that fits paths to a frame. docs/refined.md follows `PathFitter.fit`."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...kernels.linalg.products import energy
from ...kernels.paths.addition import Candidates
from ...kernels.paths.tracks import FEW_PATHS
from ...model.whitening import Whitened
from ...util import limits
from ..team import Team
from .budget import NEAR_SEARCH, ROUND, SCAN, Budget
from .fast_path import FastPath
from .history.tracks import Tracker
from .miscalibration import Miscalibration, miscalibration
from .narrow_beams import STRICT_SHARE, is_overfitted, pattern_errors, within_beams
from .noise.covariance import NoiseCovariance
from .path_units import make_output_format
from .paths.pathset import PathSet, Synthesis
from .paths.selection import ModelSelection
from .plan import Check, Plan
from .residual import Residual
from .search.detection import KEEP, LOCK_ENERGY
from .search.search import Effort, Search
from .slots.alignment import SlotAlignment
from .slots.starts import Alignment, Start, Starts
from .tables import Tables

_MAX_ROUNDS, _MAX_STALLS = 40, 2
_MAX_SWEEPS, _MAX_ALIGNMENTS, _MAX_REWEIGHTINGS = 12, 8, 12
_LEAST_GAIN = 0.5  # of the envelopes' expected error: a round of rays that gains less has stalled
_NOISE_RISE_SIGMAS = 5.0  # of the noise estimate, for a quick scan not to do
_NULL_WIDTH_RAD = 1.0  # rms, from an interferer's direction
_CALIBRATION_TESTS = 2  # rounds in which the hardware is tested
# While slots are acquired: the most rays, and the share of a round's strongest that others need.
_ACQUIRED_RAYS, _ACQUIRED_SHARE = 10, 0.35


class Fit(NamedTuple):
    """A frame's paths. They lie in the fitter's buffers, until its next frame.

    Attributes:
        threshold: of detection.
        floor: the noise at the delays that held no path, in the last search.
        explained: as in `Terms`.
        is_quick: only a quick scan has said that no path is left.
        has_detection: the residual still stands out at some delay, or the search was cut short.
        fault: what is left is the hardware's doing.
        synthesis: from the fast path.
    """

    frame: Whitened
    plan: Plan
    paths: PathSet
    tracks: Tracker
    covariance: NoiseCovariance
    slots: SlotAlignment | None
    alignment: Alignment | None
    threshold: float
    floor: float
    explained: np.ndarray
    is_quick: bool
    has_detection: bool
    fault: Miscalibration | None
    synthesis: Synthesis | None

    @property
    def is_brief(self) -> bool:
        """It was planned so, and nothing was found that the field's filter cannot handle."""
        return self.plan.is_brief and self.covariance.is_white and not self.fault

    @property
    def known_noise(self) -> float | None:
        """The plan's, in the reweighted frame."""
        return self.plan.known_noise and self.plan.known_noise / self.covariance.mean_weight


class PathFitter:
    """The buffers in which one frame at a time is fitted.

    Args:
        aligns_slots: if the config says so; else they are aligned already.
        corrects: as for `Tracker`.

    Attributes:
        buffer: into which a frame must be whitened.
        tracks: that a fit starts from. There are none unless the caller updates them.
    """

    def __init__(
        self,
        tables: Tables,
        max_paths: int | None,
        threads: int = 1,
        aligns_slots: bool = True,
        corrects: bool = True,
    ) -> None:
        whitener = tables.whitener
        self._tables = tables
        self.buffer = whitener.new_buffer()
        self.residual = Residual(whitener, self.buffer)
        output_format = make_output_format(whitener, tables.detector.ambiguity_dof)
        most = max_paths or limits.MAX_PATHS
        self.paths = PathSet(tables.geometry, tables.nodes, self.residual, most, output_format)
        self.tracks = Tracker(tables.basis, tables.nodes, self.paths, corrects)
        self._covariance = NoiseCovariance(whitener, self.residual)
        self._search = Search(tables.scan, Team(threads))
        self._selection = ModelSelection(tables.basis, tables.windows, self.paths)
        self._fast_path = FastPath(tables, self.tracks, self._search, self._covariance)
        self._slots: SlotAlignment | None = None
        if aligns_slots and tables.powers and whitener.config.num_slots > 1:
            self._slots = SlotAlignment(whitener, self.paths)
            self._starts = Starts(whitener, self._search, tables.powers, self.paths, self._slots)

    def warm(self) -> None:
        self.paths.warm()
        self.tracks.update()
        self.tracks.predict()
        self._fast_path.warm()
        self._search.warm()
        if self._slots:
            self._slots.by_slot(self.residual.values[:1])
        self._tables.basis.weigh(np.ones((1, 2), np.complex64), np.ones(1))
        self._tables.windows.best_edge(*np.ones((2, len(self.paths.sensing.gains)), np.float32))

    def copied(self, frame: Whitened) -> Whitened:
        """In `buffer`, so that a fit leaves the frame as it is."""
        self.buffer[:] = frame.values
        return frame._replace(values=self.buffer)

    def fit(self, frame: Whitened, plan: Plan) -> Fit:
        """Under narrow beams, a fit that overfits them is made again strictly."""
        frame = self.residual.following(frame)
        self._covariance.follow(plan.interferers)
        if frame.whitener.is_spread or plan.hardware is Check.NEVER:
            return self._fit(frame, plan)
        whitened = frame.values.copy()
        fit = self._fit(frame, plan)
        if fit.fault or not is_overfitted(self.paths):
            return fit
        frame.values[:] = whitened
        self.tracks.forget()
        share = max(plan.min_share, STRICT_SHARE)
        fit = self._fit(
            frame, plan._replace(terms=Check.NEVER, min_share=share, keeps_to_beams=True)
        )
        return fit._replace(fault=pattern_errors(self.paths, fit.floor))

    def _fit(self, frame: Whitened, plan: Plan) -> Fit:
        self._frame = frame
        self._plan = plan
        if not self._slots:
            if synthesis := self._predict():
                return self._result(is_quick=True, synthesis=synthesis)
        elif known := plan.alignment:
            self._predict(partial(self._slots.begin, known.radians, known.taps))
        else:
            self._acquire_slots()
        if self.paths.count and not plan.searches:
            return self._result(is_quick=True)
        for efforts in self._rounds():
            if fault := self._test_calibration():
                return self._result(fault=fault)
            for effort in efforts:
                rays, ratios = self._detect(effort)  # steps 1 and 2
                if self._cancel_interferer(rays) or self._select(rays, ratios):  # steps 3 and 4
                    break
            else:
                if not self._merge_fragments():  # step 6
                    return self._complete(efforts[-1])
            self._refine()  # step 5
        return self._result(has_detection=True)

    def _acquire_slots(self) -> None:
        """Fit the strongest rays from one alignment of the slots after another, until one fits."""
        starts, plan = self._starts, self._plan
        whitened = self.buffer.copy()
        spent = 0.0
        last = plan.last_alignment if self.tracks.has_frame else None
        for start in itertools.islice(starts.of_frame(last), plan.max_starts):
            self._predict(start)
            if starts.are_tracked(self._is_locked and not self.tracks.scene_has_changed):
                return
            if starts.judge(self._fit_strongest()):
                return
            self.buffer[:] = whitened
            spent += self.paths.budget.spent
            if spent > plan.work:
                break
        self._predict(starts.best)

    def _fit_strongest(self) -> bool:
        """Add rays a few at a time, since misaligned slots look like many; say if that was all."""
        paths = self.paths
        for efforts in self._rounds():
            for effort in efforts:
                rays, ratios = self._detect(effort)
                count = np.count_nonzero(ratios > _ACQUIRED_SHARE * ratios[:1])
                count = min(count, _ACQUIRED_RAYS - paths.count)
                if self._cancel_interferer(rays) or self._add(rays, count):
                    break
            else:
                return not self._search.has_detection
            self._refine()
            if paths.count >= _ACQUIRED_RAYS:
                break
        return False

    def _predict(self, start: Start | None = None) -> Synthesis | None:
        """Weigh the frame, and fit the tracks. The fast path may finish the frame here."""
        paths, tracks, plan = self.paths, self.tracks, self._plan
        self.residual.begin(self._frame)
        self._threshold = self._tables.detector.threshold(self._frame.sensing)
        paths.begin(Budget(plan.work, tracks.count))
        has_tracks = False
        if plan.tries_fast_path and tracks.has_frame and paths.sensing is paths.sensing.whole:
            has_tracks, synthesis = self._fast_path.run(self._baseline_level())
            if synthesis:
                return synthesis
        if not has_tracks:
            self._add_tracks(start)
        # An envelope bends to fit whatever is near, and the rays beside it only make up for it.
        if tracks.has_envelopes:
            self._refine_parameters()
            if tracks.scene_has_changed:
                paths.drop(paths.live.copy())
                paths.measure_noise()
                tracks.drop()
        self._without_delay: set[int] = set()
        self._selection.begin(self._threshold)
        self._search.begin()
        if tracks.has_frame:
            self._refine_jointly()
        is_many_rays = tracks.count > FEW_PATHS and not (tracks.has_envelopes or paths.any_gain)
        is_unchanged = is_many_rays and not tracks.scene_has_changed
        due = (Check.ALWAYS,) if is_unchanged else (Check.ALWAYS, Check.IF_CHANGED)
        # Under hops, few rows see each part of an envelope.
        self._takes_terms = plan.terms in due and self._frame.sounded is None
        self._calibration_tests = _CALIBRATION_TESTS if plan.hardware in due else 0
        self._is_locked = paths.state.energies[paths.live].sum() > LOCK_ENERGY * paths.noise
        return None

    def _add_tracks(self, start: Start | None) -> None:
        tracks, plan = self.tracks, self._plan
        self._covariance.begin(tracks.has_frame)
        if start:
            start()
        self.paths.measure_frame()
        if plan.is_brief:
            tracks.keep_strongest(KEEP * plan.min_share)
        is_timed = self._slots and self._slots.with_delays and plan.keeps_timing
        if tracks.expects_a_jump or not is_timed:
            tracks.synchronise()
        tracks.predict()

    def _rounds(self) -> Iterator[tuple[Effort, ...]]:
        """For each round, the scans to try in order, after a new delay profile of the residual."""
        paths, search, stalls = self.paths, self._search, 0
        for _ in range(_MAX_ROUNDS):
            if not paths.budget.for_rays or stalls > _MAX_STALLS:
                break
            if not self._plan.keeps_to_beams and is_overfitted(paths):
                break
            count, before = paths.count, self.residual.energy
            goal, error = before - self._threshold * paths.noise, paths.envelope_error
            self._has_added = False
            self.residual.invalidate()
            search.delay_profile(self.residual)
            last: Effort = (
                "quick" if self._is_locked and paths.noise < self._baseline_level() else "thorough"
            )
            yield ("detected", last) if search.has_detection and not stalls else (last,)
            # All the rays that came may have been pruned, and would come again.
            stalls += self._has_added and paths.count <= count and self.residual.energy > goal
            stalls += self._has_added and before - self.residual.energy < _LEAST_GAIN * error
        self.residual.invalidate()

    def _test_calibration(self) -> Miscalibration | None:
        if not (self._search.has_detection and self.paths.count and self._calibration_tests):
            return None
        self._calibration_tests -= 1
        return miscalibration(self.residual.whitener, self.paths, self._search.floor)

    def _detect(self, effort: Effort) -> tuple[Candidates, np.ndarray]:
        """Candidate rays, strongest first, and the log-likelihood ratio of each."""
        paths, search = self.paths, self._search
        proposal = search.propose(effort, paths.noise)
        paths.budget.spend(
            ROUND + SCAN * (effort == "thorough") + NEAR_SEARCH * search.near_searches
        )
        self._is_idle = effort == "quick" and not (len(proposal.positions) or search.num_detected)
        if self._is_idle:
            return paths.new_candidates(0), np.zeros(0)
        rays, ratios = self._tables.detector.candidates(paths, proposal, self._threshold)
        if not self._plan.min_share:
            return rays, ratios
        least = self._plan.min_share * energy(self.residual.observed) if paths.count else 0.0
        is_taken = ratios * paths.noise > least
        if self._plan.keeps_to_beams:
            is_taken &= within_beams(paths, rays)
        first = np.flatnonzero(is_taken)[:1]
        return Candidates(*(each[first] for each in rays)), ratios[first]

    def _select(self, rays: Candidates, ratios: np.ndarray) -> bool:
        """Give known paths a term, or else add the rays; say whether anything changed."""
        paths = self.paths
        # A term worth having shows as a ray or in the delay profile, so a clean frame has no test.
        shows = len(ratios) or self._search.num_detected or (paths.any_gain and not self._is_idle)
        if shows and self._takes_terms and self._selection.add_terms(ratios):
            return True
        return self._add(rays, len(ratios))

    def _add(self, rays: Candidates, count: int) -> bool:
        self._has_added = self.paths.add_paths(rays, max(count, 0), new=True) > 0
        self._untested_without_delay()  # these were tested as candidates
        return self._has_added

    def _merge_fragments(self) -> bool:
        return self._takes_terms and self._selection.merge_fragments()

    def _cancel_interferer(self, rays: Candidates) -> bool:
        """What has no delay may be another transmitter; say whether one was cancelled."""
        paths = self.paths
        for row in self._untested_without_delay():  # a ray that has since taken such a gain
            saved = paths.save(np.array([row]))
            paths.drop(saved.rows)
            if self._cancel(paths.state.positions[row]):
                return True
            paths.restore(saved)
        return any(map(self._cancel, rays.positions[~self._tables.basis.has_delay(rays.dof)][:1]))

    def _untested_without_delay(self) -> set[int]:
        """The paths whose gains have no delay, each once."""
        paths, rows = self.paths, set[int]()
        if paths.any_gain:
            has_delay = self._tables.basis.has_delay(paths.envelope_dof(paths.live))
            rows = set(paths.live[~(has_delay | paths.state.has_taper[paths.live])].tolist())
        rows, self._without_delay = rows - self._without_delay, rows
        return rows

    def _cancel(self, position: np.ndarray) -> bool:
        paths, array = self.paths, self._tables.whitener.array
        if not (moved := self._covariance.take_interferer(position)):
            return False
        # Paths that were made of it would stay, as nothing from there counts any more.
        apart = array.radians_apart(
            paths.state.positions[paths.live], self._covariance.newest_position
        )
        paths.drop(paths.live[apart < _NULL_WIDTH_RAD])
        moved += self._covariance.reweight()
        paths.measure_frame()
        paths.shift(moved)
        return True

    def _refine(self) -> None:
        self._refine_jointly()
        if self.paths.resolve_ambiguities():  # now, or rays would come to make up for a wrong lobe
            self._refine_jointly()

    def _refine_jointly(self) -> None:
        """Fit slot phases, paths, noise weights and envelopes, one after another; then prune."""
        paths = self.paths
        self._refine_parameters()
        for _ in range(_MAX_SWEEPS):
            if not self._selection.terms.refit():
                break
            paths.refine()
        if paths.prune(KEEP * self._threshold):
            paths.refine()

    def _refine_parameters(self) -> None:
        paths = self.paths
        # A Doppler shift would take the slots' slope, or under a sweep of beams a position's error.
        if self._slots or not self.residual.whitener.is_spread:
            with paths.without_new_dopplers():
                self._align_slots()
                paths.refine()
            paths.mark_for_refit(paths.noise)
        paths.refine()
        self._reweight()

    def _align_slots(self) -> None:
        paths, slots, last = self.paths, self._slots, 0.0
        for _ in range(_MAX_ALIGNMENTS):
            if not (slots and slots.has_reference):
                break
            paths.refine(max_steps=2)
            if not self._covariance.is_white:  # stale weights distort each slot's match
                self._reweight()
            paths.mark_for_refit(moved := slots.align())
            if moved < slots.level * max(last / max(moved, 1e-300), 1):  # it or the next is idle
                break
            last = moved

    def _reweight(self) -> None:
        """Weigh the frame by what the paths leave, and let them follow."""
        paths, moved, gained = self.paths, self._covariance.review(), 0.0
        for step in range(_MAX_REWEIGHTINGS):
            if not paths.shift(moved, gained) or step == _MAX_REWEIGHTINGS - 1:
                break
            before = self.residual.energy
            paths.refine()
            gained, moved = before - self.residual.energy, self._covariance.reweight()

    def _complete(self, effort: Effort) -> Fit:
        if effort == "quick":
            return self._result(True, self._search.has_strict_detection)
        return self._result(False, self._search.has_detection)

    def _result(
        self,
        is_quick: bool = False,
        has_detection: bool = False,
        fault: Miscalibration | None = None,
        synthesis: Synthesis | None = None,
    ) -> Fit:
        parts = self._frame, self._plan, self.paths, self.tracks, self._covariance, self._slots
        alignment = self._starts.alignment if self._slots else None
        levels = self._threshold, self._search.floor, self._selection.terms.explained
        return Fit(*parts, alignment, *levels, is_quick, has_detection, fault, synthesis)

    def _baseline_level(self) -> float:
        """The noise up to which a quick scan will do, in the frame's scaled units."""
        margin = 1 + _NOISE_RISE_SIGMAS / math.sqrt(self.paths.sensing.num_samples)
        return self._plan.baseline_noise * margin / self.residual.scale**2
