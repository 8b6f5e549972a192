"""The experiments of the paper's section 4 and one of tracking, and a batch of their trials."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..config import SystemConfig, judged_rows
from ..methods import METHODS, make_estimator
from ..methods.aiming import aim_combiner
from ..methods.own import Factory, OwnEstimator
from ..metrics import judged_nmse, total_power
from ..model.bounds import cramer_rao_error, oracle_least_squares
from ..model.combiner import combiner_cycle, stacked
from ..model.grid import GRIDS
from ..model.whitening import Whitener
from ..sim.emulator import EmulatedFrame, Emulator
from ..sim.impairments import Impairments
from ..sim.scene import MOVING, ChannelModel, Scene
from .lmmse import Covariance, Lmmse, learn
from .traces import TRAINING_CHANNELS, Excerpt

ORACLE, BOUND, LMMSE = "oracle-ls", "bound", "lmmse"
TRACKED, AIMED = "tracked", "aimed"  # `bpd-refined` with `track=True`; and with `aim_combiner`
WARM_UP = 20  # frames of a tracked scene before its batch
BATCH = 10  # trials that share one draw of the combiner, and so one set of tables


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
    snr_db: float = 5.0
    impairments: Impairments = dataclasses.field(default_factory=Impairments)
    warm_up: int = 0  # frames before each batch, which are estimated but not judged
    trace_checksum: str = ""

    @property
    def batch_sizes(self) -> list[int]:
        return [min(BATCH, self.trials - first) for first in range(0, self.trials, BATCH)]

    def setting(self, point: float) -> tuple[SystemConfig, ChannelModel, float]:
        config, snr_db = self.config, self.snr_db
        model = dataclasses.replace(self.model, gains=self.gains)
        if self.experiment == "tracking" and model.turnover == 1:
            model = dataclasses.replace(
                model, motion_m=model.motion_m or MOVING.motion_m, turnover=MOVING.turnover
            )
        if self.experiment == "distance":
            model = dataclasses.replace(model, distance_m=(point, point))
        elif self.experiment == "snr":
            snr_db = point
        else:
            change: dict[str, Any] = {EXPERIMENTS[self.experiment].column: point}
            config = dataclasses.replace(config, **change)
        return config, model, snr_db


def run_batch(
    plan: Plan, own: Mapping[str, Factory], point: float, batch: int, excerpt: Excerpt | None = None
) -> dict[str, list[float]]:
    """Each method's NMSE, as ratios. A batch has the same draws at every point of the sweep."""
    # BLAS sums in another order on more threads, and the workers use all cores already.
    with threadpool_limits(1):
        return _Batch(plan, point, batch, excerpt).ratios(own)


class _Batch:
    """Frames in a row, through one draw of the combiner or of its cycle."""

    def __init__(self, plan: Plan, point: float, batch: int, excerpt: Excerpt | None) -> None:
        self._plan, self._excerpt = plan, excerpt
        self._config, self._model, self._snr_db = plan.setting(point)
        seed = int(np.random.SeedSequence([plan.seed, batch]).generate_state(1)[0])
        self._seeded = dataclasses.replace(self._config, combiner_seed=seed)
        cycle = combiner_cycle(self._seeded)
        self._combiner, self._first_combiner = stacked(cycle), cycle[0]
        self._new_emulator = partial(
            Emulator,
            self._config,
            self._combiner,
            snr_db=self._snr_db,
            model=self._model,
            trace=excerpt and excerpt.trace(self._config),
            impairments=plan.impairments,
            seed=seed,
        )
        self._count = plan.warm_up + plan.batch_sizes[batch]

    def ratios(self, own: Mapping[str, Factory]) -> dict[str, list[float]]:
        """Each method's, of the frames that are judged and have a channel."""
        plan, stream = self._plan, itertools.islice(self._new_emulator(), self._count)
        remembering = {
            name: self._estimator(name, own.get(name))
            for name in plan.methods
            if name in own or name == TRACKED or (name in METHODS and self._config.self_calibrate)
        }
        for frame in itertools.islice(stream, plan.warm_up):
            for estimator in remembering.values():
                estimator.estimate(frame.observations, None, self._own_combiner(frame))
        frames = list(stream)

        def scores(name: str) -> Iterable[float | None]:
            if name in remembering:
                return map(partial(self._score, remembering.pop(name)), frames)
            if name == AIMED:
                return itertools.islice(self._aimed(), plan.warm_up, None)
            if name in METHODS:
                return map(partial(self._score, self._estimator(name)), frames)
            return map(self._baseline(name), frames)

        return {name: [each for each in scores(name) if each is not None] for name in plan.methods}

    def _estimator(self, name: str, factory: Factory | None = None) -> Any:
        config, combiner = self._config, self._combiner
        if factory:
            return OwnEstimator(factory, config, combiner)
        if name in (TRACKED, AIMED):
            return make_estimator("bpd-refined", config, combiner, track=True)
        return make_estimator(name, config, combiner, grid=GRIDS[self._plan.grid](config))

    def _score(self, estimator: Any, frame: EmulatedFrame) -> float | None:
        estimate = estimator.estimate(frame.observations, None, self._own_combiner(frame))
        return judged_nmse(estimate.channel, frame.channel, self._config)

    def _own_combiner(self, frame: EmulatedFrame) -> np.ndarray | None:
        is_usual = frame.combiner is None or np.array_equal(frame.combiner, self._first_combiner)
        return None if is_usual else frame.combiner

    def _aimed(self) -> Iterator[float | None]:
        emulator, estimator = self._new_emulator(), self._estimator(AIMED)
        for frame in itertools.islice(emulator, self._count):
            yield self._score(estimator, frame)
            emulator.obey(aim_combiner(self._seeded, [estimator]))

    def _baseline(self, name: str) -> Callable[[EmulatedFrame], float | None]:
        config, usual = self._config, Whitener(self._config, self._combiner)
        offset_s = self._plan.impairments.timing_offset_s
        filters: dict[tuple[Whitener, int], Lmmse] = {}

        def score(frame: EmulatedFrame) -> float | None:
            whitener = usual.for_combiner(self._own_combiner(frame))
            if name == BOUND:
                error = cramer_rao_error(whitener, frame.channel, frame.paths, frame.noise_variance)
                return error / total_power(frame.channel[judged_rows(config)])
            if name == ORACLE:
                channel = oracle_least_squares(whitener, frame.observations, frame.paths)
            else:
                covariance = self._covariance(frame)
                if (key := (whitener, id(covariance))) not in filters:
                    filters[key] = Lmmse(whitener, covariance, 10 ** (self._snr_db / 10), offset_s)
                channel = filters[key].estimate(frame.observations)
            return judged_nmse(channel, frame.channel, config)

        return score

    def _covariance(self, frame: EmulatedFrame) -> Covariance:
        if self._excerpt:
            covariance = self._excerpt.covariances[frame.frame]
        else:
            model = dataclasses.replace(self._model, motion_m=0.0, turnover=1.0)
            covariance = _learnt_from_model(self._config, model, self._plan.seed)
        assert covariance
        return covariance


@lru_cache(maxsize=16)
def _learnt_from_model(config: SystemConfig, model: ChannelModel, seed: int) -> Covariance | None:
    """From draws that no trial has."""
    scene = Scene(config, model, np.random.default_rng([seed, 0, 0, 1]))

    def draw() -> np.ndarray:
        scene.advance()
        return scene.render()[0]

    return learn(draw() for _ in range(TRAINING_CHANNELS))
