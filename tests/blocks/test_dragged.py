"""Flowgraphs as a new user makes them: with Companion's own names, and nothing typed."""

import os
import shutil
import sys

import pytest
import yaml
from helpers import ROOT, run, run_nfbpd
from test_companion import ENVIRONMENT, nmse_of, platform  # noqa: F401

from nfbpd_cli.commands.companion import _dashboard_for

SMALL_TOML = "num_antennas = 64\nnum_subcarriers = 48\nnum_slots = 8\n"


def dragged(kind, **parameters):
    return f"{kind}_0", kind, parameters


def save(path, blocks, wires, mode="no_gui"):
    """A wire is (block, port, block, port), with blocks by their index."""
    states = {"coordinate": [0, 0], "rotation": 0, "state": "enabled"}
    options = {"id": path.stem, "generate_options": mode, "run_options": "run"}
    graph = {
        "options": {"parameters": options, "states": states},
        "blocks": [
            {"name": name, "id": kind, "parameters": parameters, "states": dict(states)}
            for name, kind, parameters in blocks
        ],
        "connections": [[blocks[a][0], str(i), blocks[b][0], str(j)] for a, i, b, j in wires],
        "metadata": {"file_format": 1},
    }
    path.parent.mkdir(exist_ok=True)
    path.write_text(yaml.safe_dump(graph, sort_keys=False))
    return path


def grcc(path, folder=None):
    places = f"{ENVIRONMENT['GRC_BLOCKS_PATH']}{os.pathsep}{path.parent}"
    command = sys.executable, shutil.which("grcc"), "-o", folder or path.parent, path
    return run(*command, env=ENVIRONMENT | {"GRC_BLOCKS_PATH": places})


def probed(system, estimator=None):
    blocks = [system, dragged("nfbpd_channel_emulator", frames="3")]
    blocks += [estimator or dragged("nfbpd_channel_estimator"), dragged("nfbpd_nmse_probe")]
    return blocks, [(1, 0, 2, 0), (2, 0, 3, 0), (1, 1, 3, 1)]


def test_a_config_file_is_found_beside_the_flowgraph(tmp_path):
    path = save(tmp_path / "lab/a.grc", *probed(dragged("nfbpd_system_config", file="s.toml")))
    (tmp_path / "lab/s.toml").write_text(SMALL_TOML)
    status, output = grcc(path, tmp_path)
    assert status == 0, output
    level_db, count = nmse_of(run(sys.executable, tmp_path / "a.py")[1])
    assert (-32 < level_db < -18, count) == (True, 3)
    (tmp_path / "s.toml").write_text("num_slots = 0\n")  # one beside the script comes first
    status, output = run(sys.executable, tmp_path / "a.py")
    assert (status, len(output.splitlines()), "num_slots" in output) == (1, 1, True), output


def test_the_method_field_names_a_class_beside_the_flowgraph(tmp_path):
    own = dragged("nfbpd_channel_estimator", method="own_estimator:Ridge")
    path = save(tmp_path / "a.grc", *probed(dragged("nfbpd_system_config"), own))
    shutil.copy(ROOT / "examples/own_estimator.py", tmp_path)
    level_db, count = nmse_of(run_nfbpd("run", path)[1])
    assert (-3 < level_db < -1, count) == (True, 3)


def test_a_bad_value_is_one_line_on_one_block(tmp_path):
    path = save(tmp_path / "a.grc", *probed(dragged("nfbpd_system_config", carrier_hz="100")))
    status, output = grcc(path)
    assert (status, "1 errors" in output, "Traceback" in output) == (1, True, False), output
    assert "\tcarrier_hz is 100 Hz; did you mean 100 GHz?" in output


@pytest.mark.parametrize("name", ["config", "a"])
def test_a_block_named_config_keeps_its_name(platform, tmp_path, monkeypatch, name):  # noqa: F811
    monkeypatch.setattr("gnuradio.nfbpd.exit_on_failure", lambda: None)
    blocks, wires = probed((name, "nfbpd_system_config", {"num_slots": "8"}))
    path = save(tmp_path / "a.grc", [*blocks, dragged("nfbpd_system_config")], wires)
    graph = platform.make_flow_graph(str(path))
    graph.rewrite()
    assert graph.evaluate("config").num_slots == 8
    assert "config = " not in graph.get_block("nfbpd_system_config_0").get_var_make()


def test_a_hier_block_takes_the_config(tmp_path):
    size = "config.num_subcarriers * config.num_{}".format
    inner = [
        ("config", "parameter", {"value": "nfbpd.system_config()"}),
        dragged("pad_source", type="complex", vlen=size("rf_chains")),
        dragged("nfbpd_channel_estimator"),
        dragged("pad_sink", type="complex", vlen=size("antennas")),
    ]
    assert grcc(save(tmp_path / "inner.grc", inner, [(1, 0, 2, 0), (2, 0, 3, 0)], "hb"))[0] == 0
    plain = "nfbpd_core.SystemConfig(combiner_seed=5)"
    outer = probed(
        dragged("nfbpd_system_config", combiner_seed="5"), dragged("inner", config=plain)
    )
    status, output = grcc(save(tmp_path / "outer.grc", *outer))
    assert status == 0, output
    assert nmse_of(run(sys.executable, tmp_path / "outer.py")[1])[0] < -30


def test_a_dashboard_for_a_config_has_its_own_name_and_can_be_moved(tmp_path):
    (tmp_path / "here").mkdir()
    (config := tmp_path / "here/my lab's.toml").write_text(SMALL_TOML)
    assert str(tmp_path) not in _dashboard_for(config).read_text()
    status, output = grcc(config.parent.rename(tmp_path / "there") / "my lab's.grc")
    assert (status, (tmp_path / "there/dashboard_my_lab_s.py").exists()) == (0, True), output
