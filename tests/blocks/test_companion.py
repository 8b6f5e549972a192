"""Block definitions and example flowgraphs, through Companion's own compiler."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys

import generate
import numpy as np
import peer
import pytest
import yaml
import zmq
from gnuradio import nfbpd
from helpers import ROOT, TABLE_2, frames, run

from nfbpd_cli.grc_compiler import make_platform
from nfbpd_core.config import KEYS

ENVIRONMENT = os.environ | {"GRC_BLOCKS_PATH": str(ROOT / "grc")}
NAMES = sorted(set(nfbpd.__all__) - {"exit_on_failure"})


def compiled(name, folder, edit=lambda text: text, source="examples"):
    (folder / f"{name}.grc").write_text(edit((ROOT / source / f"{name}.grc").read_text()))
    status, output = run(
        sys.executable, shutil.which("grcc"), "-o", folder, folder / f"{name}.grc", env=ENVIRONMENT
    )
    assert status == 0, output
    return [sys.executable, str(folder / f"{name}.py")]


@contextlib.contextmanager
def running(*command, **keywords):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **keywords) as process:
        try:
            yield process
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 0
        finally:
            process.kill()


def nmse_of(text):
    level, count = re.findall(r"NMSE (\S+) dB over (\d+)", text)[-1]
    return float(level), int(count)


@pytest.fixture(scope="module")
def platform():
    return make_platform()


def test_every_block_is_defined_documented_and_in_the_tree(platform):
    assert sorted(key[6:] for key in platform.blocks if key.startswith("nfbpd_")) == NAMES
    manual = (ROOT / "docs/blocks.md").read_text()
    for name in NAMES:
        definition = yaml.safe_load((ROOT / f"grc/nfbpd_{name}.block.yml").read_text())
        assert definition["documentation"]
        assert definition["asserts"]
        assert platform.blocks[f"nfbpd_{name}"].category[0] == "NFBPD"
        assert f"`{name}`" in manual


def test_the_block_and_the_manual_follow_from_the_keys():
    assert generate.BLOCK.read_text() == generate.block(), "run scripts/generate.py"
    assert generate.MANUAL.read_text() == generate.manual(), "run scripts/generate.py"


def test_every_key_can_be_typed_in_companion(platform, monkeypatch, tmp_path):
    monkeypatch.setattr(nfbpd, "exit_on_failure", lambda: None)
    graph = platform.make_flow_graph(str(ROOT / "examples/loopback.grc"))
    block = graph.get_block("config")
    assert set(KEYS) <= set(block.params)
    np.save(tmp_path / "passband.npy", np.full(256, 2j))
    np.save(tmp_path / "chains.npy", [1, 1j, -1, 2])
    block.params["passband"].set_value(str(tmp_path / "passband.npy"))
    block.params["chain_gains"].set_value(str(tmp_path / "chains.npy"))
    block.params["chain_skews_s"].set_value("0,12e-12,-8e-12,3e-12")
    graph.rewrite()
    config = graph.namespace["config"]
    assert (config.passband[0], config.chain_gains) == (2j, (1, 1j, -1, 2))
    assert config.chain_skews_s == (0, 12e-12, -8e-12, 3e-12)


@pytest.mark.parametrize(
    ("block", "key", "value"),
    [
        ("config", "carrier_hz", "100"),
        ("config", "guard_subcarriers", "200"),
        ("config", "combiner", "none.npy"),
        ("emulator", "loss", "2"),
        ("estimator", "min_share", "2"),
        ("beamformer", "users", "0"),
    ],
)
def test_bad_values_turn_a_block_red(platform, monkeypatch, block, key, value):
    monkeypatch.setattr(nfbpd, "exit_on_failure", lambda: None)
    graph = platform.make_flow_graph(str(ROOT / "examples/loopback.grc"))
    for valid in (True, False):
        graph.rewrite()
        graph.validate()
        assert graph.get_block(block).is_valid() == valid
        graph.get_block(block).params[key].set_value(value)


@pytest.mark.parametrize("name", ["loopback", "embedded"])
def test_headless_examples(tmp_path, name):
    status, output = run(*compiled(name, tmp_path), "--frames", 20)
    assert status == 0, output
    assert nmse_of(output)[0] < -32
    assert nmse_of(output)[1] == 20


def test_the_aimed_example(tmp_path):
    levels = []
    for edit in (str, lambda text: text.replace("aim: address", "aim: ''")):
        command = *compiled("aimed", tmp_path, edit), "--address", f"ipc://{tmp_path}/combiners"
        status, output = run(*command, "--frames", 80)
        assert status == 0, output
        levels.append(nmse_of(output)[0])
    assert levels[0] < levels[1] - 1


def test_a_flowgraph_saved_with_a_release_still_runs(tmp_path):
    status, output = run(*compiled("loopback", tmp_path, source="tests/stored"), "--frames", 3)
    assert (status, nmse_of(output)[1]) == (0, 3)


def test_sizes_are_typed_once(tmp_path):
    command = compiled(
        "loopback", tmp_path, lambda text: text.replace("antennas: '256'", "antennas: '100'")
    )
    assert "num_antennas=100" in (tmp_path / "loopback.py").read_text()
    assert nmse_of(run(*command, "--frames", 5)[1])[0] < -25


def test_a_failure_ends_a_generated_script_with_status_1(tmp_path):
    channel = frames(TABLE_2, 1)[0].channel
    np.save(tmp_path / "t.npy", [channel, channel * np.nan])
    command = compiled(
        "loopback", tmp_path, lambda text: text.replace("trace: ''", f"trace: {tmp_path}/t.npy")
    )
    status, output = run(*command)
    assert status == 1
    assert "NaN or infinity in frame 1" in output


def test_front_end_and_receiver_apart(tmp_path):
    slots, estimates = ("--slots", f"ipc://{tmp_path}/s"), f"ipc://{tmp_path}/e"
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(*compiled("front_end", tmp_path), *slots))
        command = *compiled("receiver", tmp_path), *slots, "--estimates", estimates
        receiver = stack.enter_context(running(*command, stderr=subprocess.STDOUT))
        (socket := peer.open_socket(stack, zmq.SUB)).connect(estimates)
        socket.subscribe(b"")
        assert all(peer.parse(socket.recv())[2]["predicted_nmse_db"] < -30 for _ in range(5))
        assert any("estimates, SNR" in line for line in receiver.stdout)


def test_stock_zmq_blocks_on_both_sides(tmp_path):
    addresses = "--slots", f"ipc://{tmp_path}/s", "--estimates", f"ipc://{tmp_path}/e"
    with running(*compiled("stock_zmq", tmp_path), *addresses) as process:
        assert nmse_of(process.stdout.readline())[0] < -32


DRIVER = """
import time
from PyQt5 import Qt
from dashboard import dashboard

def wait(seconds, until=lambda: False):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and not until():
        application.processEvents()
        time.sleep(0.01)

application = Qt.QApplication([])
top = dashboard()
top.start()
top.show()
wait(60, lambda: top.nmse.frames > 10)
wait(0.3)
assert top.nmse.nmse_db() < -30
assert all(len(curve.xData) >= 5 for curve in top.paths.qwidget().listDataItems())
before, deadline = top.nmse.frames, time.monotonic() + 60
while top.nmse.frames < before + 60 and time.monotonic() < deadline:
    time.sleep(0.1)  # the display is frozen
assert top.nmse.frames >= before + 60
top.set_method("ls")
top.set_snr_db(-5)
top.set_mode("phase-only")
wait(60, lambda: top.chart.qwidget().listDataItems()[0].yData[-1] > 0)
assert top.chart.qwidget().listDataItems()[0].yData[-1] > 0
top.stop()
top.wait()
print("driven")
"""


def test_the_released_displays_on_a_virtual_screen(tmp_path):
    compiled("dashboard", tmp_path, source="tests/stored")
    environment = os.environ | {"XDG_CONFIG_HOME": str(tmp_path)}
    status, output = run(
        "xvfb-run", "-a", sys.executable, "-c", DRIVER, cwd=tmp_path, env=environment
    )
    assert (status, output.split()[-1]) == (0, "driven"), output


def test_a_panel_in_companion(tmp_path):
    def edit(text):
        return text.replace(
            "    num_antennas: '256'", "    array_shape: (8, 16)\n    num_antennas: '256'"
        )

    command = compiled("loopback", tmp_path, edit)
    assert "array_shape=(8, 16)" in (tmp_path / "loopback.py").read_text()
    assert nmse_of(run(*command, "--frames", 5)[1])[0] < -28


def test_the_link_examples(tmp_path):
    status, output = run(
        *compiled("link", tmp_path), "--frames", 16, "--beams", f"ipc://{tmp_path}/b"
    )
    assert status == 0, output
    assert max(map(float, re.findall(r"EVM (\S+) dB", output)[-4:])) < -12
    shutil.copy(ROOT / "examples" / "kit.toml", tmp_path)
    compiled("link_uhd", tmp_path)
    script = (tmp_path / "link_uhd.py").read_text()
    assert "msg_connect((self.driver, 'command'), (self.usrp_source, 'command'))" in script
    for call in ("set_start_time", "set_clock_source", "set_time_source"):
        assert f"usrp_sink.{call}" in script
        assert f"usrp_source.{call}" in script
