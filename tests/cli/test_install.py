"""The wheel, in fresh environments outside the checkout."""

import fcntl
import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import MOVING, ROOT, SMALL, SMALL_FLAGS, db, frames, run

from nfbpd_core import make_estimator, nmse
from nfbpd_core.kernels.runtime.processor import WIDE

SYSTEM_PYTHON = Path(sys.base_prefix, "bin", "python3")


@pytest.fixture(scope="session")
def wheel(tmp_path_factory, worker_id):
    """Of the files that git tracks, as an install from a git URL has them. Workers share it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "wheel"
    with open(f"{folder}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            for name in run("git", "ls-files", cwd=ROOT)[1].splitlines():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / name, folder / name)
            status, output = run(sys.executable, "-m", "pip", "wheel", "--no-deps", ".", cwd=folder)
            assert status == 0, output
    return next(folder.glob("*.whl"))


def install(folder, *requirements, venv_flags=()):
    assert run(SYSTEM_PYTHON, "-m", "venv", *venv_flags, folder / "venv")[0] == 0
    status, output = run(folder / "venv/bin/pip", "install", "--no-compile", *requirements)
    assert status == 0, output
    return folder / "venv/bin/nfbpd"


def test_the_wheel_is_whole(wheel):
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {"gnuradio/nfbpd/estimator.py", "nfbpd_cli/share/grc/nfbpd.tree.yml"} <= names
    assert "gnuradio/__init__.py" not in names  # it would hide GNU Radio itself


def test_with_gnu_radio(tmp_path, wheel):
    nfbpd = install(tmp_path, wheel, venv_flags=["--system-site-packages"])
    user = {
        "cwd": tmp_path,
        "env": os.environ
        | {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "cache")},
    }
    (tmp_path / "home").mkdir()
    demo = "demo", "--method", "ls", "--frames", 5  # the method that is quickest to compile
    status, output = run(nfbpd, *demo, **user)
    assert status == 0, output
    assert "compiling kernels" in output
    assert float(re.search(r"NMSE +(\S+)", output)[1]) < 0
    assert "compiling kernels" not in run(nfbpd, *demo, **user)[1]

    # A desktop Companion is the system's interpreter, with none of our environment.
    desktop = SYSTEM_PYTHON, shutil.which("grcc"), "-o", tmp_path, "mine/embedded.grc"
    assert run(nfbpd, "companion", "--examples", "mine", **user)[0] == 0
    example = tmp_path / "mine/embedded.grc"
    example.write_text(example.read_text().replace("bpd-refined", "ls"))
    assert run(*desktop, **user)[0] != 0
    assert "nfbpd companion --install" in run(nfbpd, "doctor", **user)[1]
    assert run(nfbpd, "companion", "--install", **user)[0] == 0
    status, output = run(nfbpd, "doctor", **user)
    assert (status, "desktop has the blocks" in output) == (0, True), output
    status, output = run(*desktop, **user)
    assert status == 0, output
    status, output = run(SYSTEM_PYTHON, "embedded.py", "--frames", 3, **user)
    assert (status, "over 3 frames" in output) == (0, True), output

    next((tmp_path / "home").rglob("nfbpd_beamformer.block.yml")).unlink()
    assert "another install or version" in run(nfbpd, "doctor", **user)[1]
    assert run(nfbpd, "companion", "--uninstall", **user)[0] == 0
    assert not list((tmp_path / "home").rglob("*nfbpd*"))


def test_without_gnu_radio_on_numpy_2_and_with_the_other_lanes(tmp_path, wheel):
    nfbpd = install(tmp_path, wheel, "numpy>=2")
    # This install compiles anyway, so it also takes the width that the other tests do not.
    settings = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NFBPD_LANES": str(24 - WIDE)}
    user = {"cwd": tmp_path, "env": os.environ | settings}
    observations = [each.observations for each in frames(SMALL, 30, snr_db=15, model=MOVING)]
    np.save(tmp_path / "y.npy", observations)
    for method in ("bpd-refined", "bpd"):
        flags = "--method", method, "--track", "--overwrite", *SMALL_FLAGS
        status, output = run(nfbpd, "estimate", "y.npy", "-o", "H.npy", *flags, **user)
        assert status == 0, output
        ours = make_estimator(method, SMALL, track=True)
        pairs = zip(np.load(tmp_path / "H.npy"), observations, strict=True)
        assert np.median([db(nmse(h, ours.estimate(y).channel)) for h, y in pairs]) < -60
    few = "--points", 5, "--methods", "bpd", "bound", "--workers", 1
    status, output = run(nfbpd, "sweep", "snr", "--trials", 2, *few, *SMALL_FLAGS, **user)
    assert status == 0, output
    status, output = run(nfbpd, "hil", "--frames", 3, "--method", "bpd", *SMALL_FLAGS, **user)
    assert status == 0, output  # through `nfbpd receive`
    for command in ("demo", "doctor"):
        status, output = run(nfbpd, command, **user)
        assert (status, "Traceback" in output) == (1, False)
        assert re.search("wrong interpreter.*--system-site-packages", output, re.DOTALL)

    if np.__version__.startswith("1."):  # else GNU Radio is built for numpy 2, and this is no fault
        settings = tmp_path / "venv/pyvenv.cfg"
        settings.write_text(settings.read_text().replace("packages = false", "packages = true"))
        status, output = run(nfbpd, "doctor", **user)
        assert status == 1
        assert re.search(r"numpy 2\S+ does not match GNU Radio.*numpy==1", output, re.DOTALL)
