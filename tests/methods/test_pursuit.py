"""Algorithm 1 and the baselines, judged by their literal versions."""

import literal
import numpy as np
import pytest
from helpers import SMALL, TABLE_2, change, db, frames, gaussian

from nfbpd_core import (
    METHODS,
    ChannelModel,
    Emulator,
    PolarGrid,
    SystemConfig,
    make_estimator,
    nmse,
    random_combiner,
)

GRIDS = ["paper", "default"]


def build(method, config, combiner, grid, **keywords):
    return make_estimator(
        method, config, combiner, grid=getattr(PolarGrid, grid)(config), **keywords
    )


def assert_matches(config, combiner, grid, method="bpd", count=3, paths=12, model=None, **kinds):
    judge = literal.Algorithm1(config, combiner, grid, **kinds)
    estimator, judged = build(method, config, combiner, grid, max_paths=paths), 0
    for frame in Emulator(config, combiner, model=model):
        if frame.frame >= (count if judged else 10 * count):
            break
        channel, places, margin = judge.run(frame.observations, paths)
        if margin > 1e-5:
            estimate, judged = estimator.estimate(frame.observations), judged + 1
            assert db(nmse(estimate.channel, channel)) < -60
            sines = [np.sin(path.angle_rad) for path in estimate.paths]
            assert sorted(sines) == pytest.approx(sorted(theta for theta, _ in places), abs=1e-9)
            for sine, path in zip(sines, estimate.paths, strict=True):
                alpha = (1 - sine**2) / 2 / path.distance_m if abs(sine) < 1 else None
                assert alpha is None or np.isclose(places, (sine, alpha)).all(axis=1).any()
    assert judged


@pytest.mark.parametrize("grid", GRIDS)
def test_bpd_at_table_2(grid):
    assert_matches(TABLE_2, random_combiner(TABLE_2), grid, count=2)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(
    "sizes",
    [
        (100, 3, 50, 9),
        (37, 5, 13, 6),
        (96, 1, 8, 41),
        (128, 4, 1, 8),
        (32, 4, 20, 16),
        (16, 2, 9, 14),
    ],
)
def test_bpd_at_any_size_with_a_complex_combiner(sizes, grid):
    config = SystemConfig(*sizes, 28e9, 3e9)
    assert_matches(config, gaussian(0, *config.combiner_shape), grid, paths=8)


@pytest.mark.parametrize("grid", GRIDS)
def test_bpd_survives_two_paths_on_one_atom(grid):
    crowded = ChannelModel(angle_rad=(1.3, 1.57), distance_m=(1, 2))
    config = change(SMALL, bandwidth_hz=40e9)
    assert_matches(config, random_combiner(config), grid, count=6, model=crowded)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(
    ("method", "polar", "split"),
    [("bspd", False, True), ("polar-somp", True, False), ("angle-somp", False, False)],
)
def test_joint_baselines(method, polar, split, grid):
    assert_matches(
        SMALL, gaussian(1, *SMALL.combiner_shape), grid, method, polar=polar, split=split
    )


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("method", ["polar-omp", "angle-omp"])
def test_omp_baselines(method, grid):
    combiner = gaussian(2, *SMALL.combiner_shape)
    (frame,) = frames(SMALL, 1, combiner)
    expected = literal.Algorithm1(SMALL, combiner, grid, method == "polar-omp").omp(
        frame.observations, 12
    )
    channel = build(method, SMALL, combiner, grid).estimate(frame.observations).channel
    errors = [nmse(*rows) for rows in zip(channel, expected, strict=True)]
    assert db(sorted(errors)[-2]) < -60  # one subcarrier may have a near-tie


@pytest.mark.parametrize("slots", [8, 24])
def test_least_squares(slots):
    config = change(SMALL, num_slots=slots)
    combiner = gaussian(3, *config.combiner_shape)
    (frame,) = frames(config, 1, combiner)
    estimate = make_estimator("ls", config, combiner).estimate(frame.observations)
    assert db(nmse(estimate.channel, literal.least_squares(combiner, frame.observations))) < -90
    assert estimate.noise_variance == pytest.approx(frame.noise_variance, rel=0.5)


@pytest.mark.parametrize("method", METHODS)
def test_scale_threads_and_layout_change_nothing(method):
    (frame,) = frames(SMALL, 1)
    expected = make_estimator(method, SMALL).estimate(frame.observations)
    assert (expected.channel.shape, expected.channel.dtype) == ((48, 64), np.complex64)
    assert list(expected.paths) == sorted(expected.paths, key=lambda path: -path.power)
    for scale, combiner_scale in [(1e-6, 1), (1e-25, 1e4), (1e20, 1e-8)]:
        estimator = make_estimator(
            method, SMALL, random_combiner(SMALL) * combiner_scale, threads=3
        )
        observations = np.asfortranarray(frame.observations.astype(">c16") * scale * combiner_scale)
        estimate = estimator.estimate(observations)
        errors = np.sort(list(map(nmse, estimate.channel / scale, expected.channel)))
        # Rounding may tip one of the hundreds of choices that are made subcarrier by subcarrier.
        assert db(errors[-2 if method.endswith("-omp") else -1]) < -60
        assert estimate.noise_variance == pytest.approx(
            expected.noise_variance * scale**2, rel=1e-2 if method.endswith("-omp") else 1e-3
        )


@pytest.mark.parametrize("method", METHODS)
def test_zeros_give_zeros(method):
    estimate = make_estimator(method, SMALL).estimate(np.zeros(SMALL.frame_shape))
    assert not estimate.channel.any()
    assert (estimate.paths, estimate.noise_variance) == ((), 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sizes", [(2, 1, 1, 1), (3, 4, 2, 2), (9, 1, 70, 1)])
def test_tiny_systems_stay_finite(method, sizes):
    config = SystemConfig(*sizes)
    estimator = make_estimator(method, config, track=True)
    assert all(
        np.isfinite(estimator.estimate(f.observations).channel).all() for f in frames(config, 5)
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "bdp"}, "did you mean 'bpd'"),
        ({"combiner": np.ones((8, 64, 4))}, "8 x 64 x 4.*8 x 4 x 64"),
        ({"combiner": np.zeros((8, 4, 64))}, "all zeros"),
        ({"combiner": np.full((8, 4, 64), np.nan)}, "NaN"),
        ({"combiner": "A.npy"}, "array of numbers"),
        ({"max_paths": 0}, "max_paths"),
        ({"threads": 1.5}, "threads"),
        ({"grid": "paper"}, "PolarGrid"),
        ({"config": {}}, "SystemConfig"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        make_estimator(**{"method": "bpd", "config": SMALL} | keywords)


def test_bad_observations():
    estimator, observations = make_estimator("bpd", SMALL), np.ones(SMALL.frame_shape)
    with pytest.raises(ValueError, match=r"48 x 8 x 4.*8 x 48 x 4"):
        estimator.estimate(observations.transpose(1, 0, 2))
    with pytest.raises(ValueError, match="no slot"):
        estimator.estimate(observations, np.zeros(8, bool))
    observations[5, 47, 3] = -np.inf
    with pytest.raises(ValueError, match="slot 5"):
        estimator.estimate(observations)
