"""`nfbpd sweep`."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

from nfbpd_core.files.config_file import parse_quantity
from nfbpd_core.methods.own import Named
from nfbpd_core.model.grid import GRIDS
from nfbpd_core.sim.scene import MOVING, ChannelModel
from nfbpd_core.sweep import Row, run_sweep
from nfbpd_core.sweep.experiments import EXPERIMENTS, WARM_UP
from nfbpd_core.sweep.runner import SWEEP_METHODS, TRACKING_METHODS
from nfbpd_core.util import checks

from .. import options
from ..flags import Flags


def configure(flags: Flags) -> None:
    add = flags.add_argument
    add("experiment", choices=EXPERIMENTS)
    add("--grid", choices=GRIDS, default="default", help="for the on-grid methods (default)")
    add("--trials", type=int, default=300, metavar="T", help="at each point (300)")
    text = "your own, as package.module:Name, to compare with ours; may repeat"
    add("--method", action="append", default=[], metavar="M", help=text)
    text = (
        f"just these of {', '.join(SWEEP_METHODS + TRACKING_METHODS)}, and your own (all that suit)"
    )
    add("--methods", nargs="+", metavar="M", help=text)
    add(
        "--points",
        nargs="+",
        metavar="X",
        help="metres, hertz, decibels or slots (the paper's range)",
    )
    text = f"judge sequences: ten trials follow so many frames (0; for tracking {WARM_UP})"
    add("--warm-up", type=int, metavar="N", help=text)
    text = "channels for lmmse to learn from, in the trace's format (its other half)"
    add("--training-trace", metavar="FILE", help=text)
    add("--workers", type=int, metavar="W", help="local processes (one per core)")
    add("--scheduler", metavar="ADDR", help="run on this Dask cluster instead")
    add("-o", "--output", type=Path, default=Path("results"), metavar="FOLDER", help="(results)")
    options.add_overwrite(flags)
    options.add_channel(flags, motion="0.01 in sequences", turnover="1; in sequences, 0.02")
    options.add_system(flags)


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    if not address:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise OSError(
            "--scheduler needs Dask: install the extra, or pip install distributed"
        ) from None
    with Client(address, timeout=10) as client:
        yield client.get_executor(pure=False)


def _split(words: list[str]) -> list[str]:
    return [part for word in words for part in word.split(",") if part]


def run(args: options.Args) -> int:
    experiment = EXPERIMENTS[args.experiment]
    points = args.points and [parse_quantity(experiment.column, p) for p in _split(args.points)]
    config = options.config(args)
    channel = options.channel(args, config, usual=MOVING if args.warm_up else ChannelModel())
    if args.users is not None:
        raise ValueError(
            "a sweep judges one user at a time, and all of a trace's; leave out --users"
        )
    named = _split([*(args.methods or ()), *args.method])
    ours = [name for name in named if not checks.names_code(name)]
    own = {name: Named(name) for name in named if checks.names_code(name)}
    for factory in own.values():
        factory.load()  # a wrong name is refused before any work
    with _cluster(args.scheduler) as executor:
        try:
            rows = run_sweep(
                args.experiment,
                config=config,
                methods=ours if ours or args.methods else None,
                estimators=own,
                points=points,
                executor=executor,
                training=options.trace(args, config, args.training_trace)
                if args.training_trace
                else None,
                **{key: value for key, value in channel.items() if key != "users"},
                **{
                    key: getattr(args, key)
                    for key in ("grid", "trials", "warm_up", "workers", "output", "overwrite")
                },
            )
        except KeyboardInterrupt:
            raise OSError("interrupted; the same command resumes the sweep") from None
    _print(rows, experiment.label, experiment.unit)
    print(
        f"NMSE in dB; results are in {args.output / f'{args.experiment}-{args.grid}'}.csv and .png"
    )
    return 0


def _print(rows: list[Row], label: str, unit: float) -> None:
    width = max(16, *(len(row.method) for row in rows))
    print(
        f"{label:{width}}" + "".join(f"{p / unit:7g}" for p in dict.fromkeys(r.point for r in rows))
    )
    for method in dict.fromkeys(row.method for row in rows):
        print(
            f"{method:{width}}" + "".join(f"{r.nmse_db:7.1f}" for r in rows if r.method == method)
        )
