"""The frame under large offsets, several oscillators, and a switch that is out of step."""

from fractions import Fraction

import numpy as np
import pytest
from bench_radio import Bench
from chance import in_most_scenes
from helpers import TABLE_2, change
from panel import PANEL, Lab

from nfbpd_core.iq import make_front_end

WITH_DATA = change(PANEL, data_symbols=12)


@pytest.mark.parametrize("ppm", [-10, -4.4, 2, 3.1, 9.9, 30])
def test_any_offset_is_found_and_one_beyond_the_limit_is_named(caplog, ppm):
    lab = Lab(PANEL)
    frames = lab.receive(lab.shared([ppm * 28e3]))
    assert (len(frames), lab.errors_db(frames).max() < -39) == (4, True)
    assert lab.front_end.counters()["frequency_offset_hz"] == pytest.approx(ppm * 28e3, abs=200)
    assert ("beyond the limit" in caplog.text) == (ppm > 10)


@pytest.mark.parametrize(
    "offsets_hz",
    [[11e3, -17e3], [1e3, 3.8e3], [140e3, -60e3], [0, 5e3, -4e3, 2e3], [7e3] * 3],
    ids=str,
)
@in_most_scenes
def test_each_user_may_have_its_own_oscillator(offsets_hz, seed):
    lab = Lab(change(PANEL, num_users=len(offsets_hz)), seed)
    frames = lab.receive(lab.shared(offsets_hz))
    assert (len(frames), lab.errors_db(frames).max() < -36) == (4, True)
    found = [each["frequency_offset_hz"] for each in lab.front_end.counters()["users"]]
    assert found == pytest.approx(offsets_hz, abs=200)


def test_offsets_that_make_the_covers_collide_are_named(caplog):
    lab = Lab(change(PANEL, num_users=2))
    lab.receive(lab.shared([0, 43e3]))
    assert "make their pilots alike" in caplog.text


@pytest.mark.parametrize(
    ("config", "late"),
    [
        *((PANEL, late) for late in (50, 160, 1000, -60)),
        *((WITH_DATA, late) for late in (100, 320, 1600)),
        *((change(WITH_DATA, num_users=2), late) for late in (50, 160, 320, -60)),
    ],
)
@in_most_scenes
def test_a_switch_that_is_out_of_step_is_measured(config, late, seed):
    lab = Lab(config, seed)
    assert not lab.receive(lab.shared([5e3] * config.num_users, 6, late))
    timing = lab.front_end.switch
    assert timing.late_samples == pytest.approx(late - 2, abs=8)
    assert (timing.first_sample + 555) % lab.length == pytest.approx(2, abs=1)
    assert f"switch is {abs(timing.late_samples)} samples" in lab.front_end.why_no_frame()


@pytest.mark.parametrize("case", range(8))
@in_most_scenes
def test_a_switch_within_the_prefix_is_in_step(caplog, case, seed):
    lab = Lab(change(WITH_DATA, num_rf_chains=1 + 3 * (case % 2), num_users=1 + case // 6), seed)
    late, snr_db = [0, 16, -10, 8][case % 4], [0, 30][case // 4]
    caplog.clear()
    assert len(lab.receive(lab.shared([0] * lab.config.num_users, 5, late, snr_db))) == 4
    assert "switch" not in caplog.text


@in_most_scenes
def test_frames_stop_when_the_switch_slips_and_return_when_it_is_back(seed):
    lab = Lab(WITH_DATA, seed)
    good, bad = (
        np.split(lab.shared([0], 30, late), np.array([10, 20]) * lab.length - 555)
        for late in (0, 90)
    )
    frames = lab.receive(good[0], bad[1], good[2])
    assert len(frames) >= 17
    assert lab.front_end.counters()["out_of_step_frames"] >= 9
    assert lab.errors_db(frames).max() < -38


@pytest.mark.parametrize("rate_hz", [15.36e6, 15.36e6 + 700])
def test_a_time_that_shows_no_loss_is_no_gap(rate_hz):
    lab, front_end, frames = Lab(PANEL), make_front_end(PANEL), []
    front_end.set_rate(rate_hz)
    for index, piece in enumerate(np.split(lab.shared([0], 12), np.arange(1, 8) * 5000)):
        frames += front_end.add(piece, Fraction(10 + (5000 * index + 0.5) / rate_hz))
    assert (len(frames), front_end.counters()["gaps"]) == (10, 0)


def test_a_slow_switch_needs_a_longer_prefix():
    with pytest.raises(ValueError, match="at least 41"):
        make_front_end(change(PANEL, settling_samples=40))


@pytest.mark.parametrize("seed", [8, 57])
def test_echoes_that_imitate_a_frequency_offset_do_not_blame_the_switch(seed):
    config, rng = change(TABLE_2, cyclic_prefix=32), np.random.default_rng(seed)
    offset, ppm = rng.choice([-1, 1], 2) * [0.4, 20]
    capture = Bench(config, seed, 4).frames(3, snr_db=5, offset=offset, ppm=ppm, settling=8)
    assert len(list(make_front_end(config).receive([capture[1000:]]))) == 2
