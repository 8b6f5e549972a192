"""A user's estimator behind the whole protocol, and the example."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SMALL, change, db, frames, gaussian
from own_estimator import Ridge

from nfbpd_core import ChannelModel, Estimate, Path, make_estimator, random_combiner, remove_pilots
from nfbpd_core.methods.own import OwnEstimator, already_built
from nfbpd_core.metrics import judged_nmse

FULL = change(SMALL, num_antennas=16, num_slots=16, combiner_bits=3, bandwidth_hz=1e8)


def level_db(estimator, config, trials, **keywords):
    channels = (estimator.estimate(each.observations, **keywords).channel for each in trials)
    return db(
        np.mean([judged_nmse(a, b.channel, config) for a, b in zip(channels, trials, strict=True)])
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"pilots": "zadoff-chu", "guard_subcarriers": 3},
        {"pilots": "qpsk", "fft_order": True},
        {"pilots": "qpsk", "pilot_comb": 2},
    ],
    ids=str,
)
def test_the_example_is_right_with_any_pilots(changes):
    config = change(FULL, **changes)
    trials = frames(config, 5, snr_db=20, model=ChannelModel(distance_m=(20, 50)))
    assert level_db(OwnEstimator(Ridge, config, None), config, trials) < -16


def test_removing_the_pilots_leaves_the_combined_channel():
    config = change(SMALL, pilots="qpsk", guard_subcarriers=2)
    (trial,) = frames(config, 1, snr_db=np.inf)
    trial.observations[:, 0] = np.nan
    expected = trial.channel @ random_combiner(config).transpose(0, 2, 1)
    expected[:, :2] = expected[:, -2:] = 0
    np.testing.assert_allclose(remove_pilots(config, trial.observations), expected, atol=1e-4)
    with pytest.raises(ValueError, match="8 x 48 x 4"):
        remove_pilots(config, trial.channel)


def test_observations_alone_suffice_with_lost_slots_and_other_combiners():
    estimator, other = OwnEstimator(Ridge, FULL, None), random_combiner(FULL, 0)[::-1].copy()
    trials, present = frames(FULL, 3, other, snr_db=20), np.arange(16) % 3 > 0
    assert level_db(estimator, FULL, trials) > -3
    assert level_db(estimator, FULL, trials, combiner=other) < -16
    for each in trials:
        each.observations[~present] = np.nan
    assert level_db(estimator, FULL, trials, combiner=other, present=present) < -13
    assert estimator.estimate(trials[0].observations, present).slots_used == 10


def test_what_an_estimate_asks_for_is_passed_and_each_user_has_an_instance():
    calls = []

    class Asking:
        def __init__(self, config, combiner):
            self.frames = 0

        def estimate(self, observations, combiner, present):
            observations[:], self.frames = 0, self.frames + 1
            calls.append((self.frames, combiner[0, 0, 0], present.sum()))
            return Estimate(np.ones(SMALL.channel_shape), snr_db=3.0)

    shared, observations = OwnEstimator(Asking, SMALL, None), gaussian(0, *SMALL.frame_shape)
    first, second = shared.for_user(0), shared.for_user(1)
    estimate = first.estimate(observations)
    first.estimate(observations, np.arange(8) > 0, np.full(SMALL.combiner_shape, 2))
    second.estimate(observations)
    usual = random_combiner(SMALL)[0, 0, 0]
    assert calls == [(1, usual, 8), (2, 2, 7), (1, usual, 8)]
    assert (estimate.snr_db, estimate.slots_used, estimate.channel.dtype) == (3, 8, np.complex64)
    assert observations.all()


def returning(result):
    made = SimpleNamespace(estimate=lambda observations: result)
    return OwnEstimator(lambda *_: made, SMALL, None).estimate(np.zeros(SMALL.frame_shape))


@pytest.mark.parametrize(("result", "named"), [(None, "NoneType"), (np.ones((64, 48)), "64 x 48")])
def test_what_is_no_channel_is_refused(result, named):
    with pytest.raises(ValueError, match=f"returned {named}.* 48 x 64 complex"):
        returning(result)


def test_numpy_values_and_none_in_an_estimate_become_plain():
    path = Path(
        np.float32(0.5), np.array(9.0), 1, None, track_id=np.int8(2), distance_range_m=np.ones(2)
    )
    fields = {"snr_db": np.float32(3), "noise_variance": None, "poor_fit": np.False_}
    fields |= {"noisy_slots": np.arange(2), "slots_used": np.int64(7), "interferers": None}
    made = returning(Estimate(np.ones(SMALL.channel_shape), [path], **fields))
    plain = Path(0.5, 9.0, 1.0, track_id=2, distance_range_m=(1.0, 1.0))
    expected = Estimate(made.channel, (plain,), snr_db=3.0, noisy_slots=(0, 1), slots_used=7)
    assert repr(made) == repr(expected)
    assert {type(made.snr_db), type(made.paths[0].angle_rad)} == {float}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"paths": [None]}, "paths: None is no Path"),
        ({"paths": [(0.5, 9, 1)]}, r"paths: \(0.5, 9, 1\) is no Path"),
        ({"aimed_at": [Path(0.5, 9, 1j)]}, "aimed_at: power: 1j is not real"),
        ({"snr_db": np.ones(3)}, "snr_db"),
        ({"noisy_slots": [0.5]}, "noisy_slots"),
        ({"slots_used": 9}, "slots_used"),
    ],
)
def test_a_wrong_field_is_named(fields, cause):
    with pytest.raises(ValueError, match=f"returned an Estimate with a fault in {cause}"):
        returning(Estimate(np.ones(SMALL.channel_shape), **fields))


def test_a_channel_with_nan_is_a_poor_fit():
    assert returning(np.full(SMALL.channel_shape, np.nan)).poor_fit
    assert not returning(SimpleNamespace(channel=np.ones(SMALL.channel_shape))).poor_fit


def test_the_library_call_imports_nothing():
    with pytest.raises(ValueError, match="unknown method"):
        make_estimator("own_estimator:Ridge", SMALL)


def test_an_object_that_is_already_built_serves_lost_slots_but_no_other_combiner():
    combiner, (trial,) = random_combiner(SMALL), frames(SMALL, 1)
    made = SimpleNamespace(estimate=lambda observations: trial.channel)
    estimator = OwnEstimator(already_built(made, combiner), SMALL, combiner)
    assert estimator.estimate(trial.observations, np.arange(8) > 0).slots_used == 7
    with pytest.raises(ValueError, match="must have the parameter `combiner`"):
        estimator.estimate(trial.observations, None, combiner[::-1])
