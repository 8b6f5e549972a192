"""`nfbpd doctor`."""

import argparse
import importlib
import importlib.metadata
import subprocess
import sys
from collections.abc import Iterator

from .. import desktop
from ..diagnosis import (
    Problem,
    companion_script,
    find_owner,
    gnuradio_problem,
    install_command,
)
from ..flags import Flags

_REINSTALL = "Install gr-nfbpd again with pip, from its wheel or its checkout"
_LIBRARIES = ("numpy", "scipy", "numba", "zmq", "h5py", "sigmf", "matplotlib", "loky")
_GTK = "import gi; gi.require_version('Gtk', '3.0'); gi.require_version('PangoCairo', '1.0')"


def configure(flags: Flags) -> None:
    flags.add_argument("--config", metavar="FILE.toml", help="check this file too")


def run(args: argparse.Namespace) -> int:
    problems = 0
    for finding in _findings():
        if isinstance(finding, Problem):
            problems += 1
            print(f"FAIL {finding.cause}\n     fix: {finding.fix}")
        else:
            print(finding)
    if args.config:
        from nfbpd_core import load_config

        print(f"ok   {args.config}: {load_config(args.config)}")
    return int(problems > 0)


def _findings() -> Iterator[str | Problem]:
    yield f"ok   Python {sys.version.split()[0]} at {sys.executable}"
    problem = gnuradio_problem()
    broken = {name: error for name in _LIBRARIES if (error := _import_error(name))}
    if problem:
        yield problem
    for name, error in broken.items():
        yield Problem(
            f"{name} fails to import: {error}", "Mend the above first" if problem else _REINSTALL
        )
    if not broken:
        yield "ok   " + ", ".join(f"{n} {importlib.metadata.version(n)}" for n in _LIBRARIES[:3])
    if not problem:
        yield f"ok   GNU Radio {importlib.import_module('gnuradio.gr').version()}"
    if not problem and not broken:
        yield from _blocks()


def _import_error(module: str) -> str | None:
    try:
        importlib.import_module(module)
    except Exception as error:
        return " ".join(str(error).split())[:160]
    return None


def _blocks() -> Iterator[str | Problem]:
    if error := _import_error("gnuradio.nfbpd"):
        yield Problem(
            f"the blocks are not found by `from gnuradio import nfbpd`: {error}", _REINSTALL
        )
        return
    definitions = list(desktop.shared("grc").glob("*.block.yml"))
    if not definitions:
        yield Problem(f"the block definitions are not found in {desktop.shared('grc')}", _REINSTALL)
        return
    yield f"ok   the blocks import; {len(definitions)} definitions are in {desktop.shared('grc')}"
    has_gtk = subprocess.run([sys.executable, "-c", _GTK], capture_output=True).returncode == 0
    if not has_gtk or not companion_script():
        yield f"note Companion cannot open: run {install_command('gir1.2-gtk-3.0')}"
    owner = find_owner()
    state = desktop.state(owner) if owner else "absent"
    if state == "stale":
        yield Problem(
            "a desktop Companion has blocks from another install or version",
            "Run `nfbpd companion --install`",
        )
    elif state == "absent":
        yield (
            "note the blocks are not found by a Companion started from the desktop: run "
            "`nfbpd companion --install`, or open it with `nfbpd companion`"
        )
    else:
        yield "ok   a Companion started from the desktop has the blocks"
