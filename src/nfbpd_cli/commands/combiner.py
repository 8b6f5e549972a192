"""`nfbpd combiner`."""

from pathlib import Path

import numpy as np

from nfbpd_core.files.output import check_outputs, writing
from nfbpd_core.model.combiner import combiner_checksum, combiner_cycle
from nfbpd_core.util import checks

from .. import options
from ..flags import Flags

_SUFFIXES = (".npy", ".mat", ".csv", ".cf32")


def configure(flags: Flags) -> None:
    text = "or .mat; .csv, a row for each chain of each slot; .cf32, the bytes of the checksum"
    flags.add_argument("-o", "--output", type=Path, metavar="A.npy", help=text)
    options.add_overwrite(flags)
    options.add_system(flags)


def run(args: options.Args) -> int:
    if args.output:
        checks.choice("ending", args.output.suffix, _SUFFIXES)
        check_outputs([args.output], args.overwrite)
    cycle = combiner_cycle(*options.system(args))
    for version, each in enumerate(cycle):
        name, checksum = f"version {version}: " * (len(cycle) > 1), combiner_checksum(each)
        shape = checks.dimensions(each.shape)
        print(f"{name}{shape} complex64, checksum {checksum:#010x} ({checksum})")
    combiner = np.array(cycle) if len(cycle) > 1 else cycle[0]
    if args.output:
        with writing([args.output], args.overwrite) as staged:
            _write(staged[args.output], args.output.suffix, combiner)
        print(f"wrote {args.output}")
    return 0


def _write(path: Path, ending: str, combiner: np.ndarray) -> None:
    with path.open("wb") as file:
        if ending == ".npy":
            np.save(file, combiner)
        elif ending == ".mat":
            import scipy.io

            scipy.io.savemat(file, {"A": combiner})
        elif ending == ".csv":  # nine digits bring back every bit of a float32
            rows = combiner.reshape(-1, combiner.shape[-1])
            np.savetxt(file, rows, ",".join(["%.9g%+.9gj"] * rows.shape[1]))
        else:
            file.write(combiner.astype("<c8").tobytes())
