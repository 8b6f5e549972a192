"""`nfbpd run`."""

import argparse
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

from nfbpd_core.files.output import scratch_folder
from nfbpd_core.util.processes import end_with_parent

from .. import desktop
from ..flags import Flags
from ..flowgraph import import_blocks
from ..grc_compiler import compile_flowgraph

# The scheduler only logs that a block has failed. The flowgraph then hangs, or exits with 0.
_FAILURE = re.compile(rb"(thread_body_wrapper|block_executor) :(error|critical):")
_GRACE_S = 2.0


def configure(flags: Flags) -> None:
    flags.add_argument("file", type=Path, metavar="FILE.grc", help="it runs as Python code does")
    text = "its Parameter blocks, such as --frames 20; --help after the file lists them"
    flags.add_argument("parameters", nargs=argparse.REMAINDER, metavar="...", help=text)


def run(args: argparse.Namespace) -> int:
    if not args.file.is_file():
        raise ValueError(f"there is no file {args.file}; `nfbpd companion --examples` copies ours")
    import_blocks()
    with scratch_folder() as folder:
        graph, program = compile_flowgraph(args.file, folder)
        if args.parameters and not graph.get_parameters():
            raise ValueError(f"{args.file} has no Parameter block, so it takes no arguments")
        if graph.get_option("generate_options") == "qt_gui":
            desktop.require_screen(str(args.file))
        folders = filter(None, [str(args.file.resolve().parent), os.environ.get("PYTHONPATH")])
        settings = {
            "PYTHONPATH": os.pathsep.join(folders),
            "GR_CONF_LOG_LOG_FILE": "stderr",
            "GR_CONF_LOG_LOG_LEVEL": os.environ.get("GR_CONF_LOG_LOG_LEVEL", "info"),
        }
        return _watch([sys.executable, str(program), *args.parameters], settings)


def _watch(command: list[str], settings: dict[str, str]) -> int:
    """Pass signals on, and end the program if one of its blocks fails."""
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, env=os.environ | settings, preexec_fn=end_with_parent
    ) as child:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: child.terminate())
        assert child.stderr
        killer, recent = threading.Timer(_GRACE_S, child.kill), b""
        killer.daemon, has_failed = True, False
        while text := os.read(child.stderr.fileno(), 2**16):
            sys.stderr.buffer.write(text)
            sys.stderr.buffer.flush()
            if not has_failed and _FAILURE.search(recent := recent[-64:] + text):
                has_failed = True
                child.terminate()
                killer.start()
    killer.cancel()
    if has_failed:
        raise OSError("a block failed, so the flowgraph was stopped")
    if child.returncode < 0:
        raise OSError(f"the flowgraph was ended by {signal.Signals(-child.returncode).name}")
    return child.returncode
