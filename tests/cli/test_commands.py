"""`demo`, `estimate` and `inspect`."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, SMALL, TRACE, db, frames, gaussian, run_nfbpd

from nfbpd_cli.main import COMMANDS
from nfbpd_core import make_estimator, nmse

COMBINER = gaussian(0, *SMALL.combiner_shape)
TRIALS = frames(SMALL, 3, COMBINER, snr_db=15)


@pytest.fixture
def estimate(nfbpd):
    np.save("A.npy", COMBINER)
    np.save("one.npy", TRIALS[0].observations)
    np.save("many.npy", [each.observations for each in TRIALS])
    return lambda *arguments: nfbpd("estimate", "--combiner", "A.npy", "-o", "H.npy", *arguments)


@pytest.mark.parametrize("command", COMMANDS)
def test_help(nfbpd, command):
    status, output = nfbpd(command, "--help")
    assert status == 0
    assert f"usage: nfbpd {command}" in output


@pytest.mark.parametrize(
    "flags", [(), ("--users", 4), ("--config", ROOT / "examples/lab.toml", "--phase-walk-deg", 10)]
)
def test_demo(flags):
    status, output = run_nfbpd("demo", "--frames", 6, *flags)
    assert status == 0, output
    assert float(re.search(r"NMSE +(\S+) dB", output)[1]) < -27
    assert -1.5 < float(re.search(r"gain +(\S+) dB", output)[1]) <= 0
    assert re.search(r"frames a second +\d.*latency +\d", output, re.DOTALL)


def test_estimate_one_frame_and_refuse_to_overwrite(estimate):
    assert estimate("one.npy", "--method", "bpd")[0] == 0
    expected = make_estimator("bpd", SMALL, COMBINER).estimate(TRIALS[0].observations).channel
    assert np.array_equal(np.load("H.npy"), expected)
    assert estimate("many.npy")[0] == 2
    assert np.array_equal(np.load("H.npy"), expected)
    assert estimate("many.npy", "--overwrite")[0] == 0
    assert db(nmse(np.load("H.npy"), np.array([each.channel for each in TRIALS]))) < -28


def test_flags_override_the_config(estimate):
    Path("c.toml").write_text('bandwidth_hz = "1 GHz"\nnum_subcarriers = 48')
    assert estimate("one.npy", "--config", "c.toml", "--bandwidth-hz", "10GHz")[0] == 0
    assert db(nmse(np.load("H.npy"), TRIALS[0].channel)) < -28


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none.npy"], "No such file"),
        (["A.npy"], "8 x 4 x 64, but the config and combiner expect 8 x M x 4"),
        (["one.npy", "--num-subcarriers", 64], "expect 8 x 64 x 4"),
        (["one.npy", "--carrier-hz", 100], "did you mean 100 GHz"),
        (["one.npy", "--combiner", "many.npy"], "more RF chains than antennas"),
        (["one.npy", "-o", "H.txt"], ".npy or .mat"),
        (["one.npy", "-o", "none/H.npy"], "no folder"),
        (["spoilt.npy"], "every frame has NaN"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(estimate, arguments, message):
    np.save("spoilt.npy", np.load("many.npy") * np.nan)
    status, output = estimate(*arguments)
    assert (status, output.count("\n")) == (2, 1)
    assert message in output
    assert not list(Path().glob("*H.*"))


def test_inspect_names_the_option_that_mends_a_trace(nfbpd):
    np.save("$_x^{.npy", np.load(TRACE).conj())
    status, output = nfbpd("inspect", "$_x^{.npy")
    assert status == 0
    assert re.search("256 x 256 complex64.*warning: .* pass --conjugate", output, re.DOTALL)
    plot = Path("$_x^{-inspect.png").read_bytes()
    assert plot.startswith(b"\x89PNG")
    status, output = nfbpd("inspect", "$_x^{.npy", "--conjugate")
    assert (status, "warning" in output, "no plot" in output) == (0, False, True)
    assert Path("$_x^{-inspect.png").read_bytes() == plot


def test_inspect_needs_no_sizes(nfbpd):
    np.save("t.npy", [each.channel for each in TRIALS])
    status, output = nfbpd("inspect", "t.npy")
    assert status == 0
    assert "frames: 3, users: 1\n48 subcarriers" in output


def test_demo_on_a_panel():
    status, output = run_nfbpd(
        "demo", "--array-shape", "16x16", "--frames", 5, "--beamformer", "delay-phase"
    )
    assert status == 0, output
    assert float(re.search(r"NMSE +(\S+)", output)[1]) < -30


@pytest.mark.parametrize("command", ["demo", "receive", "emulate", "estimate", "hil", "sweep"])
def test_help_begins_with_the_few_flags_that_most_need(nfbpd, command):
    status, output = nfbpd(command, "--help")
    start = output[: output.index("\noptions:")]
    assert (status, "--config" in start, "--num-slots" in output) == (0, True, True)
    assert start.count("\n  -") <= 8
    assert output.count("\n  --config") == 1
