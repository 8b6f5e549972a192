"""`nfbpd companion`."""

import argparse
import os
import re
import shutil
import sys
from pathlib import Path

from nfbpd_core import load_config

from .. import desktop
from ..diagnosis import companion_script, find_owner, install_command
from ..flags import Flags
from ..flowgraph import import_blocks


def configure(flags: Flags) -> None:
    add = flags.parser.add_mutually_exclusive_group().add_argument
    add("file", nargs="?", type=Path, metavar="FILE.grc", help="a flowgraph to open")
    add(
        "--config",
        type=Path,
        metavar="FILE.toml",
        help="make and open a dashboard for it",
    )
    add("--examples", type=Path, metavar="FOLDER", help="copy the examples there, and exit")
    add(
        "--install",
        action="store_true",
        help="give the blocks to a Companion started from the desktop",
    )
    add("--uninstall", action="store_true", help="undo --install")


def run(args: argparse.Namespace) -> int:
    if args.examples:
        return _copy_examples(args.examples)
    if not args.uninstall:
        import_blocks()
    if args.install or args.uninstall:
        owner = find_owner()
        if owner is None:
            raise OSError("cannot find the interpreter that Companion starts with")
        paths = desktop.install(owner) if args.install else desktop.uninstall(owner)
        verb = "installed" if args.install else "removed"
        print("\n".join(f"{verb} {path}" for path in paths) or "nothing was installed")
        return 0

    if args.file and not args.file.is_file():
        raise ValueError(f"there is no file {args.file}; `--examples FOLDER` copies ours")
    script = companion_script()
    if not script:
        raise OSError(f"gnuradio-companion is not on PATH; run {install_command()}")
    desktop.require_screen("Companion")
    folders = filter(None, [str(desktop.shared("grc")), os.environ.get("GRC_BLOCKS_PATH")])
    os.environ["GRC_BLOCKS_PATH"] = os.pathsep.join(folders)
    # Companion imports blocks, and runs flowgraphs, with the interpreter that starts it.
    file = _dashboard_for(args.config) if args.config else args.file
    files = [str(file.resolve())] if file else []
    os.execv(sys.executable, [sys.executable, script, *files])


def _dashboard_for(config: Path) -> Path:
    import yaml  # Companion's own dependency

    load_config(config)
    target = config.with_suffix(".grc")
    if target.exists():
        raise ValueError(f"{target} exists; open it with `nfbpd companion {target}`")
    graph = yaml.safe_load((desktop.shared("examples") / "dashboard.grc").read_text())
    name = re.sub(r"\W", "_", config.stem, flags=re.ASCII)
    graph["options"]["parameters"] |= {"id": f"dashboard_{name}", "title": f"Dashboard: {name}"}
    system = next(block for block in graph["blocks"] if block["name"] == "config")
    system["parameters"]["file"] = repr(config.name)  # Companion evaluates this field
    target.write_text(yaml.safe_dump(graph, sort_keys=False))
    return target


def _copy_examples(folder: Path) -> int:
    folder.mkdir(parents=True, exist_ok=True)
    for source in sorted(filter(Path.is_file, desktop.shared("examples").iterdir())):
        target = folder / source.name
        if target.exists():
            print(f"kept {target}, which exists")
        else:
            print(f"wrote {shutil.copyfile(source, target)}")
    return 0
