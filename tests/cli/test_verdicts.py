"""What `estimate` says of all frames, and stores of each."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal
from helpers import SMALL, SMALL_FLAGS, change, frames, gaussian
from panel import PANEL, Lab

from nfbpd_core import ChannelModel, Impairments
from nfbpd_core.files.config_file import config_to_toml


def slots(count=8, **keywords):
    trials = frames(SMALL, count, snr_db=20, model=ChannelModel(2), **keywords)
    return np.array([each.observations for each in trials])


def table(name="H.verdicts.csv"):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def from_samples(nfbpd, config, samples, *more):
    Path("c.toml").write_text(config_to_toml(config))
    samples.astype(np.complex64).tofile("x.cf32")
    return nfbpd("estimate", "x.cf32", "--iq", "--config", "c.toml", "-o", "H.npy", *more)


def test_poor_and_lost_frames_are_named_and_their_verdicts_stored(nfbpd):
    y = slots()
    y[1:3], y[5, :6] = y[1:3][..., [1, 0, 2, 3]], np.nan
    np.save("y.npy", y)
    status, output = nfbpd("estimate", "y.npy", "-o", "H.npy", *SMALL_FLAGS)
    assert status == 0, output
    assert "2 of them poor: frames 1 to 2" in output
    assert re.search("1 lost to NaN.*: frame 5", output)
    assert np.isnan(np.load("H.npy")).any(axis=(1, 2)).nonzero()[0].tolist() == [5]
    assert nfbpd("estimate", "y.npy", "-o", "H.mat", *SMALL_FLAGS)[0] == 0
    stored = scipy.io.loadmat("H.mat", squeeze_me=True)
    assert [int(row["poor_fit"]) for row in table()] == [0, 1, 1, 0, 0, 1, 0, 0]
    for name in table()[0]:
        np.testing.assert_allclose([float(row[name]) for row in table()], stored[name], rtol=1e-5)


def test_a_method_with_no_verdict_says_so(nfbpd):
    np.save("y.npy", slots(2))
    output = nfbpd("estimate", "y.npy", "-o", "H.npy", "--method", "ls", *SMALL_FLAGS)[1]
    assert ("does not judge" in output, "fit well" in output) == (True, False)


def test_each_user_has_a_summary(nfbpd):
    lab = Lab(change(PANEL, num_users=2, num_slots=8))
    lab.scenes[1].vectors = gaussian(0, 3, 64)
    output = from_samples(nfbpd, lab.config, lab.shared([0, 0]))[1]
    assert re.search("user 0: 4 frames.*all fit well", output), output
    assert re.search("user 1: 4 frames.*4 of them poor", output), output
    assert [row["user"] for row in table()] == ["0", "1"] * 4


@pytest.mark.parametrize("slot", [3, 5, 7])
def test_frames_after_a_bad_one_are_judged_by_themselves(nfbpd, slot):
    config = change(SMALL, num_slots=16, bandwidth_hz=1e8)
    model = ChannelModel(2, turnover=0)
    y = np.array([each.observations for each in frames(config, 6, snr_db=25, model=model)])
    y.reshape(96, -1)[32 + slot :] *= 0.7 * np.exp(2j)
    np.save("y.npy", y)
    Path("c.toml").write_text(config_to_toml(config))
    assert (
        "1 of them poor: frame 2"
        in nfbpd("estimate", "y.npy", "--config", "c.toml", "-o", "H.npy")[1]
    )


def test_nan_among_samples_loses_one_frame(nfbpd):
    lab = Lab(PANEL)
    x = lab.shared([0])
    x[2 * lab.length + 500 : 3 * lab.length - 555 : 50, 0] = np.nan
    assert "found 3 frames, and 1 that held NaN" in from_samples(nfbpd, PANEL, x)[1]
    assert max(map(lab.scenes[0].error_db, np.load("H.npy"))) < -38


@pytest.mark.parametrize("rest", [0, 0.01], ids=["zeros", "noise"])
def test_a_silent_chain_is_named(nfbpd, rest):
    x = Lab(PANEL).shared([0])
    x[:, 3] = rest * gaussian(0, len(x))
    assert "dead_rf_chains = [3]" in from_samples(nfbpd, PANEL, x)[1]


def test_one_chain_after_another_is_found(nfbpd):
    output = from_samples(nfbpd, PANEL, Lab(PANEL).shared([0]).T.copy())[1]
    assert ("one chain after another" in output, "all fit well" in output) == (True, True)


def test_a_clock_beyond_the_limit_is_printed_as_a_bound(nfbpd):
    x = Lab(PANEL).shared([0])
    output = from_samples(nfbpd, PANEL, scipy.signal.resample(x, round(len(x) * 1.0007)))[1]
    assert ("offset at least 200" in output, "sample rates" in output) == (True, True), output


@pytest.mark.parametrize("name", ["H.npy", "./H.verdicts.csv"])
def test_one_output_may_not_replace_another(nfbpd, name):
    status, output = from_samples(nfbpd, PANEL, np.zeros(8), "--data", name, "--overwrite")
    assert (status, "two outputs" in output) == (2, True)


def test_calibrate_passes_over_frames_of_noise_or_nan(nfbpd):
    y = slots(40, impairments=Impairments(antenna_error_deg=20))
    y[-1], y[0], y[9] = 0.07 * gaussian(0, *y[-1].shape), 0, np.nan
    np.save("y.npy", y)
    status, output = nfbpd("calibrate", "y.npy", "-o", "c.json", *SMALL_FLAGS)
    assert status == 0, output
    assert float(re.search(r"antennas: .* and (\S+) degrees", output)[1]) == pytest.approx(
        20, abs=4
    )
