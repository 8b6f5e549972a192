"""Running a sweep's batches on an executor."""

import contextlib
import dataclasses
import logging
import os
import signal
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any

from ..config import SystemConfig, check_config, user_config
from ..files.output import check_output
from ..files.traces import Trace, as_trace
from ..methods import METHODS, methods_for
from ..methods.own import Factory
from ..model.grid import GRIDS
from ..sim.emulator import Emulator
from ..sim.impairments import Impairments
from ..sim.scene import MOVING, ChannelModel
from ..stream.admission import available_cores
from ..util import checks
from . import journal, traces
from .experiments import (
    AIMED,
    BATCH,
    BOUND,
    EXPERIMENTS,
    LMMSE,
    ORACLE,
    TRACKED,
    WARM_UP,
    Plan,
    run_batch,
)
from .table import BAND_DRAWS, Row, summarise, write_csv, write_png

log = logging.getLogger("nfbpd")

SWEEP_METHODS = (*METHODS, LMMSE, ORACLE, BOUND)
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
    snr_db: float = 5.0,
    trace: Any = None,
    training: Any = None,
    impairments: Impairments | None = None,
    warm_up: int | None = None,
) -> list[Row]:
    """Run an experiment. The numbers do not depend on who computes them.

    Args:
        experiment: "distance", "bandwidth", "snr" or "pilots"; or "tracking", which is "pilots" on
            scenes that move, each judged after 20 frames.
        config: the system; None is Table 2. Unless it has a combiner, ten trials share one draw.
            Of an SRS, the first port is judged.
        grid: "default" or "paper", for the on-grid methods.
        gains: "flat" or "independent".
        methods: from `METHODS`, "lmmse", "oracle-ls" and "bound" (flat gains only), and with a
            warm-up "tracked" and "aimed"; None is all that suit the array and the channels. For
            "tracking" it is just those two, "bpd" and "bpd-refined".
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
        snr_db: unless the experiment varies it.
        trace: your channels in place of the model's: a path, an array or a `Trace`.
        training: likewise, those that "lmmse" learns from. With None, each half of the trace
            serves the other.
        impairments: faults of the hardware, and interference.
        warm_up: makes each ten trials the end of a sequence with so many frames before them. The
            model is then one that moves, unless one is given.
    """
    own, config = dict(estimators or {}), check_config(config or SystemConfig())
    config = user_config(config, 0)
    checks.choice("experiment", experiment, EXPERIMENTS)
    if config.combiner_weights and EXPERIMENTS[experiment].column == "num_slots":
        raise ValueError(
            f"the {experiment} sweep varies the slots; leave out the config's combiner"
        )
    if trace is not None and experiment in ("distance", "bandwidth"):
        raise ValueError(f"a trace has its own {experiment}; sweep snr, pilots or tracking")
    if trace is None and training is not None:
        raise ValueError("a training trace needs a trace to judge on")
    is_tracking = experiment == "tracking"
    warm_up = checks.whole(
        "warm_up", WARM_UP * is_tracking if warm_up is None else warm_up, 0, 10**4
    )
    model = model or (MOVING if warm_up and not is_tracking else ChannelModel())
    values = EXPERIMENTS[experiment].points if points is None else points
    plan = Plan(
        experiment,
        config,
        checks.choice("grid", grid, GRIDS),
        model.gains if gains == "flat" else gains,
        (),
        tuple(sorted({checks.number("a point", value) for value in values})),
        checks.whole("trials", trials, 1),
        checks.whole("seed", seed, 0),
        dataclasses.replace(model, gains="flat"),
        checks.number("snr_db", snr_db),
        impairments or Impairments(),
        warm_up,
    )
    if not plan.points:
        raise ValueError("a sweep needs at least one point")
    trace, training = (
        each if each is None else as_trace(each, config) for each in (trace, training)
    )
    for point in plan.points:  # a bad one is refused before any work
        system, drawn, level_db = plan.setting(point)
        Emulator(system, snr_db=level_db, model=drawn, trace=trace, impairments=impairments)
    plan = dataclasses.replace(plan, methods=_method_names(plan, methods, own, trace, training))
    cores = available_cores() if workers is None else checks.whole("workers", workers, 1, 4096)

    excerpts = {}
    if trace:
        parts = traces.excerpts(
            trace, config, plan.batch_sizes, warm_up, LMMSE in plan.methods, training
        )
        excerpts = dict(enumerate(parts))
        plan = dataclasses.replace(plan, trace_checksum=traces.checksum(parts))
    batches = range(len(plan.batch_sizes))
    tasks = [(point, batch) for batch in batches for point in plan.points]
    stem = None if output is None else Path(output, f"{experiment}-{grid}")
    if stem and methods is None:  # a sweep that was begun without the baseline goes on without it
        fewer = tuple(name for name in plan.methods if name != LMMSE or name in own)
        begun = dataclasses.replace(plan, methods=fewer)
        if not overwrite and journal.read(stem.with_suffix(".journal"), begun) is not None:
            plan = begun
    done = _resume(stem, plan, len(tasks), overwrite, bool(own)) if stem else {}
    todo = [task for task in tasks if task not in done]
    for task, errors in _execute(plan, own, excerpts, todo, len(tasks), executor, cores, progress):
        done[task] = errors
        if stem:
            journal.append(stem.with_suffix(".journal"), *task, errors)

    alike = BATCH if warm_up else 1  # the frames of one scene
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
        write_png(stem.with_suffix(".png"), experiment, rows, _title(plan, trace, alike), alike)
    return rows


def _title(plan: Plan, trace: Trace | None, alike: int) -> str:
    rich = f"{plan.model.num_paths} x {plan.model.rays} rays, " * (plan.model.rays > 1)
    title = f"Simulated: {rich}{plan.grid} grid, {plan.gains} gains"
    if trace:
        title = f"{Path(trace.stored.label).name}, emulated combining and noise"
    title += ", impaired" * (plan.impairments != Impairments())
    return f"{title}, {plan.trials} trials" + ", 95% intervals" * (
        plan.trials >= BAND_DRAWS * alike
    )


def _usual_methods(plan: Plan, trace: Trace | None, training: Trace | None) -> list[str]:
    names = list(methods_for(plan.config))
    tracking = list(TRACKING_METHODS) * bool(plan.warm_up)
    if plan.experiment == "tracking":
        return [name for name in ("bpd", "bpd-refined") if name in names] + tracking
    if not trace or training or trace.frames * trace.users > 1:
        names.append(LMMSE)
    # These hold for paths that are known, can be told apart, and meet perfect hardware.
    if not trace and plan.model.rays == 1 and plan.impairments == Impairments():
        names += [ORACLE, BOUND] if plan.gains == "flat" else [ORACLE]
    return names + tracking


def _method_names(
    plan: Plan,
    methods: Sequence[str] | None,
    own: Mapping[str, Factory],
    trace: Trace | None,
    training: Trace | None,
) -> tuple[str, ...]:
    known = SWEEP_METHODS + TRACKING_METHODS
    chosen = _usual_methods(plan, trace, training) if methods is None else methods
    names = [checks.choice("method", name, known) for name in chosen]
    if not plan.warm_up and (idle := [name for name in names if name in TRACKING_METHODS]):
        raise ValueError(f"{idle[0]} needs sequences of frames; give a warm-up")
    if trace and {ORACLE, BOUND} & set(names):
        raise ValueError(f"{ORACLE} and {BOUND} need the true paths, which a trace does not have")
    if BOUND in names and plan.gains != "flat":
        raise ValueError("the bound is for flat gains; use oracle-ls for independent ones")
    # A user's estimator that is named lmmse, say, takes the place of ours.
    taken = {*METHODS, ORACLE, BOUND} | (set() if methods is None else set(names))
    for name, factory in own.items():
        if not isinstance(name, str) or name in taken or not callable(factory):
            raise ValueError(f"estimator {name!r} needs a name of its own, and a factory to call")
    if not names and not own:
        raise ValueError("a sweep needs at least one method")
    return (*dict.fromkeys(name for name in names if name not in own), *own)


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
    run_batch(dataclasses.replace(plan, trials=1, methods=ours, warm_up=0), {}, plan.points[0], 0)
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
    excerpts: Mapping[int, traces.Excerpt],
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
        futures = {
            pool.submit(run_batch, plan, own, *task, excerpts.get(task[1])): task for task in todo
        }
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
                bar.update()
        finally:
            for future in futures if executor else ():
                future.cancel()
