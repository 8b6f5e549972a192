"""Running a sweep's batches on an executor."""

import contextlib
import dataclasses
import logging
import os
import signal
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from pathlib import Path

from ..config import SystemConfig, check_config
from ..files.output import check_output
from ..methods import ANY_ARRAY, METHODS
from ..model.array import array_of
from ..model.grid import GRIDS
from ..sim.scene import ChannelModel
from ..stream.pool import available_cores
from ..util import checks
from . import journal
from .experiments import AIMED, BATCH, BOUND, EXPERIMENTS, ORACLE, TRACKED, Factory, Plan, run_batch
from .table import BAND_TRIALS, Row, summarise, write_csv, write_png

log = logging.getLogger("nfbpd")

SWEEP_METHODS = (*METHODS, ORACLE, BOUND)
TRACKING_METHODS = (TRACKED, AIMED)


def run_sweep(
    experiment: str,
    *,
    config: SystemConfig | None = None,
    grid: str = "default",
    gains: str = "flat",
    methods: Sequence[str] | None = None,
    estimators: Mapping[str, Factory] | None = None,
    points: Sequence[float] | None = None,
    trials: int = 300,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    model: ChannelModel | None = None,
) -> list[Row]:
    """Run an experiment. The numbers do not depend on who computes them.

    Args:
        experiment: "distance", "bandwidth", "snr" or "pilots"; or "tracking", which is "pilots" on
            scenes that move, each judged after 20 frames.
        config: the system; None is Table 2.
        grid: "default" or "paper", for the on-grid methods.
        gains: "flat" or "independent".
        methods: from `METHODS`, "oracle-ls" and "bound" (flat gains only); None is all that
            suit the array. For "tracking" there are "tracked" and "aimed" too, and None is those,
            "bpd" and "bpd-refined".
        estimators: your own, by name. Each is called as factory(config, combiner) and returns an
            object whose estimate(observations) gives an (M, N) array, or has one as `.channel`.
        points: in metres, hertz, decibels or slots; None is the paper's range.
        trials: at each point.
        seed: of combiners, channels and noise.
        workers: local processes; None is one per core.
        executor: runs the trials instead, such as a Dask client's `get_executor()`.
        output: a folder for EXPERIMENT-GRID.csv, .png and .journal. With it, a sweep resumes.
        overwrite: replace a finished sweep, or one with other settings.
        progress: show a bar on standard error.
        model: how channels are drawn; None is the paper's. `gains` applies to it.
    """
    own, config = dict(estimators or {}), check_config(config or SystemConfig())
    if config.combiner_weights:
        raise ValueError("a sweep draws a combiner for each trial; leave out the config's combiner")
    checks.choice("experiment", experiment, EXPERIMENTS)
    model = model or ChannelModel()
    gains = model.gains if gains == "flat" else gains
    values = EXPERIMENTS[experiment].points if points is None else points
    plan = Plan(
        experiment,
        config,
        checks.choice("grid", grid, GRIDS),
        gains,
        _method_names(experiment, methods, own, gains, config, model),
        tuple(sorted({checks.number("a point", value) for value in values})),
        checks.whole("trials", trials, 1),
        checks.whole("seed", seed, 0),
        dataclasses.replace(model, gains="flat"),
    )
    if not plan.points:
        raise ValueError("a sweep needs at least one point")
    for point in plan.points:
        plan.setting(point)  # refuses a bad point before any work
    cores = available_cores() if workers is None else checks.whole("workers", workers, 1, 4096)

    batches = range(-(-plan.trials // BATCH))
    tasks = [(point, batch) for batch in batches for point in plan.points]
    stem = None if output is None else Path(output, f"{experiment}-{grid}")
    done = _resume(stem, plan, len(tasks), overwrite, bool(own)) if stem else {}
    todo = [task for task in tasks if task not in done]
    for task, errors in _execute(plan, own, todo, len(tasks), executor, cores, progress):
        done[task] = errors
        if stem:
            journal.append(stem.with_suffix(".journal"), *task, errors)

    alike = BATCH if experiment == "tracking" else 1  # the frames of one scene
    rows = [
        summarise(
            point, name, [ratio for batch in batches for ratio in done[point, batch][name]], alike
        )
        for point in plan.points
        for name in plan.methods
    ]
    if stem and (todo or not stem.with_suffix(".csv").exists()):
        write_csv(stem.with_suffix(".csv"), experiment, rows)
    if stem and (todo or not stem.with_suffix(".png").exists()):
        rich = f"{model.num_paths} x {model.rays} rays, " * (model.rays > 1)
        title = f"Simulated: {rich}{grid} grid, {gains} gains, {trials} trials"
        title += ", 95% intervals" * (trials >= BAND_TRIALS)
        write_png(stem.with_suffix(".png"), experiment, rows, title)
    return rows


def _method_names(
    experiment: str,
    methods: Sequence[str] | None,
    own: Mapping[str, Factory],
    gains: str,
    config: SystemConfig,
    model: ChannelModel,
) -> tuple[str, ...]:
    extra = TRACKING_METHODS * (experiment == "tracking")
    if methods is None:
        methods = [name for name in SWEEP_METHODS if name != BOUND or gains == "flat"]
        if model.rays > 1:  # the yardsticks hold for paths that can be told apart
            methods = list(METHODS)
        methods = ["bpd", "bpd-refined", *extra] if extra else methods
        if array_of(config).line_step_m() is None:
            methods = [name for name in methods if name in ANY_ARRAY or name not in METHODS]
    names = [checks.choice("method", name, SWEEP_METHODS + extra) for name in methods]
    if BOUND in names and gains != "flat":
        raise ValueError("the bound is for flat gains; use oracle-ls for independent ones")
    for name, factory in own.items():
        if not isinstance(name, str) or name in SWEEP_METHODS + extra or not callable(factory):
            raise ValueError(f"estimator {name!r} needs a name of its own, and a factory to call")
    if not names and not own:
        raise ValueError("a sweep needs at least one method")
    return (*dict.fromkeys(names), *own)


def _resume(stem: Path, plan: Plan, tasks: int, overwrite: bool, own: bool) -> journal.Batches:
    stem.parent.mkdir(parents=True, exist_ok=True)
    path = stem.with_suffix(".journal")
    done = journal.read(path, plan)
    # Finished results are not reused for a user's estimator, whose code may have changed.
    if done is not None and (len(done) < tasks or not (overwrite or own)):
        log.info("%d of %d batches are in %s already", len(done), tasks, path)
        return done
    for suffix in (".csv", ".png", ".journal"):
        check_output(stem.with_suffix(suffix), overwrite)
    journal.begin(path, plan)
    return {}


@contextlib.contextmanager
def _local_executor(plan: Plan, workers: int) -> Iterator[Executor]:
    import loky  # unlike multiprocessing, it carries lambdas and needs no __main__ guard

    # One trial here compiles the kernels once, and not once in every worker.
    ours = tuple(name for name in plan.methods if name in METHODS)
    run_batch(dataclasses.replace(plan, trials=1, methods=ours), {}, plan.points[0], 0)
    pool = loky.ProcessPoolExecutor(
        workers, timeout=30, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _execute(
    plan: Plan,
    own: Mapping[str, Factory],
    todo: list[tuple[float, int]],
    total: int,
    executor: Executor | None,
    workers: int,
    progress: bool,
) -> Iterator[tuple[tuple[float, int], dict[str, list[float]]]]:
    from tqdm import tqdm

    if not todo:
        return
    with (
        contextlib.nullcontext(executor) if executor else _local_executor(plan, workers) as pool,
        tqdm(None, plan.experiment, total, initial=total - len(todo), disable=not progress) as bar,
    ):
        futures = {pool.submit(run_batch, plan, own, *task): task for task in todo}
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
                bar.update()
        finally:
            for future in futures if executor else ():
                future.cancel()
