"""A combiner given with a frame works as one given when the estimator is built."""

import gc
import weakref

import numpy as np
import pytest
from helpers import MOVING, SMALL, change, db, frames, gaussian

from nfbpd_core import METHODS, load_config, make_estimator, nmse, random_combiner
from nfbpd_core.model.combiner import combiner_checksum, combiner_cycle

CYCLE = change(SMALL, combiner_cycle=4, combiner_bits=2)
OTHER = random_combiner(CYCLE, frame=1)


def errors_db(config, method, present=None, **options):
    """With the combiner given at the start, and with each frame."""
    built = make_estimator(method, config, OTHER, **options)
    told = make_estimator(method, config, **options)
    errors = [
        [
            nmse(each.channel, trial.channel, common_phase=True)
            for each in (
                built.estimate(trial.observations, present),
                told.estimate(trial.observations, present, OTHER),
            )
        ]
        for trial in frames(config, 6, OTHER, snr_db=15, model=MOVING, seed=1)
    ]
    return db(np.mean(errors, axis=0))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_frames_own_combiner(method):
    built, told = errors_db(CYCLE, method)
    assert told == pytest.approx(built, abs=0.3)
    assert told < -1


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"correct_slot_phase": True},
        {"self_calibrate": True},
        {"calibration": tuple(np.exp(0.3j * gaussian(1, 64).real))},
        {"guard_subcarriers": 4},
    ],
    ids=lambda keys: "".join(keys) or "plain",
)
@pytest.mark.parametrize("lost", [0, 2])
def test_so_does_tracking_with_each_kind_of_hardware(keys, lost):
    present = np.arange(SMALL.num_slots) >= lost
    built, told = errors_db(change(CYCLE, **keys), "bpd-refined", present, track=True)
    assert told == pytest.approx(built, abs=1)
    assert told < -15


def test_version_0_is_the_combiner_of_a_config_without_a_cycle():
    versions = [random_combiner(CYCLE, frame) for frame in range(5)]
    assert np.array_equal(versions[0], random_combiner(change(CYCLE, combiner_cycle=1), frame=3))
    assert np.array_equal(versions[0], versions[4])
    assert len({combiner_checksum(each) for each in versions}) == 4


@pytest.mark.parametrize("layout", ["full", "subarrays", "dft"])
def test_versions_keep_the_wiring_and_differ(layout):
    first, second, *_ = combiner_cycle(change(CYCLE, combiner_layout=layout))
    assert np.allclose(abs(first), abs(second))
    assert not np.allclose(first, second)


def test_a_given_combiner_stands_alone_unless_it_begins_the_configs_cycle():
    assert len(combiner_cycle(CYCLE, OTHER)) == 1
    assert len(combiner_cycle(CYCLE, random_combiner(CYCLE))) == 4
    assert len(combiner_cycle(CYCLE, [OTHER, OTHER.conj()])) == 2


def test_a_file_of_several_is_a_cycle(tmp_path):
    stack = gaussian(2, 3, *SMALL.combiner_shape).astype(np.complex64)
    np.save(tmp_path / "several.npy", stack)
    (tmp_path / "system.toml").write_text('combiner = "several.npy"\n')
    config = load_config(tmp_path / "system.toml")
    assert config.combiner_shape == SMALL.combiner_shape
    assert np.array_equal(combiner_cycle(config), stack)


@pytest.mark.parametrize(
    ("combiner", "message"),
    [
        (OTHER[1:], "combiner is 7 x 4 x 64, but the config expects 8 x 4 x 64"),
        (np.array([OTHER] * 2), "combiner is 2 x 8 x 4 x 64"),
        (OTHER * np.nan, "NaN"),
        (OTHER * 0, "all zeros"),
    ],
)
def test_a_bad_combiner_is_named(combiner, message):
    with pytest.raises(ValueError, match=message):
        make_estimator("ls", CYCLE).estimate(np.ones(CYCLE.frame_shape), combiner=combiner)


def test_known_combiners_are_kept_and_old_ones_are_freed():
    estimator, observations = make_estimator("bpd-refined", CYCLE), gaussian(0, *CYCLE.frame_shape)
    whitener = estimator.tables.whitener
    estimator.estimate(observations, combiner=OTHER)
    first = weakref.ref(whitener.for_combiner(OTHER))
    assert whitener.for_combiner(OTHER.copy()) is first()
    gc.disable()
    try:
        for seed in range(30):
            estimator.estimate(observations, combiner=gaussian(seed, *CYCLE.combiner_shape))
        assert first() is None
    finally:
        gc.enable()


def test_a_combiner_that_is_changed_in_place_is_a_new_one():
    (trial,), buffer = frames(CYCLE, 1, OTHER, snr_db=20), OTHER.copy()
    estimator = make_estimator("bpd-refined", CYCLE)
    buffer[3, 1, 1::2] *= -1
    estimator.estimate(trial.observations, combiner=buffer)
    buffer[:] = OTHER
    assert (
        db(nmse(estimator.estimate(trial.observations, combiner=buffer).channel, trial.channel))
        < -30
    )
