"""`nfbpd dataset`: its forms, its pieces, and configs that suit its observations."""

import csv
import os
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import ROOT, SMALL, SMALL_FLAGS, change, db

from nfbpd_core import load_config, nmse, random_combiner

RADIO = ROOT / "examples/radio.toml"


def rows(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_a_dataset_is_seeded_and_the_same_in_any_form(nfbpd):
    flags = "--config", RADIO, "--frames", 5, "--users", 2, "--snr-db", 20, "--max-snr-db", 40
    status, output = nfbpd("dataset", "-o", "a.h5", *flags)
    assert (status, "10/10" in output) == (0, True)
    assert nfbpd("dataset", "-o", "a.h5", *flags)[0] == 2
    for name, more in ("b.h5", ()), ("c.h5", ("--seed", 1)), ("p.npy", ("--piece-frames", 3)):
        assert nfbpd("dataset", "-o", name, *flags, *more)[0] == 0
    assert Path("a.h5").read_bytes() == Path("b.h5").read_bytes() != Path("c.h5").read_bytes()

    with h5py.File("a.h5") as file:
        data, config = {key: file[key][()] for key in file}, tomllib.loads(file.attrs["config"])
    assert config == tomllib.loads(Path("p-0001.config.toml").read_text())
    for key, ending in ("observations", ""), ("channels", ".channels"), ("user", ".user"):
        pieces = [np.load(f"p-000{number}{ending}.npy") for number in (0, 1)]
        assert np.array_equal(np.concatenate(pieces), data[key])
    assert [float(row["x_m"]) for row in rows("p-0000.paths.csv")] == data["paths"]["x_m"][
        :36
    ].tolist()

    clean = np.einsum("prn,smn->spmr", data["combiner"], data["channels"])
    noise = np.mean(abs(data["observations"] - clean)[:, :, 16:120] ** 2, axis=(1, 2, 3))
    np.testing.assert_allclose(noise, data["noise_variance"], rtol=0.1)
    assert 1e-4 < noise.min() < noise.max() / 3 < 1e-2
    assert nfbpd("estimate", "a.h5", "--config", "p-0000.config.toml", "-o", "H.npy")[0] == 0
    assert db(nmse(np.load("H.npy")[:, 16:-16], data["channels"][:, 16:-16])) < -35


def test_a_mat_holds_the_same_for_octave_and_hdf5_stops_octave_first(nfbpd):
    for name in "a.h5", "a.mat":
        assert nfbpd("dataset", "-o", name, "--frames", 3, "--users", 2, *SMALL_FLAGS)[0] == 0
    matlab = scipy.io.loadmat("a.mat", simplify_cells=True)
    with h5py.File("a.h5") as file:
        first, *names = file
        assert (first, len(file[first].dtype)) == ("Octave_needs_the_mat_format", 3)
        assert matlab["config"] == file.attrs["config"]
        for name in set(names) - {"paths"}:
            np.testing.assert_array_equal(matlab[name], file[name], strict=True)
        np.testing.assert_array_equal(matlab["paths"]["x_m"], file["paths"]["x_m"])


@pytest.mark.parametrize("ending", ["npy", "h5", "mat"])
@pytest.mark.parametrize("own", [False, True], ids=["seeded", "own"])
def test_each_piece_suits_its_config(nfbpd, ending, own):
    np.save("A.npy", [random_combiner(change(SMALL, combiner_seed=seed)) for seed in (4, 5, 6)])
    flags = ("--combiner", "A.npy") if own else ("--combiner-cycle", 3)
    flags += "--users", 2, "--frames", 9, "--piece-frames", 4, "--paths", 2, "--snr-db", 20
    assert nfbpd("dataset", "-o", "whole.npy", *flags, *SMALL_FLAGS)[0] == 0
    assert nfbpd("dataset", "-o", f"d.{ending}", *flags, *SMALL_FLAGS)[0] == 0
    os.remove("A.npy")
    if ending == "h5":
        with h5py.File("d-0001.h5") as file:
            Path("d-0001.config.toml").write_text(file.attrs["config"])
    elif ending == "mat":
        Path("d-0001.config.toml").write_text(scipy.io.loadmat("d-0001.mat")["config"][0])
    assert bool(load_config("d-0001.config.toml").combiner_weights) == own
    words = f"d-0001.{ending}", "--config", "d-0001.config.toml", "-o", "H.npy"
    assert nfbpd("estimate", *words)[0] == 0
    assert db(nmse(np.load("H.npy"), np.load("whole-0001.channels.npy"))) < -25
    named = [row["user"] + row["frame"] for row in rows("H.verdicts.csv")]
    assert named == ["06", "16", "07", "17", "08", "18"]


@pytest.mark.parametrize("ending", ["npy", "h5"])
def test_a_shorter_set_takes_the_later_pieces_away_and_nothing_else(nfbpd, ending):
    words = "dataset", "-o", f"d.{ending}", "--piece-frames", 1, "--overwrite", *SMALL_FLAGS
    assert nfbpd(*words, "--frames", 2)[0] == 0
    short = sorted(os.listdir())
    assert nfbpd(*words, "--frames", 4)[0] == nfbpd(*words, "--frames", 2)[0] == 0
    assert sorted(os.listdir()) == short
    Path(f"d-2026.{ending}").write_text("mine")
    status, output = nfbpd(*words, "--frames", 2)
    assert (status, "d-2026" in output, Path(f"d-2026.{ending}").exists()) == (2, True, True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("-o", "d.h5", "--frames", 10**9, "--piece-frames", 100), "at most 10000 pieces"),
        (("-o", "d.h5", "--frames", 10**12, "--piece-frames", 10**10), "GB are free"),
        (("-o", "d.mat", "--frames", 3000), "--piece-frames"),
        (("-o", "nowhere/d.h5"), "no folder"),
    ],
)
def test_too_much_is_refused_before_any_work(nfbpd, flags, cause):
    status, output = nfbpd("dataset", *flags)
    assert (status, cause in output, os.listdir()) == (2, True, [])
