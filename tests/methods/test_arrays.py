"""Arrays other than the paper's line, through the estimator and all that follows it."""

import logging
import re

import numpy as np
import pytest
import scipy.io
from arrays import ARRAYS, HALF, SIZES, arc, modules, panel, source
from chance import in_most_scenes
from helpers import TABLE_2, change, db, frames, gaussian, mean_db

from nfbpd_core import (
    METHODS,
    ChannelModel,
    SystemConfig,
    Trace,
    beamforming_weights,
    load_config,
    make_estimator,
    nmse,
    random_combiner,
)
from nfbpd_core.beamforming.weights import relative_gain
from nfbpd_core.files.config_file import config_to_toml
from nfbpd_core.metrics import total_power
from nfbpd_core.model.array import array_of, positions_m
from nfbpd_core.model.bounds import cramer_rao_error
from nfbpd_core.model.whitening import Whitener

PANEL = change(TABLE_2, array_shape=(16, 16))
MODULES = SystemConfig(
    256, 4, 128, 32, 28e9, 8e8, antenna_positions_m=modules(8, 8, [0, 38, 84.4, 142])
)


def excess_db(config, trials, combiner=None):
    """The mean NMSE over the Cramer-Rao bound's."""
    whitener = Whitener(config, combiner)
    bounds = [
        cramer_rao_error(whitener, t.channel, t.paths, t.noise_variance) / total_power(t.channel)
        for t in trials
    ]
    return mean_db(make_estimator("bpd-refined", config, combiner), trials) - db(np.mean(bounds))


def estimated(config, channel, snr_db=15, **keywords):
    (trial,) = frames(config, 1, trace=channel, snr_db=snr_db)
    estimate = make_estimator("bpd-refined", config, **keywords).estimate(trial.observations)
    return estimate, db(nmse(estimate.channel, channel))


def test_a_panel_is_numbered_by_rows_that_rise():
    positions = positions_m(change(SIZES, array_shape=(4, 16))) / HALF
    assert positions[[0, 1, 16]].round(9).tolist() == [
        [0, -7.5, -1.5],
        [0, -6.5, -1.5],
        [0, -7.5, -0.5],
    ]


@pytest.mark.parametrize("config", [PANEL, MODULES], ids=["panel", "modules"])
def test_six_paths_come_near_the_bound(config):
    assert -1 < excess_db(config, frames(config, 20)) < 1.5


@pytest.mark.parametrize("name", ARRAYS)
def test_every_kind_of_array_comes_near_the_bound(name):
    config = change(SIZES, **ARRAYS[name])
    trials = (frames(config, 8, model=ChannelModel(3), snr_db=15, seed=seed) for seed in range(5))
    assert -1.5 < np.median([excess_db(config, each) for each in trials]) < 2


@pytest.mark.parametrize("layout", ["subarrays", "digital", "dft"])
@pytest.mark.parametrize("name", ["line", "panel"])
@in_most_scenes
def test_every_layout_comes_near_the_bound(name, layout, seed):
    sizes = {"digital": {"num_rf_chains": 64, "num_slots": 1}, "dft": {"num_slots": 16}}
    config = change(SIZES, **ARRAYS[name], combiner_layout=layout, **sizes.get(layout, {}))
    assert excess_db(config, frames(config, 20, model=ChannelModel(3), snr_db=15, seed=seed)) < 1.5


def test_layouts():
    wired = random_combiner(change(SIZES, combiner_layout="subarrays")) != 0
    assert (wired == np.kron(np.eye(4), np.ones(16))).all()
    beams = random_combiner(change(SIZES, combiner_layout="dft")).reshape(32, 64)
    assert beams == pytest.approx(np.fft.fft(np.eye(64))[::2] / 8, abs=1e-6)
    with pytest.raises(ValueError, match="needs num_rf_chains to be the 64 antennas"):
        change(SIZES, combiner_layout="digital")


def test_a_digital_panel_of_two_polarisations():
    array = {
        "antenna_positions_m": np.tile(panel(16, 16), (2, 1)),
        "antenna_groups": np.arange(512) // 256,
    }
    config = SystemConfig(512, 512, 32, 1, 28e9, 4e8, combiner_layout="digital", **array)
    assert excess_db(config, frames(config, 6)) < 1.5


@pytest.mark.parametrize(
    "name", [name for name in ARRAYS if "line" not in name and "split" not in name]
)
def test_paths_are_reported_in_the_users_axes(name):
    config = change(SIZES, **ARRAYS[name])
    distance = 3 * config.aperture_m
    (path,) = estimated(config, source(config, 0.5, -0.3, distance), 25)[0].paths
    assert (path.angle_rad, path.elevation_rad) == pytest.approx((0.5, -0.3), abs=2e-3)
    assert path.distance_m == pytest.approx(distance, rel=0.02)
    assert path.delay_s == pytest.approx(distance / 299792458, abs=2e-12)


def test_a_line_has_no_elevation_whichever_way_it_is_listed():
    for order in (1, -1):
        config = change(SIZES, antenna_positions_m=panel(1, 64)[::order])
        (trial,) = frames(config, 1, trace=source(config, 0.5, 0, 20), snr_db=15)
        for method in ("bpd-refined", "bpd"):
            path = make_estimator(method, config).estimate(trial.observations).paths[0]
            assert path.angle_rad == pytest.approx(0.5, abs=0.02)
            assert np.isnan(path.elevation_rad)


def test_a_ring_hears_sources_behind_it():
    config = change(SIZES, antenna_positions_m=arc(2, 32, 32 / (2 * np.pi)))
    estimate, level = estimated(config, source(config, 2.8, 0.2, 30) + source(config, -1.0, 0, 21))
    assert sorted(path.angle_rad for path in estimate.paths) == pytest.approx([-1, 2.8], abs=0.01)
    assert level < -33


@pytest.mark.parametrize("spreading", [False, True])
@pytest.mark.parametrize("apertures", [0.5, 1.3, 3])
@pytest.mark.parametrize("config", [TABLE_2, PANEL, MODULES], ids=["line", "panel", "modules"])
def test_near_sources(config, apertures, spreading):
    distance, up = apertures * config.aperture_m, 0.2 * (config is not TABLE_2)
    estimate, level = estimated(config, source(config, -0.6, up, distance, spreading), 5)
    assert level < -38
    (path,) = estimate.paths
    assert path.distance_m == pytest.approx(distance, rel=0.02)


def test_one_subcarrier_and_grating_lobes():
    """Lobes 1% below the main one are 0.03 apart in sine, and the grid loses up to 20%."""
    corners = [panel(6, 6) + np.array([0, y, z]) * HALF for y in (0, 64) for z in (0, 64)]
    config = SystemConfig(144, 4, 1, 24, 28e9, 1e6, antenna_positions_m=np.vstack(corners))
    trials = frames(
        config, 12, model=ChannelModel(2, distance_m=(300, 900), angle_rad=(-1, 1)), snr_db=30
    )
    assert excess_db(config, trials) < 2
    assert np.isnan(
        make_estimator("bpd-refined", config).estimate(trials[0].observations).paths[0].delay_s
    )


def test_panels_with_no_phase_lock():
    free = change(MODULES, antenna_groups=np.arange(256) // 64)
    channel = source(free, 0.3, 0.1, 12) * np.repeat(gaussian(0, 4), 64)
    estimate, level = estimated(free, channel, 5)
    assert (len(estimate.paths), level < -36) == (1, True)


def test_a_channel_without_beam_split():
    config = change(TABLE_2, beam_split=False)
    channel = frames(config, 1, model=ChannelModel(distance_m=(1e6, 2e6)))[0].channel
    assert np.linalg.svd(channel, compute_uv=False)[6] < 1e-4 * np.linalg.norm(channel)
    assert estimated(config, channel, 5)[1] < -34


def test_inspect_names_the_key_for_it(nfbpd):
    np.save(
        "h.npy",
        frames(change(TABLE_2, beam_split=False), 1, model=ChannelModel(distance_m=(1e6, 2e6)))[
            0
        ].channel,
    )
    output = nfbpd("inspect", "h.npy")[1]
    assert "beam_split = false" in output
    assert "transposed" not in output
    assert "warning: rays" not in nfbpd("inspect", "h.npy", "--no-beam-split")[1]


def test_inspect_on_a_panel(nfbpd, tmp_path):
    config = change(TABLE_2, num_antennas=128, num_subcarriers=32, array_shape=(8, 16))
    np.save("h.npy", source(config, 0.5, -0.25, 9).reshape(32, 8, 16))
    status, output = nfbpd("inspect", "h.npy", "--axes", "subcarrier,row,column")
    assert status == 0
    assert "in a plane" in output
    assert re.search(r"28\.6\d +-14\.3\d", output)
    assert (tmp_path / "h-inspect.png").exists()


@pytest.mark.parametrize(
    ("order", "axes"),
    [
        ((0, 1, 2, 3), None),
        ((3, 2, 1, 0), None),
        ((2, 1, 3, 0), "row,subcarrier,column,frame"),
        ((0, 2, 3, 1), "frame,antenna,antenna,subcarrier"),
    ],
)
def test_traces_with_two_antenna_axes(order, axes, tmp_path):
    config, channels = change(SIZES, array_shape=(4, 16)), gaussian(0, 3, 32, 64)
    scipy.io.savemat(tmp_path / "h.mat", {"H": channels.reshape(3, 32, 4, 16).transpose(order)})
    trace = Trace(tmp_path / "h.mat", config, axes=axes)
    assert trace.frames == 3
    assert trace.channel(2) == pytest.approx(channels[2], abs=1e-6)


def test_a_trace_of_another_panel_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        Trace(
            gaussian(0, 32, 8, 8), change(SIZES, array_shape=(4, 16)), axes="subcarrier,row,column"
        )


@pytest.mark.parametrize("name", ARRAYS)
def test_analogue_beams_follow_the_array(name):
    config = change(SIZES, **ARRAYS[name])
    (trial,) = frames(config, 1, model=ChannelModel(1, angle_rad=(0.7, 0.7)), snr_db=15, seed=3)
    estimate = make_estimator("bpd-refined", config).estimate(trial.observations)
    (weights,) = beamforming_weights("delay-phase", config, [estimate], 16)
    sizes = np.abs(trial.channel[0])  # what equal amplitudes cost where the groups differ
    assert relative_gain(weights, trial.channel).min() > 0.9 * sizes.mean() ** 2 / np.mean(sizes**2)


def test_delay_lines_serve_compact_tiles():
    tiles = array_of(PANEL).tiles(16).reshape(16, 16)
    assert (tiles == np.kron(tiles[::4, ::4], np.ones((4, 4)))).all()
    assert (array_of(TABLE_2).tiles(30) == np.arange(256) * 30 // 256).all()


@pytest.mark.parametrize("name", ["panel", "thinned line", "two polarisations"])
@pytest.mark.parametrize("method", sorted(set(METHODS) - {"bpd-refined", "ls"}))
def test_grid_methods_refuse_all_but_a_line(method, name):
    with pytest.raises(ValueError, match=r"uniform line.*use bpd-refined"):
        make_estimator(method, change(SIZES, **ARRAYS[name]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"antenna_positions_m": panel(4, 15)}, "60 x 3.*set num_antennas = 60"),
        ({"antenna_positions_m": panel(4, 16).T}, "transpose"),
        ({"antenna_positions_m": panel(4, 16)[:, 1:]}, "x .boresight., y"),
        ({"antenna_positions_m": panel(4, 16) * 1e3}, "metres.*millimetres"),
        ({"antenna_positions_m": panel(4, 16) / HALF / 2}, "metres.*wavelengths"),
        ({"antenna_positions_m": panel(4, 16) * np.nan}, "NaN"),
        (
            {"antenna_positions_m": np.tile(panel(4, 8), (2, 1))},
            "0 and 32 in one place.*antenna_groups",
        ),
        ({"antenna_positions_m": panel(4, 16), "array_shape": (4, 16)}, "leave out"),
        ({"array_shape": (4, 4)}, "rows x columns = num_antennas"),
        ({"antenna_groups": [0, 1]}, "64 whole numbers"),
        ({"antenna_groups": np.arange(64)}, "limit is 32"),
    ],
)
def test_bad_arrays(keys, message):
    with pytest.raises(ValueError, match=message):
        change(SIZES, **keys)


def test_wavelengths_that_could_be_metres_get_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        change(SIZES, carrier_hz=3.5e9, antenna_positions_m=panel(4, 16) / HALF / 2)
    assert "in wavelengths" in caplog.text


def test_an_array_too_wide_to_search_is_refused():
    corners = [panel(4, 4) + np.array([0, y, z]) for y in (0, 9) for z in (0, 9)]
    config = change(SIZES, antenna_positions_m=np.vstack(corners))
    with pytest.raises(ValueError, match="antenna_groups"):
        make_estimator("bpd-refined", config)


def test_configs_take_their_sizes_from_the_array(tmp_path):
    np.save(tmp_path / "p.npy", ARRAYS["two polarisations"]["antenna_positions_m"])
    np.save(tmp_path / "g.npy", ARRAYS["two polarisations"]["antenna_groups"])
    text = 'carrier_hz = 28e9\nantenna_positions_m = "p.npy"\nantenna_groups = "g.npy"\n'
    (tmp_path / "c.toml").write_text(f'{text}combiner_layout = "digital"')
    config = load_config(tmp_path / "c.toml")
    assert config.combiner_shape == (1, 64, 64)
    (tmp_path / "c.toml").write_text(config_to_toml(config))
    assert load_config(tmp_path / "c.toml") == config
    (tmp_path / "c.toml").write_text('array_shape = "8x4"')
    assert load_config(tmp_path / "c.toml").num_antennas == 32
