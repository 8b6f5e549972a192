"""The simulated system, and the paper's lemmas."""

import zlib

import literal
import numpy as np
import pytest
from helpers import MOVING, SMALL, TABLE_2, change, db, frames, gaussian

from nfbpd_core import ChannelModel, Emulator, PolarGrid, nmse, random_combiner
from nfbpd_core.model.combiner import nearest_phases
from nfbpd_core.model.grid import Pattern
from nfbpd_core.model.whitening import Whitener


@pytest.mark.parametrize(
    "config", [TABLE_2, change(SMALL, num_antennas=37, antenna_spacing_m=0.002)]
)
def test_channel_is_a_sum_of_exact_spherical_waves(config):
    (frame,) = frames(config, 1, model=ChannelModel(distance_m=(1, 30)))
    waves = np.stack(
        [literal.spherical(config, p.angle_rad, p.distance_m).ravel() for p in frame.paths], 1
    )
    gains = np.linalg.lstsq(waves, frame.channel.ravel(), rcond=None)[0]
    assert db(nmse(waves @ gains, frame.channel.ravel())) < -100
    assert np.abs(gains) ** 2 == pytest.approx([path.power for path in frame.paths], rel=1e-4)


@pytest.mark.parametrize("gains", ["flat", "independent"])
def test_expected_power_is_one(gains):
    trials = frames(SMALL, 400, model=ChannelModel(gains=gains))
    assert np.mean([np.abs(t.channel) ** 2 for t in trials]) == pytest.approx(1, abs=0.07)


def test_independent_gains_change_across_subcarriers():
    (frame,) = frames(TABLE_2, 1, model=ChannelModel(1, gains="independent"))
    powers = np.abs(frame.channel[:, 0]) ** 2
    assert powers.std() / powers.mean() == pytest.approx(1, abs=0.25)


def test_noise_is_coloured_by_the_combiner_and_whitening_makes_it_white():
    config = change(SMALL, num_slots=3, num_subcarriers=2000)
    combiner = gaussian(0, *config.combiner_shape) + 2 * gaussian(1, 3, 1, 64)
    whitener, noises, whites = Whitener(config, combiner), [], []
    for frame in frames(config, 10, combiner, snr_db=10):
        noise = frame.observations - np.einsum("prn,mn->pmr", combiner, frame.channel)
        whitened = whitener.apply(noise, None, whitener.new_buffer())
        noises.append(noise[0].T)
        whites.append(whitened.values.T * whitened.scale)
    assert nmse(np.cov(np.hstack(noises)), 0.1 * combiner[0] @ combiner[0].conj().T) < 1e-3
    assert np.abs(np.cov(np.hstack(whites)) / 0.1 - np.eye(12)).max() < 0.04


def test_lemma_1_coherence_tends_to_the_integral():
    config, x = change(TABLE_2, num_antennas=1024), (np.arange(20000) + 0.5) / 20000 - 0.5
    rng, aperture = np.random.default_rng(0), config.aperture_m
    for _ in range(20):
        f1, f2 = rng.uniform(95e9, 105e9, 2)
        theta2, alpha2 = rng.uniform(-0.9, 0.9), rng.uniform(0.01, 0.05)
        theta1, alpha1 = f2 / f1 * np.array([theta2, alpha2]) + rng.normal(0, 2e-3, 2)
        gamma = aperture * f1 / literal.C * (theta1 - f2 / f1 * theta2)
        zeta = aperture**2 * f1 / literal.C * (alpha1 - f2 / f1 * alpha2)
        responses = (
            literal.fresnel(config, theta1, alpha1, f1),
            literal.fresnel(config, theta2, alpha2, f2),
        )
        integral = np.exp(2j * np.pi * (x * gamma - x**2 * zeta)).mean()
        assert abs(np.vdot(*responses)) == pytest.approx(abs(integral), abs=1e-3)


def test_lemma_2_the_strongest_atom_follows_the_pattern():
    pattern = Pattern(TABLE_2, PolarGrid.default(TABLE_2))
    dictionary = literal.Algorithm1(TABLE_2, random_combiner(TABLE_2), "default").w
    for ring, angle in [(3, 100), (12, 420), (13, 505), (0, 256)]:
        place = pattern.sines[angle], pattern.curvatures[ring]
        responses = [literal.fresnel(TABLE_2, *place, f) for f in literal.frequencies(TABLE_2)]
        coherence = np.abs(np.conj(responses) @ dictionary)
        on_pattern = coherence[np.arange(256), pattern.rings[ring] * 512 + pattern.angles[angle]]
        assert on_pattern == pytest.approx(coherence.max(axis=1), abs=1e-9)


def test_ties_in_the_pattern_go_to_the_lower_atom():
    pattern = Pattern(TABLE_2, PolarGrid.paper(TABLE_2))
    # At 95 GHz, ten steps either side of broadside land 9.5 steps out, and ring 10 on 9.5.
    assert (pattern.angles[138, 0], pattern.angles[118, 0], pattern.rings[9, 0]) == (137, 118, 8)
    assert pattern.angles[255, 255] == 255
    assert Pattern(TABLE_2, PolarGrid.default(TABLE_2)).angles[511, 255] == 12


def test_the_seeded_combiner_never_changes():
    combiner = random_combiner(TABLE_2)
    assert set(combiner.ravel().tolist()) == {1 / 16, -1 / 16}
    assert zlib.crc32(combiner.tobytes()) == 0x10ECB6C8
    assert not np.array_equal(combiner, random_combiner(change(TABLE_2, combiner_seed=1)))


def test_scatterers_move_are_born_and_die():
    def points(frame):
        return np.array([p.distance_m * np.exp(1j * p.angle_rad) for p in frame.paths])

    places = list(map(points, frames(SMALL, 300, model=MOVING)))
    steps = np.array(
        [np.abs(a[:, None] - b).min(axis=1) for a, b in zip(places[1:], places, strict=False)]
    )
    assert np.mean(np.isclose(steps, 0.01)) == pytest.approx(0.98, abs=0.01)


@pytest.mark.parametrize(
    "keywords", [{"snr_db": np.nan}, {"users": 0}, {"seed": -1}, {"trace": np.ones((5, 5))}]
)
def test_emulator_refuses_bad_input(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        Emulator(SMALL, **keywords)


@pytest.mark.parametrize("config", [SMALL, change(SMALL, array_shape=(8, 8))])
def test_a_cluster_has_its_spreads_and_unit_power(config):
    model = ChannelModel(
        1, (20, 20), (0.3, 0.3), rays=2000, angle_spread_rad=0.05, delay_spread_s=4e-9
    )
    (frame,) = frames(config, 1, model=model)
    angles, up, delays, powers = np.transpose(
        [(p.angle_rad, p.elevation_rad, p.delay_s, p.power) for p in frame.paths]
    )
    assert (angles.mean(), angles.std()) == pytest.approx((0.3, 0.05), abs=0.004)
    assert delays.mean() - 20 / literal.C == pytest.approx(4e-9, rel=0.1)
    assert powers.sum() == pytest.approx(1, rel=0.1)
    assert np.isnan(up).all() if config is SMALL else up.std() == pytest.approx(0.05, rel=0.1)


def test_a_cluster_moves_as_one():
    model = ChannelModel(1, angle_rad=(0, 0), rays=5, motion_m=0.5, turnover=0)
    before, after = (
        np.array([p.distance_m * np.exp(1j * p.angle_rad) for p in frame.paths])
        for frame in frames(SMALL, 2, model=model)
    )
    assert after - before == pytest.approx([after[0] - before[0]] * 5)
    assert abs(after[0] - before[0]) == pytest.approx(0.5)


@pytest.mark.parametrize("bits", [1, 2, 3, 8])
def test_nearest_phases_are_within_half_a_step(bits):
    values = gaussian(0, 5, 201)
    found = nearest_phases(values, bits)
    assert np.allclose(found ** (2**bits), 1, atol=1e-4)
    assert np.abs(np.angle(found / values)).max() < 1.001 * np.pi / 2**bits
