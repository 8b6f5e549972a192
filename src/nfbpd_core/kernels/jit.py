"""How kernels are compiled and where the compiled code is kept."""

import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from .linking import HELPER_COMPILER

log = logging.getLogger("nfbpd")
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so reference counting (_nrt) would only slow calls and compilation.
_OPTIONS = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def _cache_folder() -> str:
    """One folder per version of the kernels: Numba does not notice edits in a callee's file."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(numba.config.CACHE_DIR or home, "nfbpd", digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        log.warning("cannot keep compiled kernels in %s (%s); set XDG_CACHE_HOME", folder, error)
        return tempfile.mkdtemp(prefix="nfbpd-")
    return str(folder)


_CACHE = _cache_folder()


def _cached(function: Function, nogil: bool) -> Function:
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        return cast(Function, numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return _cached(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """A kernel of a few microseconds. It keeps the GIL, which takes longer than that to regain."""
    return _cached(function, nogil=False)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(
        Function,
        numba.njit(no_cpython_wrapper=True, pipeline_class=HELPER_COMPILER, **_OPTIONS)(function),
    )


class _CompileNotice(event.Listener):
    """Explains the pause the first time that a kernel is not in the cache."""

    def __init__(self) -> None:
        self._said = threading.Event()

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(__package__) and not self._said.is_set():
            self._said.set()
            log.warning("compiling kernels for this machine; this happens once, in under a minute")

    def on_end(self, ended: Any) -> None:
        """Numba requires this half of the listener; the notice needs only the start."""


event.register("numba:compile", _CompileNotice())
