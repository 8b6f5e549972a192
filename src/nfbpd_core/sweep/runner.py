"""A sweep, from its settings to its table and figure."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from ..config import SystemConfig, check_config, user_config
from ..files.output import check_outputs, scratch_folder, writing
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
from .batches import Batches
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

    stem = None if output is None else Path(output, f"{experiment}-{grid}")
    with contextlib.ExitStack() as stack:
        excerpts = {}
        if trace:
            copy = stack.enter_context(scratch_folder()) / "channels.npy"
            parts = traces.excerpts(trace, plan.config, plan.batch_sizes, warm_up, copy)
            if LMMSE in plan.methods:
                parts = traces.with_covariances(parts, trace, training)
            plan = dataclasses.replace(plan, trace_checksum=traces.checksum(parts))
            excerpts = dict(enumerate(each.portable() if executor else each for each in parts))
        batches = stack.enter_context(Batches(plan, own, excerpts, executor, cores))
        state = (
            _resume(stem, plan, own, batches, overwrite) if stem else journal.Journal("", "", {})
        )
        done = state.batches
        for (point, batch), errors in batches.run(set(done), progress):
            done[point, batch] = errors
            if stem:
                journal.append(stem.with_suffix(".journal"), point=point, batch=batch, nmse=errors)

    alike = BATCH if warm_up else 1  # the frames of one scene
    numbers = range(len(plan.batch_sizes))
    rows = [
        summarise(point, name, [ratio for k in numbers for ratio in done[point, k][name]], alike)
        for point in plan.points
        for name in plan.methods
    ]
    if stem:
        table, figure = stem.with_suffix(".csv"), stem.with_suffix(".png")
        wanted = [each for each in (table, figure) if not (state.is_finished and each.exists())]
        with writing(wanted, overwrite=True) as staged:
            if table in staged:
                write_csv(staged[table], experiment, rows)
            if figure in staged:
                write_png(staged[figure], experiment, rows, _title(plan, trace, alike), alike)
        journal.append(stem.with_suffix(".journal"), is_finished=True)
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


def _resume(
    stem: Path, plan: Plan, own: Mapping[str, Factory], batches: Batches, overwrite: bool
) -> journal.Journal:
    """What is known to be done of this very sweep."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    path = stem.with_suffix(".journal")
    found, work = journal.read(path), journal.work_digest(plan)
    goes_on = found.work == work and not (found.is_finished and (overwrite or own))
    if path.is_file() and found.work != work and not overwrite:
        raise ValueError(
            f"{path} is of other settings, other channels or another version of gr-nfbpd; "
            "choose another folder, or pass --overwrite"
        )
    check_outputs(map(stem.with_suffix, (".csv", ".png", ".journal")), overwrite or goes_on)
    code = journal.code_digest(own, batches.try_own()) if own else ""
    if goes_on and found.code == code:
        log.info("%d of %d batches are in %s already", len(found.batches), len(batches.tasks), path)
        return found
    if goes_on:
        log.info("your estimator is not known to be the one in %s, so the sweep starts anew", path)
    journal.begin(path, work, code)
    return journal.Journal(work, code, {})
