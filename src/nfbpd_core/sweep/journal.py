"""Finished batches on disk, so that a sweep can resume."""

import dataclasses
import json
from pathlib import Path

from ..files.config_file import config_to_json
from ..sim.impairments import Impairments
from ..sim.scene import ChannelModel
from .experiments import WARM_UP, Plan

Batches = dict[tuple[float, int], dict[str, list[float]]]


def _heading(plan: Plan) -> str:
    """What a plan has left as usual is not named."""
    described = dataclasses.asdict(plan) | {"config": config_to_json(plan.config)}
    usual = {
        "model": ChannelModel(),
        "snr_db": Plan.snr_db,
        "impairments": Impairments(),
        "warm_up": WARM_UP * (plan.experiment == "tracking"),
        "trace_checksum": None,
    }
    for name, value in usual.items():
        if getattr(plan, name) == value:
            del described[name]
    return json.dumps({"format": 1, **described}) + "\n"


def read(path: Path, plan: Plan) -> Batches | None:
    """What has been done of this very plan; None if the file is missing or of another plan."""
    lines = path.read_text(errors="replace").splitlines(keepends=True) if path.is_file() else []
    if lines[:1] != [_heading(plan)]:
        return None
    batches: Batches = {}
    for line in lines[1:]:
        try:
            entry = json.loads(line)
            batches[entry["point"], entry["batch"]] = entry["nmse"]
        except (ValueError, KeyError, TypeError):
            continue  # cut off by the interruption; that batch runs again
    return batches


def begin(path: Path, plan: Plan) -> None:
    path.write_text(_heading(plan))


def append(path: Path, point: float, batch: int, values: dict[str, list[float]]) -> None:
    with path.open("a") as file:
        file.write("\n" + json.dumps({"point": point, "batch": batch, "nmse": values}))
