"""`nfbpd sweep`."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

from nfbpd_core.files.config_file import parse_quantity
from nfbpd_core.model.grid import GRIDS
from nfbpd_core.sim.scene import GAIN_MODELS, ChannelModel
from nfbpd_core.sweep import Row, run_sweep
from nfbpd_core.sweep.experiments import EXPERIMENTS
from nfbpd_core.sweep.runner import SWEEP_METHODS

from .. import options


def configure(parser: options.Parser) -> None:
    add = parser.add_argument
    add("experiment", choices=EXPERIMENTS)
    add("--grid", choices=GRIDS, default="default", help="for the on-grid methods (default)")
    add("--trials", type=int, default=300, metavar="T", help="at each point (300)")
    text = f"from {', '.join(SWEEP_METHODS)} (all); for tracking, tracked and aimed too"
    add("--methods", nargs="+", metavar="M", help=text)
    add(
        "--points",
        nargs="+",
        metavar="X",
        help="metres, hertz, decibels or slots (the paper's range)",
    )
    add("--gains", choices=GAIN_MODELS, default="flat", help="across subcarriers (flat)")
    options.add_clusters(parser)
    add("--seed", type=int, default=0, help="(0)")
    add("--workers", type=int, metavar="W", help="local processes (one per core)")
    add("--scheduler", metavar="ADDR", help="run on this Dask cluster instead")
    add("-o", "--output", type=Path, default=Path("results"), metavar="FOLDER", help="(results)")
    options.add_overwrite(parser)
    options.add_system(parser, combiner=False)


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
    with _cluster(args.scheduler) as executor:
        try:
            rows = run_sweep(
                args.experiment,
                config=config,
                methods=args.methods and _split(args.methods),
                points=points,
                executor=executor,
                model=ChannelModel(**options.clusters(args)),
                **{
                    key: getattr(args, key)
                    for key in ("grid", "gains", "trials", "seed", "workers", "output", "overwrite")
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
    print(f"{label:16}" + "".join(f"{p / unit:7g}" for p in dict.fromkeys(r.point for r in rows)))
    for method in dict.fromkeys(row.method for row in rows):
        print(f"{method:16}" + "".join(f"{r.nmse_db:7.1f}" for r in rows if r.method == method))
