"""A command's files are one set: checked first, and whole or absent afterwards."""

import os
import resource
import signal
import sys
import time
from pathlib import Path

import numpy as np
import peer
import psutil
import pytest
from helpers import ROOT, SMALL, SMALL_FLAGS, frames, run, run_nfbpd

from nfbpd_core.files.output import writing

SET = [Path("a"), Path("b"), Path("c")]
TINY = "--num-antennas", 4, "--num-subcarriers", 4, "--num-slots", 2, "--num-rf-chains", 1


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents():
    return {str(each): each.read_bytes() for each in Path().rglob("*") if each.is_file()}


def write(text, paths=SET):
    with writing(SET, overwrite=True) as staged:
        for path in paths:
            staged[path].write_text(text)


def wait_for(find):
    deadline = time.monotonic() + 120
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def test_a_new_set_replaces_all_of_the_old_unless_nothing_was_written():
    write("old")
    write("none", [])
    assert contents() == dict.fromkeys("abc", b"old")
    write("new", SET[:2])
    assert (contents(), len(os.listdir())) == (dict.fromkeys("ab", b"new"), 2)


@pytest.mark.parametrize("step", range(6))
@pytest.mark.parametrize("fault", ["error", "signal"])
def test_a_fault_while_the_files_are_put_in_place_leaves_a_whole_set(monkeypatch, step, fault):
    write("old")
    steps, replace = iter(range(99)), Path.replace

    def faulty(source, target):
        if next(steps) == step:
            if fault == "error":
                raise PermissionError
            signal.raise_signal(signal.SIGTERM)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", faulty)
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with pytest.raises((PermissionError, KeyboardInterrupt)):
        write("new")
    signal.signal(signal.SIGTERM, handler)
    assert contents() == dict.fromkeys("abc", b"old" if fault == "error" else b"new")


def test_a_link_is_written_through():
    Path("a").symlink_to("elsewhere")
    write("new")
    assert (Path("a").is_symlink(), Path("elsewhere").read_text()) == (True, "new")


def test_two_runs_share_a_folder_but_not_a_name():
    with writing([Path("other")], overwrite=False) as staged:
        staged[Path("other")].write_text("first")
        write("second")
        with pytest.raises(ValueError, match="another run"), writing(staged, overwrite=True):
            pass
    assert contents() == dict.fromkeys("abc", b"second") | {"other": b"first"}


@pytest.mark.parametrize(
    ("words", "other"),
    [
        (("estimate", "y.npy", "-o", "H.npy"), "H.paths.csv"),
        (("estimate", "y.npy", "-o", "H.npy"), "H.verdicts.csv"),
        (("dataset", "--frames", 2, "-o", "d.npy"), "d.config.toml"),
        (("waveform", "-o", "w.sigmf-meta"), "w.sigmf-data"),
        (("hil", "--frames", 1, "--report", "R.json"), "R.xml"),
    ],
)
def test_any_one_file_of_a_set_needs_overwrite(nfbpd, words, other):
    np.save("y.npy", frames(SMALL, 1)[0].observations)
    assert nfbpd(*words, *SMALL_FLAGS)[0] == 0
    for name in contents().keys() - {"y.npy", other}:
        os.remove(name)
    before = contents()
    status, output = nfbpd(*words, *SMALL_FLAGS)
    assert (status, f"{other} exists" in output, contents()) == (2, True, before)


@pytest.mark.parametrize("edited", [[], ["paths"], ["verdicts"], ["paths", "verdicts"]], ids=str)
def test_tables_without_their_array_are_replaced_only_if_untouched(nfbpd, edited):
    np.save("y.npy", frames(SMALL, 1)[0].observations)
    words = "estimate", "y.npy", "-o", "H.npy", *SMALL_FLAGS
    assert nfbpd(*words)[0] == 0
    os.remove("H.npy")
    for table in (Path(f"H.{name}.csv") for name in edited):
        table.write_text(table.read_text().replace(",0,", ",7,", 1))
    before = contents()
    assert (nfbpd(*words)[0], contents() == before) == ((2, True) if edited else (0, False))


def test_a_failed_plot_leaves_no_report(nfbpd, monkeypatch):
    def fail(*_):
        raise OSError("no font")

    monkeypatch.setattr("nfbpd_cli.hil.report.save_figure", fail)
    assert nfbpd("hil", "--frames", 1, "--report", "R.json", *SMALL_FLAGS)[0] == 1
    assert not os.listdir()


@pytest.mark.parametrize("name", ["d.h5", "d.npy", "d.mat"])
def test_a_full_disk_is_one_line_and_the_old_set_stays(nfbpd, name):
    assert nfbpd("dataset", "--frames", 1, "-o", name, *SMALL_FLAGS)[0] == 0
    before = contents()
    status, output = run_nfbpd(
        *("dataset", "--frames", 30, "-o", name, "--overwrite", *SMALL_FLAGS),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)),
    )
    assert (status, "Traceback" in output, contents()) == (1, False, before)
    assert output.endswith(f"cannot write {name}: File too large\n")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_dataset_leaves_nothing_after_the_next_run(nfbpd, number):
    words = "dataset", "--frames", 10**6, "--piece-frames", 200, "-o", "d.h5", *TINY
    with peer.Command(*words) as command:
        wait_for(lambda: list(Path().rglob("d-0002.h5")))
        assert command.stop(number) == (1 if number == signal.SIGTERM else -number)
    assert number == signal.SIGKILL or not os.listdir()
    assert nfbpd("combiner", "-o", "A.npy")[0] == 0
    assert os.listdir() == ["A.npy"]


LOSES_IT = """
import signal, sys, time
from nfbpd_cli.commands import doctor
from nfbpd_cli.main import main

class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

doctor.run = lambda args: (Finalised().__class__, time.sleep(60), 0)[2]
sys.exit(main(["doctor"]))
"""


def test_a_signal_that_comes_in_a_finaliser_still_stops_the_command():
    assert run(sys.executable, "-c", LOSES_IT) == (1, "nfbpd: error: interrupted\n")


@pytest.mark.parametrize(
    ("words", "mark"),
    [
        (("run", ROOT / "examples/loopback.grc", "--frames", 0), "loopback.py"),
        (("sweep", "snr", "--methods", "ls", "--trials", 9000, "--workers", 1, *TINY), "LokyP"),
    ],
    ids=["run", "sweep"],
)
def test_children_end_when_the_command_is_killed(words, mark):
    with peer.Command(*words, env=os.environ | {"TMPDIR": os.getcwd()}) as command:
        parent = psutil.Process(command.process.pid)
        (child,) = wait_for(lambda: [p for p in parent.children() if mark in " ".join(p.cmdline())])
        if words[0] == "sweep":
            wait_for(lambda: "nmse" in Path("results/snr-default.journal").read_text())
        parent.kill()
        try:
            wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            pass
        finally:
            if child.is_running():
                child.kill()
