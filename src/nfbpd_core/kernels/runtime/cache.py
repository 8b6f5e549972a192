"""Where compiled kernels are kept. A cache that cannot be used costs time, and nothing else."""

import atexit
import contextlib
import functools
import hashlib
import logging
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from .processor import WIDE

log = logging.getLogger("nfbpd")
KERNELS = next(each for each in Path(__file__).parents if each.name == "kernels")


@functools.cache
def _warn(text: str) -> None:
    log.warning("%s", text)


def source_digest(root: Path) -> str:
    """A hash of the names and contents of all Python files below `root`, at any depth."""
    digest = hashlib.sha256()
    for source in sorted(root.rglob("*.py")):
        digest.update(source.relative_to(root).as_posix().encode() + source.read_bytes())
    return digest.hexdigest()[:16]


@functools.cache
def _folder() -> str:
    """One folder per version of the kernels: Numba does not notice edits in a callee's file."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(numba.config.CACHE_DIR or home, "nfbpd", f"{source_digest(KERNELS)}-{WIDE}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for each in (folder, *filter(Path.is_dir, folder.iterdir())):
            tempfile.TemporaryFile(dir=each).close()
    except OSError as error:
        _warn(f"cannot keep compiled kernels in {folder} ({error.strerror}); set XDG_CACHE_HOME")
        return _temporary_copy(folder)
    return str(folder)


def _temporary_copy(folder: Path) -> str:
    """What another user compiled, as when an image is built, still serves."""
    copy = tempfile.mkdtemp(prefix="nfbpd-")
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    with contextlib.suppress(OSError):
        for source in folder.glob("*/*"):
            Path(copy, source.parent.name).mkdir(exist_ok=True)
            shutil.copyfile(source, Path(copy, source.parent.name, source.name))
    return copy


class _Forgiving(FunctionCache):
    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged file fails in any way
            _warn(f"the compiled kernels in {_folder()} are damaged; making them again")
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            _warn(f"cannot keep compiled kernels in {_folder()}; set XDG_CACHE_HOME")


def keep_on_disk(dispatcher: Any) -> Any:
    """As Numba's `cache=True`, in our folder."""
    if numba.config.DISABLE_JIT:
        return dispatcher
    try:
        folder = _folder()
    except OSError:
        _warn("there is no temporary folder either, so kernels are compiled at every start")
        return dispatcher
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        dispatcher._cache = _Forgiving(dispatcher.py_func)
    finally:
        numba.config.CACHE_DIR = users_folder
    return dispatcher
