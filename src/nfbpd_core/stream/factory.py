"""Estimators as the receiver and the offline command use them: named in text, and warm."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..config import SystemConfig
from ..methods import DEFAULT_METHOD, METHODS, make_estimator
from ..methods.base import Method
from ..methods.own import Named, OwnEstimator
from ..model.grid import GRIDS
from ..sim.array import EmulatedArray
from ..sim.impairments import Impairments
from ..sim.scene import ChannelModel, Scene
from ..util import checks, limits


@dataclass(frozen=True)
class Settings:
    """`make_estimator`'s arguments in a form for flags, blocks and recordings.

    `method` may also be a user's `package.module:Name`. A `Recording` never gives one back.
    """

    method: str = DEFAULT_METHOD
    grid: str = "default"
    max_paths: int = 0  # 0 is the method's own
    threads: int = 1
    track: bool = True
    noise_variance: float = 0.0  # 0 is unknown
    max_work: float = 0.0  # 0 is no limit

    def __post_init__(self) -> None:
        if checks.names_code(self.method):
            Named(self.method)
        else:
            checks.choice("method", self.method, METHODS)
        checks.choice("grid", self.grid, GRIDS)
        checks.whole("max_paths", self.max_paths, 0, limits.MAX_PATHS)
        checks.whole("threads", self.threads, 1, limits.MAX_THREADS)
        checks.flag("track", self.track)
        for name, least in (("noise_variance", 0), ("max_work", 1)):
            value = checks.number(name, getattr(self, name), 0)
            object.__setattr__(self, name, value and checks.number(name, value, least))

    def build(self, config: SystemConfig, combiner: Any) -> Method | OwnEstimator:
        """An estimator whose kernels are all compiled, and which remembers no frame."""
        if checks.names_code(self.method):
            return OwnEstimator(Named(self.method), config, combiner)
        arguments: dict[str, Any] = asdict(self) | {"grid": GRIDS[self.grid](config)}
        for name in ("max_paths", "noise_variance", "max_work"):
            arguments[name] = arguments[name] or None
        estimator = make_estimator(config=config, combiner=combiner, **arguments)
        rng = np.random.default_rng(0)
        channel, _ = Scene(config, ChannelModel(), rng).render()
        estimator.estimate(
            EmulatedArray(config, combiner, Impairments()).observe(channel, 1e-3, rng)
        )
        estimator.warm()
        estimator.reset()
        for user in range(config.num_users) if estimator.others else ():
            estimator.for_user(user)
        return estimator
