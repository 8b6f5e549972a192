"""The estimation methods, by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .. import checks, limits
from ..config import SystemConfig, check_config, pilot_mask
from ..grid import PolarGrid
from ..whitening import Whitener
from .assisted import Assisted
from .base import Method, Options
from .footprint import check_footprint, grid_bytes, refined_bytes, whitening_bytes
from .linear import LeastSquares
from .pursuit import Pursuit
from .refined import Refined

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


def make_estimator(
    method: str,
    config: SystemConfig,
    combiner: Any = None,
    *,
    grid: PolarGrid | None = None,
    max_paths: int | None = None,
    threads: int = 1,
    track: bool = False,
) -> Method:
    """Build an estimator, with all its tables and buffers.

    Args:
        method: one of `METHODS`.
        config: the system.
        combiner: A, (P, N_RF, N), real or complex; None is the config's own, or else
            `random_combiner(config)`.
        grid: for the on-grid methods; None is `PolarGrid.default(config)`.
        max_paths: the paths that an on-grid method detects (12), or the most that
            `bpd-refined` may (32).
        threads: the cores that this estimator uses.
        track: `bpd-refined` starts from the last frame's paths; keep one estimator per user.
    """
    build = _REGISTRY[checks.choice("method", method, METHODS)]
    check_config(config)
    if grid is not None and not isinstance(grid, PolarGrid):
        raise ValueError(f"grid must be a PolarGrid, not {type(grid).__name__}")
    options = Options(
        grid or PolarGrid.default(config),
        None if max_paths is None else checks.whole("max_paths", max_paths, 1, limits.MAX_PATHS),
        checks.whole("threads", threads, 1, limits.MAX_THREADS),
        checks.flag("track", track),
    )
    assisted = build is not Refined and (config.correct_slot_phase or not pilot_mask(config).all())
    size = whitening_bytes(config) + (refined_bytes(config) if assisted or build is Refined else 0)
    check_footprint(method, size + grid_bytes(config, options.grid) * (method not in ANY_ARRAY))
    whitener = Whitener(config, combiner)
    estimator = build(whitener, options)
    return Assisted(whitener, options, estimator) if assisted else estimator
