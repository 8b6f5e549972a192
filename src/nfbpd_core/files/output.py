"""Writing a set of files: checked before any work, and whole or absent afterwards."""

import contextlib
import errno
import fcntl
import glob
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..util.processes import uninterrupted

_SCRATCH, _LOCK = ".nfbpd-partial", "lock"
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def check_outputs(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse files that cannot or may not be written."""
    seen = set[Path]()
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder; name a file")
        if _is_stream(path):
            continue
        if (target := path.resolve()) in seen:
            raise ValueError(f"{path} is named for two outputs; they need different names")
        seen.add(target)
        if path.exists() and path.stat().st_size and not overwrite:
            raise ValueError(f"{path} exists; choose another name, or pass --overwrite")
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
        if not os.access(target.parent, os.W_OK):
            raise ValueError(f"cannot write {path}: no permission")


@contextlib.contextmanager
def writing(paths: Iterable[Path], overwrite: bool) -> Iterator[dict[Path, Path]]:
    """Check a set of files, and give a temporary name for each. Do the work inside.

    If that goes well, the files that were written replace all of the set's old ones. If none was
    written, nothing changes. The first is the last to appear.
    """
    check_outputs(paths := list(paths), overwrite)
    targets = {path: path.resolve() for path in paths if not _is_stream(path)}
    with contextlib.ExitStack() as stack:
        folders: dict[Path, Path] = {}
        for path, target in targets.items():
            if target.parent not in folders:
                if any(map(_is_in_use, _scratch_folders(target.parent, target.name))):
                    raise ValueError(f"another run is writing {path}")
                folder = stack.enter_context(scratch_folder(target.parent, target.name))
                folders[target.parent] = folder
                (folder / "new").mkdir()
        staged = {each: folders[each.parent] / "new" / each.name for each in targets.values()}
        try:
            yield {path: staged[targets[path]] if path in targets else path for path in paths}
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise OSError(f"cannot write {paths[0]}: {os.strerror(error.errno)}") from None
            raise
        if any(each.exists() for each in staged.values()):
            _put_in_place(staged)


def _put_in_place(staged: dict[Path, Path]) -> None:
    """Old and new files are never there together. A lone file is never missing."""
    old = [each for each in staged if each.exists() and len(staged) > 1]
    moves = [(each, staged[each].parents[1] / str(index)) for index, each in enumerate(old)]
    moves += [(new, target) for target, new in reversed(staged.items()) if new.exists()]
    with uninterrupted(), contextlib.ExitStack() as undo:
        for source, target in moves:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()


@contextlib.contextmanager
def scratch_folder(parent: Path | None = None, purpose: str = "nfbpd") -> Iterator[Path]:
    """A hidden folder, by default among temporary files. Those of killed runs are removed."""
    parent = parent or Path(tempfile.gettempdir())
    for other in _scratch_folders(parent, ""):
        if _is_in_use(other) is False:
            shutil.rmtree(other, ignore_errors=True)
    with contextlib.ExitStack() as stack:
        with uninterrupted():
            folder = Path(tempfile.mkdtemp(_SCRATCH, _prefix(purpose), parent))
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
        # The lock gets its name once it is held. Without one, no other run removes the folder.
        unnamed = folder / f"{_LOCK}.new"
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(unnamed.open("w")), fcntl.LOCK_EX)
            unnamed.rename(folder / _LOCK)
        yield folder


def _prefix(purpose: str) -> str:
    return f".{purpose[-50:]}."  # a file's name may have 255 bytes


def _scratch_folders(parent: Path, purpose: str) -> list[Path]:
    start = f"{glob.escape(_prefix(purpose))}????????" if purpose else ".*"
    return list(parent.glob(f"{start}{_SCRATCH}"))


def _is_in_use(folder: Path) -> bool | None:
    """None if that cannot be told."""
    if not (folder / _LOCK).is_file():
        return None
    try:
        with (folder / _LOCK).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def _is_stream(path: Path) -> bool:
    """A device or a pipe is written directly."""
    return path.exists() and not path.is_file()
