"""A sweep resumes only what is known to be the same work, and holds few frames."""

import importlib
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import change, gaussian

from nfbpd_core import Impairments, SystemConfig
from nfbpd_core.methods.own import Named
from nfbpd_core.sweep import journal, run_sweep

TINY = SystemConfig(16, 2, 16, 4)
MINE = """
import pathlib
import numpy as np
from helper import scale

CALLS = []

class Mine:
    def __init__(self, config, combiner):
        self.rows = np.vstack(combiner).conj() * np.load("weights.npy")

    def estimate(self, observations):
        CALLS.append(None)
        if pathlib.Path("stop").exists() and len(CALLS) > 25:
            raise KeyboardInterrupt
        return np.hstack(observations) @ self.rows * scale(len(CALLS))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("mine.py").write_text(MINE)
    Path("helper.py").write_text("scale = lambda calls: 1")
    np.save("weights.npy", 1.0)
    yield
    forget_modules()


def forget_modules():
    for name in ("mine", "helper"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()


def sweep(**keywords):
    usual = {"config": TINY, "points": [10], "trials": 40, "methods": ["ls"], "output": "out"}
    with ThreadPoolExecutor(1) as executor:
        rows = run_sweep("snr", executor=executor, progress=False, **usual | keywords)
    return [row.nmse_db for row in rows]


def own_sweep(**keywords):
    """As in a new process. It also gives the number of frames that were estimated."""
    forget_modules()
    return sweep(estimators={"mine": Named("mine:Mine")}, **keywords), len(
        sys.modules["mine"].CALLS
    )


def interrupt(**keywords):
    Path("stop").touch()
    with pytest.raises(KeyboardInterrupt):
        own_sweep(**keywords)
    Path("stop").unlink()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        tuple({"config": change(TINY, combiner_weights=gaussian(k, 4, 2, 16))} for k in (0, 1)),
        tuple({"config": change(TINY, calibration=gaussian(k, 16))} for k in (0, 1)),
        tuple({"trace": gaussian(k, 16, 16)} for k in (0, 1)),
        tuple(
            {
                "trace": gaussian(0, 16, 16),
                "training": np.tile(gaussian(k, 16), (4, 16, 1)),
                "methods": ["lmmse"],
            }
            for k in (1, 2)
        ),
        ({}, {"impairments": Impairments(spurs=1)}),
    ],
    ids=["combiner", "calibration", "trace", "training", "faults"],
)
def test_other_work_is_never_taken_up(first, second):
    assert sweep(**first) == sweep(**first)
    with pytest.raises(ValueError, match=r"other settings.*--overwrite"):
        sweep(**second)
    assert (
        sweep(**second, overwrite=True)
        == sweep(**second, output=None)
        != sweep(**first, output=None)
    )


def test_nor_is_that_of_another_version(monkeypatch):
    sweep()
    monkeypatch.setattr(journal, "source_digest", lambda root: "another")
    with pytest.raises(ValueError, match="another version"):
        sweep()


@pytest.mark.parametrize("overwrite", [False, True])
def test_the_same_estimator_resumes(overwrite):
    interrupt()
    assert own_sweep(overwrite=overwrite) == (own_sweep(output=None)[0], 1 + 20)


@pytest.mark.parametrize(
    "edit",
    [
        lambda: np.save("weights.npy", 0.5),
        lambda: Path("helper.py").write_text("scale = lambda calls: 1 if calls < 5 else 0.5"),
        lambda: Path("mine.py").write_text(MINE.replace("scale(len(CALLS))", "(len(CALLS) < 5)")),
    ],
    ids=["a file that it loads", "a module that it imports", "its own module"],
)
def test_a_changed_estimator_starts_anew(edit):
    interrupt()
    edit()
    assert own_sweep()[1] == 1 + 40


def test_old_results_stay_until_the_new_ones_are_whole_and_then_go():
    sweep()
    old = Path("out/snr-default.csv").read_text()
    interrupt(overwrite=True)
    assert Path("out/snr-default.csv").read_text() == old
    own_sweep()
    assert "mine" in Path("out/snr-default.csv").read_text()


def test_a_finished_sweep_writes_only_what_is_missing():
    sweep()
    Path("out/snr-default.csv").write_text("with my notes")
    Path("out/snr-default.png").unlink()
    sweep()
    assert Path("out/snr-default.csv").read_text() == "with my notes"
    assert Path("out/snr-default.png").exists()


@pytest.mark.parametrize("frames", [0, 1, 410], ids=["model", "still trace", "long trace"])
def test_memory_does_not_grow_with_the_warm_up(frames):
    config, peaks = SystemConfig(64, 2, 64, 4), []
    trace = gaussian(0, frames, 64, 64).astype("c8") if frames else None
    for warm_up in (2, 2, 400):
        tracemalloc.start()
        sweep(config=config, trace=trace, trials=2, warm_up=warm_up, output=None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 400 * 64 * 64 * 8 / 10
