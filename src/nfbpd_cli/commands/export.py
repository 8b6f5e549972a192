"""`nfbpd export`."""

from nfbpd_core import Recording
from nfbpd_core.files.export import describe_export, export, exported_files, is_left_over
from nfbpd_core.files.output import writing

from .. import options
from ..flags import Flags


def configure(flags: Flags) -> None:
    flags.add_argument("recording", metavar="RECORDING", help="of estimates, in SigMF")
    options.add_export(flags)
    flags.add_argument("--user", type=int, help="only this user's estimates")


def run(args: options.Args) -> int:
    recording = Recording(args.recording)
    recording.require("estimates")
    count = sum(args.user in (None, name.user) for name in recording.ids)
    if not count:
        users = sorted({name.user for name in recording.ids})
        raise ValueError(f"{args.recording} has no such estimates; its users are {users}")
    shape = (count, *recording.config.channel_shape)
    results = (each for each in recording.results() if args.user in (None, each.id.user))
    overwrite = args.overwrite or is_left_over(args.output)
    with writing(exported_files(args.output), overwrite) as staged:
        export(args.output, staged, recording.config, shape, results)
    print(describe_export(args.output, shape))
    return 0
