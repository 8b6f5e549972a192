"""`nfbpd estimate`."""

import math
from collections.abc import Iterator
from pathlib import Path

from nfbpd_core.files.export import describe_export, export, exported_files, is_left_over
from nfbpd_core.files.output import check_outputs, writing
from nfbpd_core.frames import Result

from .. import options, radio_options
from ..captured_data import CapturedData
from ..flags import Flags
from ..observations import open_observations
from ..playback import estimated
from ..summary import Summary


def configure(flags: Flags) -> None:
    text = "an array (P, M, N_RF) or (frames, P, M, N_RF), a SigMF recording, or a raw .cf32"
    flags.add_argument("observations", nargs="+", metavar="OBSERVATIONS", help=text)
    options.add_export(flags)
    flags.add_argument("--name", help="which array, in a file that holds several")
    text = "write the file that each user sent here"
    add = radio_options.add_capture(flags).add_argument
    add("--data", type=Path, action="append", default=[], metavar="FILE", help=f"{text}; repeat it")
    options.add_estimator(flags)
    options.add_system(flags)


def run(args: options.Args) -> int:
    if args.data and not args.iq:
        raise ValueError("--data needs --iq")
    overwrite = args.overwrite or is_left_over(args.output)
    check_outputs([*exported_files(args.output), *args.data], overwrite)
    check_outputs(args.data, args.overwrite)
    data = CapturedData(args.data)
    config, combiner, frames, recorded, leading = open_observations(args, data.begin)
    shape = (*leading, *config.channel_shape)
    summary = Summary(config, combiner)

    def results() -> Iterator[Result]:
        given = options.estimator(args)
        settings, as_recorded = (each | given for each in recorded), "max_work" not in given
        for frame, result in estimated(config, combiner, frames(), settings, as_recorded):
            summary.add(frame, result.estimate)
            yield result
        if math.prod(leading) and not summary.has_estimates:
            raise ValueError(
                f"{args.observations[0]}: every frame has NaN or infinity in most of its slots"
            )

    with writing(exported_files(args.output), overwrite) as staged:
        export(args.output, staged, config, shape, results())
    print(describe_export(args.output, shape), *summary.lines(), sep="\n")
    return data.finish(args.overwrite)
