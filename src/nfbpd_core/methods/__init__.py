"""The estimation methods, by name."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from ..config import SystemConfig, check_config, follows_slots, pilot_mask, user_config
from ..model.array import array_of
from ..model.grid import PolarGrid
from ..model.whitening import Whitener
from ..util import checks, limits
from .base import Method, Options
from .calibration import Calibrating
from .footprint import check_footprint, grid_bytes, refined_bytes, whitening_bytes
from .linear import LeastSquares
from .ongrid.assisted import Assisted
from .ongrid.pursuit import Pursuit
from .refined import Rays, Refined

log = logging.getLogger("nfbpd")

DEFAULT_METHOD = "bpd-refined"

_REGISTRY: dict[str, Callable[[Whitener, Options], Method]] = {
    "bpd-refined": Refined,
    "bpd": partial(Pursuit, polar=True, split=True, joint=True),
    "bspd": partial(Pursuit, polar=False, split=True, joint=True),
    "polar-somp": partial(Pursuit, polar=True, split=False, joint=True),
    "polar-omp": partial(Pursuit, polar=True, split=False, joint=False),
    "angle-somp": partial(Pursuit, polar=False, split=False, joint=True),
    "angle-omp": partial(Pursuit, polar=False, split=False, joint=False),
    "ls": LeastSquares,
}
METHODS = tuple(_REGISTRY)
ANY_ARRAY = ("bpd-refined", "ls")  # the others need a uniform line


def methods_for(config: SystemConfig) -> tuple[str, ...]:
    """Those of `METHODS` that can run on this config's array."""
    return ANY_ARRAY if array_of(config).line_step_m() is None else METHODS


def make_estimator(
    method: str,
    config: SystemConfig,
    combiner: Any = None,
    *,
    grid: PolarGrid | None = None,
    max_paths: int | None = None,
    threads: int = 1,
    track: bool = False,
    noise_variance: float | None = None,
    max_work: float | None = None,
) -> Method:
    """Build an estimator, with all its tables and buffers.

    Args:
        method: one of `METHODS`.
        config: the system.
        combiner: A, (P, N_RF, N), real or complex; None is the config's own, or else
            `random_combiner(config)`.
        grid: for the on-grid methods; None is `PolarGrid.default(config)`.
        max_paths: the paths that an on-grid method detects (12), or the most that
            `bpd-refined` may (256).
        threads: the cores that this estimator uses.
        track: `bpd-refined` starts from the last frame's paths; keep one estimator per user.
        noise_variance: per antenna, before the combiner, if it is known; None estimates it.
        max_work: the most that `bpd-refined` spends on a frame, from 1. It is counted, not
            timed; a unit takes about 10 ms at the default sizes.

    With `srs` it is user 0's, and its `for_user` gives the others'.
    """
    checks.choice("method", method, METHODS)
    check_config(config)
    if grid is not None and not isinstance(grid, PolarGrid):
        raise ValueError(f"grid must be a PolarGrid, not {type(grid).__name__}")
    options = Options(
        grid or PolarGrid.default(config),
        None if max_paths is None else checks.whole("max_paths", max_paths, 1, limits.MAX_PATHS),
        checks.whole("threads", threads, 1, limits.MAX_THREADS),
        checks.flag("track", track),
        noise_variance=_positive("noise_variance", noise_variance, 1e-70),
        max_work=_positive("max_work", max_work, 1),
    )
    if not config.srs:
        return _build(method, config, combiner, options)

    @cache
    def of_config(own: SystemConfig) -> Method:
        estimator = _build(method, own, combiner, options)
        estimator.share_with(lambda user: of_config(user_config(config, user)))
        return estimator

    return of_config(user_config(config, 0)).clone()


def _build(method: str, config: SystemConfig, combiner: Any, options: Options) -> Method:
    build = _REGISTRY[method]
    assisted = build is not Refined and (follows_slots(config) or not pilot_mask(config).all())
    size = whitening_bytes(config) + (refined_bytes(config) if assisted or build is Refined else 0)
    check_footprint(method, size + grid_bytes(config, options.grid) * (method not in ANY_ARRAY))
    whitener = Whitener(config, combiner)
    if whitener.blind_share:
        log.warning(
            "the combiner is almost blind in %.0f%% of all directions, so paths from there will be "
            "lost or misplaced; use more slots, or random phases in place of narrow beams, or "
            "say where paths can come from with sector_deg",
            100 * whitener.blind_share,
        )
    if config.correct_slot_timing and config.num_rf_chains == 1 and not whitener.matrix.imag.any():
        log.warning(
            "with one RF chain, a real combiner and a phase for each slot, an angle and its mirror "
            "image look alike; set combiner_bits to 2 or more"
        )
    if config.self_calibrate and build is Refined:
        return Calibrating(whitener, options)
    if config.self_calibrate:
        log.warning("%s cannot self_calibrate; store a calibration with `nfbpd calibrate`", method)
    estimator = build(whitener, options)
    return Assisted(whitener, options, estimator) if assisted else estimator


def _positive(name: str, value: Any, least: float) -> float | None:
    return None if value is None else checks.number(name, value, least)


def ray_fitter(config: SystemConfig, combiner: Any, count: int) -> Method:
    """For judging how a frame is read: a few rays, with no term to make up for a wrong reading."""
    check_footprint(DEFAULT_METHOD, refined_bytes(config))
    options = Options(PolarGrid.default(config), count, 1, False)
    return Rays(Whitener(user_config(config, 0), combiner), options)
