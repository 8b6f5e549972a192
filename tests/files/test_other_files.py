"""Files as MATLAB, Octave, Sionna, QuaDRiGa, SigMF tools and spreadsheets write them."""

import json
import struct
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from arrays import source
from helpers import SMALL, SMALL_FLAGS, change, db, frames, gaussian

from nfbpd_core import SystemConfig, Trace, load_config, make_estimator, nmse, random_combiner
from nfbpd_core.config import pilot_mask
from nfbpd_core.files.arrays import open_array
from nfbpd_core.model.combiner import check_combiner, combiner_checksum

H = gaussian(0, 48, 64).astype(np.complex64)
RAY = source(SMALL, np.radians(20), 0, 0.6)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reads(path, expected=(H,), config=SMALL, **keywords):
    trace = Trace(path, config, **keywords)
    assert (trace.frames, trace.users) == (len(expected), 1)
    for frame, channel in enumerate(expected):
        assert np.allclose(trace.channel(frame), channel, atol=1e-4 * np.abs(channel).max())


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("axes", [None, "subcarrier,antenna", "named"])
def test_parts_along_an_axis(axis, axes):
    np.save("h.npy", np.stack([H.real, H.imag], axis))
    named = ",".join(np.insert(["subcarrier", "antenna"], axis, "part"))
    reads("h.npy", axes=named if axes == "named" else axes)


def test_parts_in_front_of_sionnas_axes_and_an_axis_of_two_that_is_frames(caplog):
    np.save("h.npy", np.stack([H.real.T, H.imag.T]).reshape(2, 1, 1, 1, 64, 1, 48))
    reads("h.npy", axes="sionna")
    reads("h.npy")
    np.save("h.npy", np.stack([H.real, H.imag]))
    reads("h.npy", [H.real, H.imag], axes="frame,subcarrier,antenna")
    assert "mirror image" in caplog.text


@pytest.mark.parametrize(
    "pair", ["H_real H_imag", "real imag", "Hr Hi", "H_re H_im", "realH imagH", "I Q", "h_I h_Q"]
)
def test_parts_in_two_variables(pair):
    real, imag = pair.split()
    np.savez("h.npz", **{real: H.real, imag: H.imag, "snr": np.ones(3)})
    for name in (None, real, imag):
        reads("h.npz", name=name)


def cell(*values):
    array = np.empty((1, len(values)), object)
    for index, value in enumerate(values):
        array[0, index] = value
    return array


def test_matlab_structs_and_cells():
    positions = np.ones((48, 64))
    scipy.io.savemat("a.mat", {"run": {"inner": {"H": H}, "fc": 1e9, "note": "x"}})
    reads("a.mat")
    reads("a.mat", name="run.inner.H")
    users = cell({"channel": H, "loc": [1, 2, 3]}, {"channel": 2 * H, "loc": [4, 5, 6]})
    scipy.io.savemat("b.mat", {"set": cell({"user": users}), "positions": positions})
    reads("b.mat", [H, 2 * H])
    scipy.io.savemat("c.mat", {"H": cell(H[:5], H)})
    reads("c.mat:H/2")
    with pytest.raises(ValueError, match=r"H/1 \(5 x 64\), H/2 \(48 x 64\)"):
        Trace("c.mat", SMALL)


def test_a_matlab_object_beside_the_channel_is_passed_over():
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    handle = array(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    table = array(17, *(element(1, word) for word in (b"log", b"MCOS", b"table")), handle)
    scipy.io.savemat("a.mat", {"H": H})
    with open("a.mat", "ab") as file:
        file.write(2 * table)
    reads("a.mat")


def by_columns(channel):
    return np.ascontiguousarray(channel.T).view([("real", "f4"), ("imag", "f4")])


def test_cells_of_matlab_7_3_and_octaves_hdf5():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        members = [file.create_dataset(f"#refs#/{i}", data=by_columns(i * H)) for i in (1, 2)]
        file.create_dataset("H", data=[[each.ref] for each in members], dtype=h5py.ref_dtype)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    reads("a.mat", [H, 2 * H], axes="frame,subcarrier,antenna")
    with h5py.File("b.h5", "w") as file:
        file["H/type"], file["H/value"] = b"float complex matrix", by_columns(H)
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = 1
    reads("b.h5", name="H", axes="subcarrier,antenna")


@pytest.mark.parametrize("start", [b"# Created by Octave 7.3.0\n# name: H\n", b"Octave-1-L\0"])
def test_octaves_own_formats_get_advice(tmp_path, start):
    (tmp_path / "h.mat").write_bytes(start)
    with pytest.raises(ValueError, match="save -v7"):
        Trace("h.mat", SMALL)


def sigmf(name, values, kind="cf32_le", channels=64):
    np.ascontiguousarray(values).tofile(f"{name}.sigmf-data")
    with open(f"{name}.sigmf-meta", "w") as file:
        json.dump({"global": {"core:datatype": kind, "core:num_channels": channels}}, file)


@pytest.mark.parametrize(("kind", "dtype"), [("cu8", "u1"), ("cu16_be", ">u2"), ("cu32_le", "<u4")])
def test_unsigned_sigmf_loses_its_offset(kind, dtype):
    whole = np.round(20 * H).astype(complex)
    sigmf("h", (whole.view(float) + 2 ** (8 * np.dtype(dtype).itemsize - 1)).astype(dtype), kind)
    reads("h.sigmf-meta", [whole])


@pytest.mark.parametrize("ending", ["", ".gz", ".xz", ".zip"])
def test_an_archive_of_two(ending):
    sigmf("a", H)
    sigmf("b", 2 * H.astype(complex), "cf64_le")
    names, path = (
        ["a.sigmf-meta", "b.sigmf-meta", "b.sigmf-data", "a.sigmf-data"],
        f"x.sigmf{ending}",
    )
    opener, mode = (zipfile.ZipFile, "w") if ending == ".zip" else (tarfile.open, f"w:{ending[1:]}")
    with opener(path, mode) as archive:
        for name in names:
            (archive.write if ending == ".zip" else archive.add)(name, f"x/{name}")
    reads(path, name="a")
    reads(path, [2 * H], name="b")
    with pytest.raises(ValueError, match=r"several arrays: a .*, b "):
        Trace(path, SMALL)


def test_a_collection_a_raw_file_and_a_partial_frame(tmp_path, caplog):
    for antenna in range(64):
        sigmf(f"n{antenna}", H[:, antenna], channels=1)
    streams = [{"name": f"n{antenna}", "hash": ""} for antenna in range(64)]
    text = json.dumps({"collection": {"core:streams": streams}})
    (tmp_path / "all.sigmf-collection").write_text(text)
    reads("all.sigmf-collection")
    np.concatenate([H, 2 * H, H[:5]]).tofile("h.cf32")
    reads("h.cf32", [H, 2 * H])
    assert "partial frame of 320 samples" in caplog.text


@pytest.mark.parametrize("grid", ["centred", "from-carrier"])
@pytest.mark.parametrize("tool", ["sionna", "sionna, in parts", "quadriga", "plain"])
def test_lists_of_paths_become_channels(tool, grid):
    gains, delays = gaussian(1, 64, 3, 2), np.array([1e-9, 2.5e-9, 3e-9])
    config = change(SMALL, subcarrier_grid=grid)
    hertz = (np.arange(48) / 48 - 0.5 * (grid == "centred")) * 10e9
    expected = np.einsum("npt,pm->tmn", gains, np.exp(-2j * np.pi * np.outer(delays, hertz)))
    a = gains.reshape(1, 1, 1, 64, 3, 2)
    np.savez(
        "paths.npz",
        **{
            "sionna": {"a": a, "tau": np.broadcast_to(delays, (1, 1, 1, 64, 3))},
            "sionna, in parts": {"a": np.stack([a.real, a.imag]), "tau": delays.reshape(1, 1, 3)},
            "quadriga": {"coeff": gains[None], "delay": np.tile(delays[:, None], 2)},
            "plain": {"gains": gains, "delays": delays},
        }[tool],
    )
    reads("paths.npz", expected, config)


def test_coefficients_without_delays_are_not_frames(nfbpd):
    np.save("a.npy", gaussian(0, 1, 1, 1, 64, 5, 1))
    status, text = nfbpd("inspect", "a.npy", "--axes", "sionna")
    assert (status, "cfr()" in text) == (2, True)


@pytest.mark.parametrize("shape", [(64, 48), (1, 64, 48), (1, 1, 1, 64, 1, 48)])
def test_inspect_finds_antennas_before_subcarriers(nfbpd, shape):
    np.save("h.npy", RAY.T.reshape(shape))
    text = nfbpd("inspect", "h.npy")[1]
    assert "48 subcarriers over 10 GHz at 100 GHz, 64 antennas" in text
    assert " 20.00 " in text


def test_inspect_skips_empty_channels_and_refuses_positions(nfbpd):
    np.save("h.npy", np.stack([0 * RAY, RAY]))
    text = nfbpd("inspect", "h.npy", *SMALL_FLAGS)[1]
    assert "before frame 1" in text
    assert " 20.00 " in text
    scipy.io.savemat("p.mat", {"rx_pos": np.random.default_rng(0).random((500, 3))})
    status, text = nfbpd("inspect", "p.mat")
    assert (status, "not a channel" in text) == (2, True)


def test_a_band_that_starts_at_the_carrier(nfbpd, caplog):
    config = SystemConfig(128, 4, 64, 16, subcarrier_grid="from-carrier")
    along = (np.arange(128) - 63.5) * 299792458 / 100e9 / 2
    lengths = np.sqrt(9 + along**2 - 6 * along * np.sin(0.9))
    channel = np.exp(-2j * np.pi * np.outer(100e9 + np.arange(64) / 64 * 10e9, lengths) / 299792458)
    (trial,) = frames(config, 1, trace=channel, snr_db=20)
    estimate = make_estimator("bpd-refined", config).estimate(trial.observations)
    assert [path.angle_rad for path in estimate.paths] == pytest.approx([0.9], abs=1e-3)
    assert db(nmse(estimate.channel, channel)) < -45
    Trace(channel.T[None], change(config, subcarrier_grid="centred"), axes="quadriga")
    assert "from-carrier" in caplog.text
    np.save("h.npy", channel)
    assert 'set subcarrier_grid = "from-carrier"' in nfbpd("inspect", "h.npy")[1]


def test_an_odd_fft_keeps_a_subcarrier_on_the_carrier():
    config = SystemConfig(num_subcarriers=31, fft_order=True, subcarrier_grid="fft")
    assert config.frequencies_hz - 100e9 == pytest.approx(np.fft.fftfreq(31, 1e-10), abs=1)
    assert config.spacing_m == SystemConfig().spacing_m


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1,0.5\n-2,0\n0,1\n",
        "Kalibrierung für Feld A\r\nantenna;imag;real\r\n1;0,5;1\r\n2;0;-2\r\n3;1;0\r\n;;\r\n",
        "# gains\n 1.0e0\t5e-1\n-2\t0\n\n0\t1",
        "1 + 0.5i   -2 + 0i   0 + 1i\n",
        "imag,note,real,n\n0.5,ok,1,0\n0,,-2,1\n1,new,0,2\n",
        ",0\n0,(1+0.5j)\n1,(-2+0j)\n2,1j\n",
        "(1+0.5j)\n(-2+0j)\n1j\n",
        '"1,0","0,5"\n"-2","0"\n"0","1"\n',
        "1,0 0,5\n-2,0 0,0\n0,0 1,0\n",
    ],
)
def test_a_calibration_as_text(tmp_path, text, encoding):
    (tmp_path / "g.csv").write_bytes(text.encode(encoding))
    (tmp_path / "c.toml").write_text('num_antennas = 3\ncalibration = "g.csv"')
    assert load_config("c.toml").calibration == (1 + 0.5j, -2, 1j)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("magnitude,phase\n1,0\n1,90\n1,10", "real and imaginary"),
        ("1,0\n1,n/a\n1,0", "line 2 has 'n/a'"),
        ("1,0\n(2),0\n1,0", r"line 2 has '\(2\)'"),
        ("n,real,imag\n0,1,\n1,1,\n2,1,", "line 2 has ''"),
        ("1,0.5\n1\n1,0", "line 2 has 1 values"),
    ],
)
def test_text_that_would_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "g.csv").write_text(text)
    (tmp_path / "c.toml").write_text('num_antennas = 3\ncalibration = "g.csv"')
    with pytest.raises(ValueError, match=message):
        load_config("c.toml")


@pytest.mark.parametrize("ending", ["npy", "mat", "csv", "cf32"])
def test_the_combiner_is_written_out_and_named_in_a_config(nfbpd, tmp_path, ending):
    expected = random_combiner(change(SMALL, combiner_bits=3))
    text = nfbpd("combiner", "-o", f"A.{ending}", "--combiner-bits", 3, *SMALL_FLAGS)[1]
    assert f"({combiner_checksum(expected)})" in text
    (tmp_path / "c.toml").write_text(f'combiner = "A.{ending}"\nnum_antennas = 64\nnum_slots = 8')
    assert check_combiner(load_config("c.toml"), None).tobytes() == expected.tobytes()


@pytest.mark.parametrize("bits", [1, 2, 3, 8])
def test_the_manuals_formula_gives_the_same_bytes(bits):
    import hashlib

    stream = hashlib.shake_256(b"nfbpd combiner 0").digest(2 * 8 * 4 * 64)
    k = np.frombuffer(stream, "<u2").astype(int) % 2**bits
    values = np.round(np.exp(2j * np.pi * k / 2**bits), 12) / np.sqrt(64) + 0.0
    assert (
        values.astype("<c8").tobytes()
        == random_combiner(change(SMALL, combiner_bits=bits)).tobytes()
    )


@pytest.mark.parametrize("form", ["one file", "one chain", "cf32", "sigmf", "parts"])
def test_observations_as_people_have_them(nfbpd, form):
    config = change(SMALL, num_rf_chains=1, num_slots=24) if form == "one chain" else SMALL
    combiner = random_combiner(change(config, combiner_seed=5))
    (trial,) = frames(config, 1, combiner, trace=RAY, snr_db=20)
    y = trial.observations
    scipy.io.savemat("both.mat", {"Y": np.squeeze(y), "A": np.squeeze(combiner)})
    sigmf("y", y, channels=4)
    y.tofile("y.cf32")
    np.save("y.npy", np.stack([y.real, y.imag], -1))
    path = {"cf32": "y.cf32", "sigmf": "y.sigmf-meta", "parts": "y.npy"}.get(form, "both.mat")
    flags = "--combiner", "both.mat", "--num-subcarriers", 48, "-o", "H.npy"
    status, text = nfbpd("estimate", path, *flags)
    assert status == 0, text
    assert db(nmse(np.squeeze(np.load("H.npy")), RAY)) < -35


@pytest.mark.parametrize("fft_order", [False, True])
def test_pilots_with_zeros_or_only_the_active_ones(fft_order):
    plan = {
        "guard_subcarriers": (4, 3),
        "dc_subcarriers": 1,
        "pilot_comb": 2,
        "pilot_comb_offset": 1,
    }
    named = change(SMALL, fft_order=fft_order, **plan)
    mask, symbols = pilot_mask(named), 1j ** np.arange(48) ** 2
    active = change(named, pilots=symbols[mask])
    with_zeros = change(SMALL, fft_order=fft_order, pilots=symbols * mask)
    (trial,) = frames(change(named, pilots=symbols), 1, trace=RAY, snr_db=20)
    for config in (active, with_zeros):
        assert (pilot_mask(config) == mask).all()
        estimate = make_estimator("bpd-refined", config).estimate(trial.observations)
        assert db(nmse(estimate.channel, trial.channel)) < -35


def test_the_observations_give_m_to_settings_that_depend_on_it(nfbpd):
    symbols = 1j ** np.arange(48) ** 2
    (trial,) = frames(change(SMALL, pilots=symbols), 1, trace=RAY, snr_db=20)
    np.save("y.npy", trial.observations)
    np.save("s.npy", symbols)
    flags = "--num-antennas", 64, "--num-slots", 8, "--pilots", "s.npy", "-o", "H.npy"
    status, text = nfbpd("estimate", "y.npy", *flags)
    assert status == 0, text
    assert db(nmse(np.load("H.npy"), RAY)) < -35


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n0,0,0\n#N/A,1,0\n0,2,0",
        "#DIV/0!;0;0\n0;1;0\n0;2;0",
        "0,0,0\n#####,1,0\n0,2,0",
        ",0,0\n0,1,0\n0,2,0",
        "1\n#REF!\n2",
        "index,x,y,z\n0,0,0,0\n1,0,1,0\nGesamt,0,1,0",
        "index,x,y,z\n0,0,0,0\n1,0,1,0\n,0,1,0",
        "name,x,y,z\nA1,0,0,0\nA2,0,1,0\nTotal,0,1,0",
    ],
)
def test_a_spreadsheets_errors_and_totals_are_refused_by_line(tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(ValueError, match=r"line \d has"):
        open_array("p.csv")


def test_comments_and_names_beside_positions(tmp_path):
    (tmp_path / "p.csv").write_text("#######\nname,x,y,z\nA1,0,0,0\n#A9,0,9,0\n# why?\nA2,0,1,0")
    assert open_array("p.csv").whole().tolist() == [[0, 0, 0], [0, 1, 0]]
