"""`nfbpd keygen`."""

import argparse
from pathlib import Path

from nfbpd_core.stream.curve import create_keys

from ..flags import Flags


def configure(flags: Flags) -> None:
    flags.add_argument("name", type=Path, metavar="NAME", help="writes NAME.key, NAME.key_secret")


def run(args: argparse.Namespace) -> int:
    public, secret = create_keys(args.name)
    print(f"wrote {secret} (for --curve-key) and {public} (for the other end's --curve-peer)")
    return 0
