"""The usual tracked frame, which takes one call of a kernel."""

from ...kernels import fast_path
from ...kernels.fast_path import DONE, LOST, UNTOUCHED
from ...model.sensing import Sensing
from .budget import RAY, RAY_STEP, TRIAL
from .history.tracks import SCAN_EVERY, Tracker
from .noise.covariance import RAW_OUTLIER, RESIDUAL_OUTLIER, NoiseCovariance
from .paths.pathset import Synthesis
from .search.detection import KEEP, LOCK_ENERGY
from .search.search import Search
from .tables import Tables


class FastPath:
    """For frames that have all their slots, after one of a few steady paths and even noise."""

    def __init__(
        self, tables: Tables, tracks: Tracker, search: Search, covariance: NoiseCovariance
    ) -> None:
        self._paths = tracks.paths
        self._tracker = tracks
        self._search = search
        self._marginals = covariance.marginals
        self._detector = tables.detector
        self._norms = search.norms(tables.whitener)
        self._weights = self._norms.far_weights.copy()
        self._state = self._new_state(tables.whitener.sensing)

    def _new_state(self, sensing: Sensing) -> fast_path.FastPath:
        paths, threshold = self._paths, self._detector.threshold(sensing)
        detector, born = self._search.detector(sensing, self._weights), paths.new_candidates(1)
        born.needed[:] = threshold
        self._samples = sensing.num_samples
        parts = (
            paths.fitting,
            paths.buffers,
            detector,
            self._tracker.track_state,
            self._marginals,
            born,
        )
        levels = RAW_OUTLIER, RESIDUAL_OUTLIER, threshold
        return fast_path.FastPath(*parts, *levels, KEEP, LOCK_ENERGY)

    def _follow_combiner(self) -> None:
        residual = self._paths.residual
        if (norms := self._search.norms(residual.whitener)) is not self._norms:
            self._norms, self._weights[:] = norms, norms.far_weights
        if residual.sensing.num_samples != self._samples:
            self._state = self._new_state(residual.sensing)

    def warm(self) -> None:
        """After a frame."""
        self.run(0.0)

    def run(self, baseline_noise: float) -> tuple[bool, Synthesis | None]:
        """After `PathSet.begin`. Say whether it added the tracks; synthesise if that was all."""
        paths, tracks, channel = self._paths, self._tracker, self._paths.new_channel()
        self._follow_combiner()
        if tracks.expects_a_jump:
            tracks.synchronise()
        may_skip_scan = tracks.are_strong and not tracks.scan.is_due
        paths.budget.spend((RAY + TRIAL) * tracks.count)
        colour, scale = paths.residual.colour, paths.residual.scale
        history = tracks.count, tracks.age, baseline_noise, tracks.are_strong, may_skip_scan
        steps = int(paths.budget.for_rays / RAY_STEP)
        outcome = fast_path.run(self._state, paths.tables, colour, scale, *history, steps, channel)
        stage, count, noise, whole, scanned, least, mean, synthesised = outcome
        if stage == LOST:
            paths.residual.restart()
        if stage in (UNTOUCHED, LOST):
            return False, None
        paths.adopt(count, noise, whole)
        tracks.take_as_added()
        tracks.scan.count()
        if scanned or stage != DONE:
            tracks.scan.start(SCAN_EVERY - 1)
        if stage != DONE:
            return True, None
        tracks.note(least, mean)
        return True, Synthesis(paths.buffers.table[:count], channel, synthesised)
