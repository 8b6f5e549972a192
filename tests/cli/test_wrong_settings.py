"""What would give a wrong answer, or none, is noticed and named."""

import os
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import SMALL, SMALL_FLAGS, TABLE_2, change, db, frames, gaussian, run
from peer import receiver, slot_messages

from nfbpd_core import (
    ChannelModel,
    Estimate,
    Path,
    PolarGrid,
    SystemConfig,
    beamforming_weights,
    make_estimator,
    nmse,
)
from nfbpd_core.beamforming.weights import MODES, relative_gain
from nfbpd_core.methods import footprint
from nfbpd_core.methods.refined.paths import allocation
from nfbpd_core.util import memory

GAINS = np.exp(2j * np.angle(gaussian(0, 64))) * np.linspace(0.7, 1.3, 64)
ONE_PATH = ChannelModel(1, angle_rad=(-0.1, 0.1))


@pytest.mark.parametrize("method", ["bpd-refined", "ls"])
@pytest.mark.parametrize("mode", MODES)
def test_weights_are_for_the_calibrated_antennas(mode, method):
    config = change(SMALL, calibration=GAINS, num_slots=32)
    (trial,) = frames(config, 1, model=ONE_PATH, snr_db=25)
    estimate = make_estimator(method, config).estimate(trial.observations)
    (weights,) = beamforming_weights(mode, config, [estimate])
    assert db(relative_gain(weights, (trial.channel * GAINS).astype(np.complex64)).mean()) > -0.6


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("path", [Path(np.nan, 5, 1), Path(0.3, np.nan, 1), Path(0.3, 0.0, 1)])
def test_gaps_in_an_estimate_do_not_reach_the_weights(mode, path):
    (trial,) = frames(SMALL, 1, model=ONE_PATH)
    broken = gaussian(0, 48, 64).astype(np.complex64)
    broken[3, 4] = np.nan
    weights = beamforming_weights(mode, SMALL, [Estimate(trial.channel, (path,)), Estimate(broken)])
    assert np.isfinite(weights).all()
    assert db(relative_gain(weights[0], trial.channel).mean()) > -1


@pytest.mark.parametrize("value", [1e30, np.nan, np.inf])
@pytest.mark.parametrize("where", [np.s_[:, :, 1], np.s_[:, :4]], ids=["dead chain", "guard"])
def test_what_is_never_read_may_hold_anything(nfbpd, where, value):
    config = change(SMALL, dead_rf_chains=[1], guard_subcarriers=4)
    (trial,) = frames(config, 1, snr_db=20)
    expected = make_estimator("bpd-refined", config).estimate(trial.observations).channel
    trial.observations[where] = value
    np.save("y.npy", trial.observations)
    flags = "--dead-rf-chains", 1, "--guard-subcarriers", 4, *SMALL_FLAGS
    assert nfbpd("estimate", "y.npy", "-o", "H.npy", *flags)[0] == 0
    assert np.array_equal(np.load("H.npy"), expected)


@pytest.mark.parametrize("paths", [1, 6])
@pytest.mark.parametrize("pilots", ["zadoff-chu", "qpsk", np.sign(gaussian(0, 256).real)])
def test_other_pilots_on_the_sender_are_flagged(pilots, paths):
    estimator = make_estimator("bpd-refined", TABLE_2)
    for trial in frames(change(TABLE_2, pilots=pilots), 2, model=ChannelModel(paths)):
        estimate = estimator.estimate(trial.observations)
        assert estimate.poor_fit
        assert estimate.predicted_nmse_db > -4


@pytest.mark.parametrize(
    ("sender", "remedy"),
    [({"fft_order": True}, "fft_order = true"), ({"pilots": "zadoff-chu"}, "pilots = zadoff-chu")],
)
def test_the_receiver_shows_poor_fits_and_names_their_cause(sender, remedy):
    with receiver() as link:
        for trial in frames(change(TABLE_2, **sender), 5):
            link.send(slot_messages(trial.observations, trial.frame))
            link.receive()
        link.receiver.expect(f"poor fits: the frame fits well with {remedy};", 30)
        assert link.receiver.stop() == 0
        assert "5 estimates, 5 poor fits, SNR " in link.receiver.log[-1]
        assert "".join(link.receiver.log).count("fits well") == 1


def test_an_odd_fft_order_is_pointed_out():
    code = "from nfbpd_core import *; SystemConfig(num_subcarriers=31, fft_order=True)"
    assert 'set subcarrier_grid = "fft"' in run(sys.executable, "-c", code)[1]


@pytest.mark.parametrize("method", ["bpd", "bpd-refined"])
def test_tables_that_would_not_fit_are_refused_with_their_size(monkeypatch, method):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e9)
    with pytest.raises(ValueError, match=rf"tables of {method} would take \d+\.\d GB, over half"):
        make_estimator(method, SystemConfig(num_subcarriers=32768, antenna_spacing_m=0.047))


@pytest.mark.parametrize(
    "config",
    [
        SystemConfig(128, 4, 2048, 8, antenna_spacing_m=0.01),
        SystemConfig(1024, 4, 64, 16),
        SystemConfig(256, 4, 128, 256),
    ],
)
@pytest.mark.parametrize("method", ["bpd", "bpd-refined"])
def test_the_size_of_the_tables_is_predicted(method, config, monkeypatch):
    monkeypatch.setattr(allocation, "_rarely_filled", np.zeros)  # mappings are not traced
    make_estimator(method, SMALL)
    tracemalloc.start()
    make_estimator(method, config)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    own = footprint.refined_bytes(config)
    own = footprint.grid_bytes(config, PolarGrid.default(config)) if method == "bpd" else own
    assert 0.5 < (own + footprint.whitening_bytes(config)) / peak < 2


def test_a_buffer_of_512_channels_is_pointed_out_or_refused(monkeypatch, caplog):
    from gnuradio import nfbpd

    nfbpd.beamformer(SystemConfig(257, 4, 1025))
    assert "takes 1.1 GB: it holds 512 items" in caplog.text
    monkeypatch.setattr(memory, "available_bytes", lambda: 4e9)
    with pytest.raises(ValueError, match=r"3\.5 GB.*make num_subcarriers even"):
        nfbpd.beamformer(SystemConfig(257, 4, 3301))


@pytest.mark.parametrize("harm", ["emptied", "not a folder"])
def test_a_kernel_cache_that_cannot_be_used_costs_only_time(tmp_path, harm):
    code = (
        "import numpy as np; from nfbpd_core.model.whitening import finite_slots;"
        "print(finite_slots(np.array([[7], [np.nan]], np.complex64)))"
    )
    command, env = (sys.executable, "-c", code), os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    env.pop("NUMBA_CACHE_DIR", None)
    if harm == "emptied":
        run(*command, env=env)
        for file in tmp_path.rglob("*.nb?"):
            file.write_bytes(b"")
    else:
        (tmp_path / "nfbpd").touch()
    status, text = run(*command, env=env)
    assert (status, text.splitlines()[-1]) == (0, "[ True False]")
    assert ("damaged" if harm == "emptied" else "set XDG_CACHE_HOME") in text
    if harm == "emptied":
        assert run(*command, env=env) == (0, "[ True False]\n")


def test_nmse_against_zeros_is_not_perfect():
    assert np.isnan(nmse(np.zeros((2, 2)), np.zeros((2, 2))))
