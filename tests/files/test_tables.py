"""A table is read in the one way that suits the config, or refused with its readings."""

from pathlib import Path

import numpy as np
import pytest

from nfbpd_core import SystemConfig, Trace, load_config
from nfbpd_core.files.config_file import load_combiner
from nfbpd_core.files.text_files import decode

BEAMS = np.exp(1j * np.pi * np.outer([-0.5, 0.1, 0.6], np.arange(4))).round(3)
ANTENNAS = "antenna_0,antenna_1,antenna_2,antenna_3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def loaded(key, text, **keys):
    Path("t.csv").write_text(text)
    return load_config(None, **{key: "t.csv"}, **keys)


def table(header, labels):
    rows = (
        ",".join([*label.split(), *map(str, row)]) for label, row in zip(labels, BEAMS, strict=True)
    )
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "labels", "keys"),
    [
        (f"beam,{ANTENNAS}", "012", {}),
        (f"Strahl Nr.,{ANTENNAS}", "123", {}),
        ("index,a,b,c,d", "012", {}),
        (",0,1,2,3", "012", {}),
        (ANTENNAS, ["", "", ""], {}),
        ("", "012", {"num_antennas": 4}),
        ("beam,w1,w2,w3,w4", ["1.0", "2.0", "3.0"], {}),
        ("beam,w1,w2,w3,w4", "058", {"num_antennas": 4}),
        (f"beam,note,{ANTENNAS}", ["0 left", "5 ahead", "8 right"], {}),
    ],
)
def test_columns_of_labels_are_no_antennas(header, labels, keys):
    keys |= {"num_rf_chains": 1, "num_slots": 3}
    config = loaded("beam_table", table(header, labels), **keys)
    np.testing.assert_allclose(config.beam_table.values, BEAMS, atol=1e-6)
    for weights in (
        loaded("combiner", table(header, labels), **keys).combiner_weights.values,
        load_combiner(SystemConfig(4, 1, 8, 3), "t.csv"),
    ):
        np.testing.assert_allclose(weights[:, 0], BEAMS, atol=1e-6)


@pytest.mark.parametrize(
    ("header", "labels", "words"),
    [
        ("", "012", "it is 3 x 5 .* from column 2 on, it is 3 x 4"),
        ("beam,w1,w2,w3,w4", "058", "it is 3 x 5 .* from column 2 on, it is 3 x 4"),
        (f"beam,{ANTENNAS}", "201", "sorted by column 1"),
    ],
)
def test_doubtful_labels_are_refused_with_both_readings(header, labels, words):
    with pytest.raises(ValueError, match=f"t.csv can be read in more than one way.*{words}"):
        loaded("beam_table", table(header, labels), num_rf_chains=1, num_slots=3)
    with pytest.raises(ValueError, match=words):
        Trace("t.csv", SystemConfig(4, 1, 3, 3))


def test_numbered_columns_are_taken_by_name():
    keys = {"num_rf_chains": 1, "num_slots": 2}
    config = loaded("beam_table", "a1,a0,beam\n2,1,0\n4,3,1", **keys)
    assert config.beam_table.values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="line 2 has ''"):
        loaded("beam_table", "beam,a0,a1\n0,1,\n1,3,", **keys)


def test_a_named_index_never_makes_up_for_a_missing_antenna():
    with pytest.raises(ValueError, match="3 x 4, but must be beams x 5"):
        loaded("beam_table", table(f"beam,{ANTENNAS}", "012"), num_antennas=5, num_rf_chains=1)


@pytest.mark.parametrize("key", ["calibration", "chain_gains"])
@pytest.mark.parametrize("header", ["", "Gain\n", "Gain, linear\n"])
def test_decimal_commas_or_two_columns(key, header):
    with pytest.raises(ValueError, match=r"begins with 0, 98;.* as one column.* begins with 0.98"):
        loaded(key, f"{header}0,98\n1,02\n0,95\n", num_antennas=3, num_rf_chains=3)


@pytest.mark.parametrize(
    ("text", "gains"),
    [
        ("0,98\n1\n0,95", [0.98, 1, 0.95]),
        ('"0,98"\n"1,02"\n"0,95"', [0.98, 1.02, 0.95]),
        ("sep=;\nNr;Gain\n1;0,98\n2;1,02\n3;0,95", [0.98, 1.02, 0.95]),
        ("real,imag\n1,0\n0,1\n1,1", [1, 1j, 1 + 1j]),
        ("1,0\n0,-1\n1,1", [1, -1j, 1 + 1j]),
        ("1,0\n1,0\n2,0", [1, 1, 2]),
        ("antenna,gain\n0,1\n1,2\n2,1", [1, 2, 1]),
        ("Phase calibration, array 2\n0.98\n1.02\n0.95", [0.98, 1.02, 0.95]),
        ("0,1.0,0.5\n1,2.0,0\n2,0,1.0", [1 + 0.5j, 2, 1j]),
    ],
)
def test_gains_that_have_one_reading(text, gains):
    assert loaded("calibration", text, num_antennas=3).calibration == tuple(gains)


def test_positions_keep_a_first_column_that_counts():
    config = loaded("antenna_positions_m", "0,0,0\n1,1,0\n2,0,1", carrier_hz=1e8, bandwidth_hz=1e6)
    assert np.array(config.antenna_positions_m)[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_config_as_windows_saves_it(encoding):
    Path("für 5 €.csv").write_text("1\n2\n3")
    text = 'num_antennas = 3\r\ncalibration = "für 5 €.csv"\r\nmin_delay_s = "5 µs"\r\n'
    Path("c.toml").write_bytes(text.encode(encoding))
    config = load_config("c.toml")
    assert (config.calibration, config.min_delay_s) == ((1, 2, 3), 5e-6)


def test_other_code_pages_and_byte_orders_keep_their_numbers():
    assert decode("Ѓ ѓ ђ\n1;2".encode("cp1251")).endswith("\n1;2")
    assert decode("\ufeff1;2".encode("utf-16-be")) == "1;2"
