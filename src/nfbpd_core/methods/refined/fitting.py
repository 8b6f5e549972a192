"""The loop that fits paths to a frame. docs/refined.md follows `PathFitter.fit`."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...config import follows_slots
from ...kernels.linalg.products import energy
from ...kernels.paths.addition import Candidates
from ...kernels.paths.tracks import FEW_PATHS
from ...model.whitening import Whitened, Whitener
from ...util import limits
from ..base import Options
from ..team import Team
from .blindness import Blindness
from .budget import NEAR_SEARCH, ROUND, SCAN, Budget
from .fast_path import FastPath
from .miscalibration import Miscalibration, miscalibration
from .narrow_beams import NarrowBeams
from .noise.covariance import NoiseCovariance
from .paths.allocation import make_geometry
from .paths.frequency_basis import FrequencyBasis
from .paths.holding import Holding
from .paths.nodes import make_nodes
from .paths.pathset import PathSet, Synthesis
from .paths.selection import ModelSelection
from .paths.windows import Windows
from .report import make_output_format
from .residual import Residual
from .search.detection import Detector
from .search.powers import PowerSearch
from .search.scanner import ScanTables
from .search.search import Effort, Search
from .slots.alignment import SlotAlignment
from .slots.starts import Start, Starts
from .tracking import Tracker

_MAX_ROUNDS, _MAX_STALLS = 40, 2
_MAX_SWEEPS, _MAX_ALIGNMENTS, _MAX_REWEIGHTINGS = 12, 8, 12
_LEAST_GAIN = 0.5  # of the envelopes' expected error: a round of rays that gains less has stalled
_KEEP = 0.6  # of the detection threshold: a path has passed it once, and noise has moved it since
_LOCK_ENERGY = 100.0  # noise variances that the tracks must explain, for a quick scan to do
_NOISE_RISE_SIGMAS = 5.0  # of the noise estimate, for a quick scan not to do
_NULL_WIDTH_RAD = 1.0  # rms, from an interferer's direction
_CALIBRATION_TESTS = 2  # rounds in which the hardware is tested
_RAYS_TESTED_EVERY = 8  # frames, between tests of many tracked rays for terms and for faults
_STRICT_SHARE = 0.03  # of the frame's energy, for a ray of a strict fit under narrow beams
_BRIEF_SHARE, _BRIEF_SEARCH_EVERY = 0.04, 16  # the same for a brief fit; frames between searches
_STARTS_FOR_RAYS = 2  # of the slots' alignment, in a quick fit of only rays
# While slots are acquired: the most rays, and the share of a round's strongest that others need.
_ACQUIRED_RAYS, _ACQUIRED_SHARE = 10, 0.35


class Tables:
    """What does not change from frame to frame. Read-only, so clones share it."""

    def __init__(self, whitener: Whitener) -> None:
        self.whitener, self.scan, self.basis = (
            whitener,
            ScanTables(whitener),
            FrequencyBasis(whitener),
        )
        self.geometry, self.nodes = make_geometry(whitener, self.scan.lobes), make_nodes(whitener)
        self.windows, self.detector = Windows(whitener.array), Detector(self.scan, self.basis)
        self.powers = PowerSearch(whitener, self.scan) if follows_slots(whitener.config) else None


class Fit(NamedTuple):
    """How the loop ended."""

    is_complete: bool  # no path is left to find
    is_quick: bool = False  # and only a quick scan has said so
    has_detection: bool = False  # the residual still stands out at some delay
    fault: Miscalibration | None = None  # what is left is the hardware's doing
    synthesis: Synthesis | None = None  # from the fast path


class PathFitter:
    """One user's buffers, and what it remembers of the last frame.

    Attributes:
        least_share: if set, rays come one at a time, and after the first need so much of the
            frame's energy.
        is_brief: another model gives the channel, so only the strongest rays are wanted.
        limit, reserved: the most work of a frame, and the part of it that is left to others.
        threshold: of the last frame's detection.
        start: if set, the slots' alignment is known.
        was_sparse: the last frame was a few rays and noise, so the fast path may take the next.
        baseline_noise: in the caller's units, of the last frame that a thorough search found empty.
    """

    def __init__(self, tables: Tables, options: Options, whitened: np.ndarray) -> None:
        whitener, detector = tables.whitener, tables.detector
        self._tables, self._options = tables, options
        self.residual = Residual(whitener, whitened)
        sizes = (
            options.max_paths or limits.MAX_PATHS,
            make_output_format(whitener, detector.ambiguity_dof),
        )
        self.paths = PathSet(tables.geometry, tables.nodes, self.residual, *sizes)
        self.covariance = NoiseCovariance(whitener, self.residual)
        self.tracker = Tracker(tables.basis, tables.nodes, self.paths, not options.only_rays)
        self._search = Search(tables.scan, Team(options.threads))
        self._selection = ModelSelection(tables.basis, tables.windows, self.paths)
        self._beams, self.blindness = NarrowBeams(self.paths), Blindness(self.paths)
        self.holding = Holding(self.paths)
        parts = self.paths, self.tracker, self._search, self.covariance
        self._fast_path = FastPath(whitener, *parts, detector.threshold, _KEEP, _LOCK_ENERGY)
        self.slots, self.least_share = None, 0.0
        self.is_brief, self.limit, self.reserved = False, options.max_work or math.inf, 0.0
        self.start: Start | None = None
        if tables.powers and whitener.config.num_slots > 1:
            self.slots = SlotAlignment(whitener, self.paths)
            self._starts = Starts(whitener, self._search, tables.powers, self.paths, self.slots)
        self.reset()

    def reset(self) -> None:
        self.tracker.forget()
        self.paths.void_columns()
        self._fast_path.forget()
        self.blindness.forget()
        self.holding.forget()
        self._had_fault = False
        if self.slots:
            self._starts.forget()
        self.was_sparse, self.baseline_noise, self._unsearched = False, 0.0, 0

    @property
    def floor(self) -> float:
        """The noise at the delays that held no path, in the last search."""
        return self._search.floor

    def review_terms(self, caution: float) -> None:
        """After a clean frame of a few paths, of which some are more than rays."""
        self.holding.review(self._selection.terms.explained, caution)

    def warm(self) -> None:
        self.paths.warm()
        self.tracker.update()
        self.tracker.predict()
        self._fast_path.warm()
        self._search.warm()
        if self.slots:
            self.slots.by_slot(self.residual.values[:1])
        self._tables.basis.weigh(np.ones((1, 2), np.complex64), np.ones(1))
        self._tables.windows.best_edge(*np.ones((2, len(self.paths.sensing.gains)), np.float32))

    def fit(self, frame: Whitened) -> Fit:
        """Fit paths to a frame, starting from the last one's if they are tracked."""
        frame = self.residual.following(frame)
        if frame.whitener.is_spread or self._options.only_rays:
            return self._update(self._fit(frame))
        whitened, self._beams.is_strict = frame.values.copy(), False
        if (fit := self._fit(frame)).fault is None and self._beams.is_overfitted():
            frame.values[:], self._beams.is_strict = whitened, True
            self.tracker.forget()
            fit = self._fit(frame)
            fit = fit._replace(fault=self._beams.pattern_errors(self._search.floor))
        return self._update(fit)

    def _fit(self, frame: Whitened) -> Fit:
        if self.slots and not self.start:
            self._acquire_slots(frame)
        elif synthesis := self._predict(frame, self.start):
            return Fit(True, True, synthesis=synthesis)
        self._unsearched = (self._unsearched + 1) % _BRIEF_SEARCH_EVERY * self.is_brief
        if self._unsearched and self.paths.count:
            return Fit(True, True)
        for efforts in self._rounds():
            if fault := self._test_calibration():
                return Fit(True, fault=fault)
            for effort in efforts:
                rays, ratios = self._detect(effort)  # steps 1 and 2
                if self._cancel_interferer(rays) or self._select(rays, ratios):  # steps 3 and 4
                    break
            else:
                if not self._merge_clusters():  # step 6
                    return self._complete(efforts[-1])
            self._refine()  # step 5
        return Fit(False, has_detection=True)

    def _acquire_slots(self, frame: Whitened) -> None:
        """Fit the strongest rays from one alignment of the slots after another, until one fits."""
        starts, whitened, spent = self._starts, frame.values.copy(), 0.0
        most = _STARTS_FOR_RAYS if self._options.only_rays else None
        for start in itertools.islice(starts.of_frame(self.tracker.has_frame), most):
            self._predict(frame, start)
            if starts.are_tracked(self._is_locked and not self.tracker.scene_has_changed):
                return
            if starts.judge(self._fit_strongest()):
                return
            frame.values[:], spent = whitened, spent + self.paths.budget.spent
            if spent > self.limit:
                break
        self._predict(frame, starts.best)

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

    def _predict(self, frame: Whitened, start: Start | None = None) -> Synthesis | None:
        """Weigh the frame, and fit the tracks. The fast path may finish the frame here."""
        paths, tracker, has_tracks = self.paths, self.tracker, False
        self.residual.begin(frame)
        self.threshold = self._tables.detector.threshold(frame.sensing)
        paths.begin(Budget(self.limit - self.reserved, tracker.count))
        if self._may_take_fast_path():
            has_tracks, synthesis = self._fast_path.run(self._baseline_level())
            if synthesis:
                return synthesis
        if not has_tracks:
            self.covariance.begin(tracker.has_frame)
            if start:
                start()
            paths.measure_frame()
            if self.is_brief:
                tracker.keep_strongest(_KEEP * _BRIEF_SHARE)
            # Slots that have their own delays were put at the tracks' timing.
            if (
                not (self.slots and self.slots.with_delays)
                or tracker.expects_a_jump
                or not self.was_sparse
            ):
                tracker.synchronise()
            tracker.predict()
        # An envelope bends to fit whatever is near, and the rays beside it only make up for it.
        if tracker.has_envelopes:
            self._refine_parameters()
            if tracker.scene_has_changed:
                paths.drop(paths.live.copy())
                paths.measure_noise()
                tracker.drop()
        self._without_delay: set[int] = set()
        self._selection.begin(self.threshold)
        self._search.begin()
        if tracker.has_frame:
            self._refine_jointly()
        is_many_rays = tracker.count > FEW_PATHS and not (tracker.has_envelopes or paths.any_gain)
        is_due = tracker.frames % _RAYS_TESTED_EVERY == 0
        self._is_known_rays = is_many_rays and not (is_due or tracker.scene_has_changed)
        is_spared = self._options.only_rays or (self._is_known_rays and not self._had_fault)
        self._calibration_tests = 0 if is_spared else _CALIBRATION_TESTS
        self._is_locked = paths.state.energies[paths.live].sum() > _LOCK_ENERGY * paths.noise
        return None

    def _rounds(self) -> Iterator[tuple[Effort, ...]]:
        """For each round, the scans to try in order, after a new delay profile of the residual."""
        paths, search, stalls = self.paths, self._search, 0
        for _ in range(_MAX_ROUNDS):
            if not paths.budget.for_rays or stalls > _MAX_STALLS or self._beams.is_overfitted():
                break
            count, before = paths.count, self.residual.energy
            goal, error = before - self.threshold * paths.noise, paths.envelope_error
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
        rays, ratios = self._tables.detector.candidates(paths, proposal, self.threshold)
        least = _STRICT_SHARE if self._beams.is_strict else self.least_share
        least = _BRIEF_SHARE if self.is_brief else least
        if not least:
            return rays, ratios
        is_strong = ratios * paths.noise > least * energy(self.residual.observed) * bool(
            paths.count
        )
        first = np.flatnonzero(is_strong & self._beams.admits(rays))[:1]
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

    def _merge_clusters(self) -> bool:
        return self._takes_terms and self._selection.merge_clusters()

    @property
    def _takes_terms(self) -> bool:
        hops = self.residual.sounded is not None  # few rows then see each part of an envelope
        is_rays = self._options.only_rays or self._is_known_rays or hops
        return not (is_rays or self._beams.is_strict or self.is_brief)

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
        if not (moved := self.covariance.take_interferer(position)):
            return False
        # Paths that were made of it would stay, as nothing from there counts any more.
        apart = array.radians_apart(
            paths.state.positions[paths.live], self.covariance.newest_position
        )
        paths.drop(paths.live[apart < _NULL_WIDTH_RAD])
        moved += self.covariance.reweight()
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
        if paths.prune(_KEEP * self.threshold):
            paths.refine()

    def _refine_parameters(self) -> None:
        paths = self.paths
        # A Doppler shift would take the slots' slope, or under a sweep of beams a position's error.
        if self.slots or not self.residual.whitener.is_spread:
            with paths.without_new_dopplers():
                self._align_slots()
                paths.refine()
            paths.mark_for_refit(paths.noise)
        paths.refine()
        self._reweight()

    def _align_slots(self) -> None:
        paths, slots, last = self.paths, self.slots, 0.0
        for _ in range(_MAX_ALIGNMENTS):
            if not (slots and slots.has_reference):
                break
            paths.refine(max_steps=2)
            if not self.covariance.is_white:  # stale weights distort each slot's match
                self._reweight()
            paths.mark_for_refit(moved := slots.align())
            if moved < slots.level * max(last / max(moved, 1e-300), 1):  # it or the next is idle
                break
            last = moved

    def _reweight(self) -> None:
        """Weigh the frame by what the paths leave, and let them follow."""
        paths, moved, gained = self.paths, self.covariance.review(), 0.0
        for step in range(_MAX_REWEIGHTINGS):
            if not paths.shift(moved, gained) or step == _MAX_REWEIGHTINGS - 1:
                break
            before = self.residual.energy
            paths.refine()
            gained, moved = before - self.residual.energy, self.covariance.reweight()

    def _complete(self, effort: Effort) -> Fit:
        search, is_quick = self._search, effort == "quick"
        return Fit(
            True, is_quick, search.has_strict_detection if is_quick else search.has_detection
        )

    def _update(self, fit: Fit) -> Fit:
        if self._options.track and not fit.synthesis:  # the fast path has done it
            self.tracker.update()
        self._had_fault = fit.fault is not None
        self.blindness.update(self._options.track)
        return fit

    def _may_take_fast_path(self) -> bool:
        is_steady = self.was_sparse or self.holding.frames > 0
        is_simple = is_steady and self.covariance.is_white and not self.slots
        return (
            is_simple and self.tracker.has_frame and self.paths.sensing is self.paths.sensing.whole
        )

    def _baseline_level(self) -> float:
        """The noise up to which a quick scan will do, in the frame's scaled units."""
        margin = 1 + _NOISE_RISE_SIGMAS / math.sqrt(self.paths.sensing.num_samples)
        return self.baseline_noise * margin / self.residual.scale**2
