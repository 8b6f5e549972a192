"""Finished batches on disk, so that a sweep can resume if it is known to be the same work."""

import dataclasses
import hashlib
import json
import site
import sys
import sysconfig
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..kernels.runtime.cache import KERNELS, source_digest
from ..methods.own import Factory, Named
from .batches import Task
from .experiments import Plan

_OURS = str(KERNELS.parent), str(KERNELS.parent.with_name("nfbpd_cli"))
_STDLIB = sysconfig.get_path("stdlib")


class Journal(NamedTuple):
    work: str  # a digest of the plan, and of our own source
    code: str  # of the user's estimators
    batches: dict[Task, dict[str, list[float]]]
    is_finished: bool = False  # the table and the figure were written


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(each).digest() for each in parts)).hexdigest()


def work_digest(plan: Plan) -> str:
    settings = json.dumps(dataclasses.asdict(plan), default=repr)
    return _digest([settings.encode(), source_digest(KERNELS.parent).encode()])


def code_digest(own: Mapping[str, Factory], trial: Mapping[str, list[float]]) -> str:
    """Of their packages and all loaded modules that are not installed, and of a `trial`'s results.

    Those results show a change in the files that an estimator loads.
    """
    factories = (each.load() if isinstance(each, Named) else each for each in own.values())
    modules = {getattr(each, "func", each).__module__ for each in factories}
    files = {name: getattr(each, "__file__", None) for name, each in sys.modules.copy().items()}
    if not all(map(files.get, modules)):  # defined interactively, so its source is not known
        return uuid.uuid4().hex
    packages = {each.partition(".")[0] for each in modules}
    installed = (*_OURS, *site.getsitepackages(), site.getusersitepackages(), _STDLIB)
    sources = {
        Path(file)
        for name, file in files.items()
        if isinstance(file, str)
        and (name.partition(".")[0] in packages or not file.startswith(installed))
    }
    levels = [f"{ratio:.5g}".encode() for each in trial.values() for ratio in each]
    return _digest([*(each.read_bytes() for each in sorted(sources) if each.is_file()), *levels])


def read(path: Path) -> Journal:
    lines = path.read_text(errors="replace").splitlines() if path.is_file() else []
    journal = Journal("", "", {})
    for line in lines:
        try:
            entry = json.loads(line)
            if "nmse" in entry:
                journal.batches[entry["point"], entry["batch"]] = entry["nmse"]
            else:
                journal = journal._replace(**entry)
        except (ValueError, KeyError, TypeError):
            continue  # cut off by the interruption; that batch runs again
    return journal


def begin(path: Path, work: str, code: str) -> None:
    path.write_text(json.dumps({"work": work, "code": code}))


def append(path: Path, **entry: Any) -> None:
    with path.open("a") as file:
        file.write("\n" + json.dumps(entry))
