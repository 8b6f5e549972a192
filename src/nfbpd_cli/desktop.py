"""Where the block definitions are, and making them known to a Companion started from the desktop.

Such a Companion runs GNU Radio's own interpreter, with none of our environment. It gets copies of
the definitions, and a stub `gnuradio.nfbpd` in the user's site-packages. The stub adds our
environment to the path only when it is imported, so other programs are not affected.
"""

import contextlib
import os
import site
import subprocess
import sys
from pathlib import Path

from .diagnosis import Owner

_MARK = "# Written by `nfbpd companion --install`; `nfbpd companion --uninstall` removes it."
_STUB = """{mark}
import importlib.util
import sys

sys.path[:0] = [folder for folder in {folders!r} if folder not in sys.path]
_spec = importlib.util.spec_from_file_location(__name__, {package!r})
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
try:
    _spec.loader.exec_module(sys.modules[__name__])
except FileNotFoundError:
    raise ImportError("gr-nfbpd has moved; run `nfbpd companion --install` again") from None
"""
_ASK = (
    "import site; from gnuradio.grc.core.Config import Config;"
    "print(site.getusersitepackages()); print(Config.hier_block_lib_dir)"
)


def shared(name: str) -> Path:
    """The folder "grc" or "examples": in the checkout if we run from one, else in the wheel."""
    package = Path(__file__).parent
    return package / "share" / name if (package / "share").is_dir() else package.parents[1] / name


def has_screen() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def require_screen(who: str) -> None:
    if not (has_screen() or os.environ.get("QT_QPA_PLATFORM")):
        raise OSError(f"{who} needs a screen, but DISPLAY is not set; over ssh, use ssh -X")


def _places(owner: Owner) -> tuple[Path, Path]:
    """The stub, and the folder of definitions."""
    answer = subprocess.run([owner.python, "-I", "-c", _ASK], capture_output=True, text=True)
    if answer.returncode:
        raise OSError(f"cannot ask Companion for its folders: {answer.stderr.strip()[-200:]}")
    user_site, blocks = answer.stdout.splitlines()[-2:]
    return Path(user_site, "gnuradio", "nfbpd.py"), Path(blocks, "gr-nfbpd")


def _stub() -> str:
    from gnuradio import nfbpd

    import nfbpd_core

    ours = [path for path in site.getsitepackages([sys.prefix]) if os.path.isdir(path)]
    folders = [
        *(ours if sys.prefix != sys.base_prefix else []),
        str(Path(nfbpd_core.__file__).parents[1]),
    ]
    return _STUB.format(mark=_MARK, folders=list(dict.fromkeys(folders)), package=nfbpd.__file__)


def install(owner: Owner) -> list[Path]:
    stub, blocks = _places(owner)
    if stub.exists() and not stub.read_text().startswith(_MARK):
        raise ValueError(f"{stub} exists and is not ours; move it away first")
    text = _stub()
    uninstall(owner)
    stub.parent.mkdir(parents=True, exist_ok=True)
    blocks.mkdir(parents=True, exist_ok=True)
    stub.write_text(text)
    for definition in shared("grc").glob("nfbpd*.yml"):
        (blocks / definition.name).write_bytes(definition.read_bytes())
    return [stub, blocks]


def uninstall(owner: Owner) -> list[Path]:
    stub, blocks = _places(owner)
    removed = [blocks] if blocks.is_dir() else []
    for definition in blocks.glob("nfbpd*.yml"):
        definition.unlink()
    if stub.exists() and stub.read_text().startswith(_MARK):
        for compiled in stub.parent.glob("__pycache__/nfbpd.*.pyc"):
            compiled.unlink()
        stub.unlink()
        removed.append(stub)
    for folder in (blocks, stub.parent / "__pycache__", stub.parent):
        with contextlib.suppress(OSError):  # it holds someone else's files, or is not there
            folder.rmdir()
    return removed


def state(owner: Owner) -> str:
    """One of "absent", "stale" and "current"."""
    stub, blocks = _places(owner)
    if not stub.exists() and not blocks.is_dir():
        return "absent"

    def definitions(folder: Path) -> dict[str, bytes]:
        return {path.name: path.read_bytes() for path in folder.glob("nfbpd*.yml")}

    same = stub.exists() and stub.read_text() == _stub()
    return "current" if same and definitions(blocks) == definitions(shared("grc")) else "stale"
