"""The experiments of the paper's section 4 and one of tracking, and a batch of their trials."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..config import SystemConfig, judged_rows
from ..methods import make_estimator
from ..methods.aiming import aim_combiner
from ..metrics import judged_nmse, total_power
from ..model.bounds import cramer_rao_error, oracle_least_squares
from ..model.combiner import random_combiner
from ..model.grid import GRIDS
from ..model.whitening import Whitener
from ..sim.emulator import EmulatedFrame, Emulator
from ..sim.scene import ChannelModel

ORACLE, BOUND = "oracle-ls", "bound"
TRACKED, AIMED = "tracked", "aimed"  # `bpd-refined` with `track=True`; and with `aim_combiner`
WARM_UP = 20  # frames of a tracked scene before its batch
BATCH = 10  # trials that share one draw of the combiner, and so one set of tables

Factory = Callable[[SystemConfig, np.ndarray], Any]


class Experiment(NamedTuple):
    column: str
    label: str
    unit: float  # of the label
    points: tuple[float, ...]


EXPERIMENTS = {
    "distance": Experiment("distance_m", "Distance (m)", 1, (5, 10, 20, 30, 40, 60, 80, 100)),
    "bandwidth": Experiment(
        "bandwidth_hz", "Bandwidth (GHz)", 1e9, (1e8, 1e9, 2e9, 4e9, 6e9, 8e9, 10e9)
    ),
    "snr": Experiment("snr_db", "SNR (dB)", 1, tuple(range(-5, 16, 2))),
    "pilots": Experiment("num_slots", "Pilot slots P", 1, tuple(range(4, 33, 4))),
    "tracking": Experiment("num_slots", "Pilot slots P", 1, (2, 4, 8, 16, 32)),
}


@dataclass(frozen=True)
class Plan:
    """All that decides a sweep's numbers."""

    experiment: str
    config: SystemConfig
    grid: str
    gains: str
    methods: tuple[str, ...]
    points: tuple[float, ...]
    trials: int
    seed: int
    model: ChannelModel = dataclasses.field(default_factory=ChannelModel)

    def setting(self, point: float) -> tuple[SystemConfig, ChannelModel, float]:
        config, model, snr_db = self.config, dataclasses.replace(self.model, gains=self.gains), 5.0
        if self.experiment == "tracking" and model.turnover == 1:
            model = dataclasses.replace(model, motion_m=model.motion_m or 0.01, turnover=0.02)
        if self.experiment == "distance":
            model = dataclasses.replace(model, distance_m=(point, point))
        elif self.experiment == "snr":
            snr_db = point
        else:
            change: dict[str, Any] = {EXPERIMENTS[self.experiment].column: point}
            config = dataclasses.replace(config, **change)
        return config, model, snr_db


def run_batch(
    plan: Plan, own: Mapping[str, Factory], point: float, batch: int
) -> dict[str, list[float]]:
    """Each method's NMSE, as ratios. A batch has the same draws at every point of the sweep."""
    config, model, snr_db = plan.setting(point)
    seed = int(np.random.SeedSequence([plan.seed, batch]).generate_state(1)[0])
    seeded = dataclasses.replace(config, combiner_seed=seed)
    combiner, count = random_combiner(seeded), min(BATCH, plan.trials - batch * BATCH)
    first = WARM_UP * (plan.experiment == "tracking")
    # BLAS sums in another order on more threads, and the workers use all cores already.
    with threadpool_limits(1):
        draw = partial(Emulator, config, combiner, snr_db=snr_db, model=model, seed=seed)
        frames, errors = list(itertools.islice(draw(), first + count)), {}
        for name in plan.methods:
            if name in (TRACKED, AIMED):
                errors[name] = _tracked(draw(), first + count, seeded if name == AIMED else None)
            else:  # a user's estimator may track too
                score = _scorer(name, plan.grid, own, config, combiner)
                errors[name] = list(map(score, frames[0 if name in own else first :]))
        return {name: ratios[-count:] for name, ratios in errors.items()}


def _judged(estimate: np.ndarray, frame: EmulatedFrame, config: SystemConfig) -> float:
    ratio = judged_nmse(estimate, frame.channel, config)
    return math.nan if ratio is None else ratio


def _tracked(emulator: Emulator, count: int, aiming: SystemConfig | None) -> list[float]:
    config, ratios = emulator.config, []
    estimator = make_estimator("bpd-refined", config, emulator.combiner, track=True)
    for frame in itertools.islice(emulator, count):
        estimate = estimator.estimate(frame.observations, None, frame.combiner)
        ratios.append(_judged(estimate.channel, frame, config))
        if aiming:
            emulator.obey(aim_combiner(aiming, [estimator]))
    return ratios


def _scorer(
    name: str, grid: str, own: Mapping[str, Factory], config: SystemConfig, combiner: np.ndarray
) -> Callable[[EmulatedFrame], float]:
    judged = partial(_judged, config=config)
    if name in (ORACLE, BOUND):
        whitener = Whitener(config, combiner)
        if name == ORACLE:
            return lambda f: judged(oracle_least_squares(whitener, f.observations, f.paths), f)
        return lambda f: (
            cramer_rao_error(whitener, f.channel, f.paths, f.noise_variance)
            / total_power(f.channel[judged_rows(config)])
        )
    if name in own:
        estimator = own[name](config, combiner.copy())
    else:
        estimator = make_estimator(name, config, combiner, grid=GRIDS[grid](config))

    def score(frame: EmulatedFrame) -> float:
        result = estimator.estimate(frame.observations.copy())
        return judged(getattr(result, "channel", result), frame)

    return score
