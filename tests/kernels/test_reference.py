"""The kernels of `bpd-refined` against examples/reference.py, piece by piece."""

import numba
import numpy as np
import pytest
import reference
from arrays import ARRAYS, SIZES
from chance import in_most_scenes
from helpers import SMALL, change, db, distinct_frames, frames, gaussian, mean_db

from nfbpd_core import ChannelModel, Impairments, make_estimator, nmse, random_combiner
from nfbpd_core.kernels.paths.signature import compress, make_jacobian, subtract
from nfbpd_core.methods.refined.budget import Budget
from nfbpd_core.methods.refined.paths.frequency_basis import FrequencyBasis
from nfbpd_core.model.array import array_of
from nfbpd_core.model.geometry import taps_per_metre
from nfbpd_core.model.rays import Amplitudes, channel_from_amplitudes
from nfbpd_core.model.sensing import Matrix
from nfbpd_core.model.whitening import Whitener
from nfbpd_core.sim.scene import MOVING

AZIMUTH, ELEVATION, DISTANCE = 0.5, -0.3, 0.6


@numba.njit
def columns_of(fit, tables):
    make_jacobian(fit, tables, np.int64(0))


@numba.njit
def to_nodes_and_back(nodes, workspace, gain, values, compressed):
    compress(nodes, workspace, gain, compressed)
    subtract(nodes, workspace, gain, values, 1.0)


@pytest.mark.parametrize("name", ARRAYS)
def test_lengths_and_their_derivatives(name):
    config, position = (
        change(SIZES, **ARRAYS[name]),
        np.array([0.4, -0.2 * ("line" not in name), 3.0]),
    )
    plain, array = reference.Array(config), array_of(config)

    def lengths(u, v, inverse_range):
        azimuth = np.arcsin(u) if array.rank == 1 else np.arctan2(u, np.sqrt(1 - u * u - v * v))
        return array.lengths(array.position(azimuth, np.arcsin(v), 1 / inverse_range))

    source = (
        np.array([np.sqrt(1 - position[0] ** 2 - position[1] ** 2), *position[:2]]) / position[2]
    )
    exact = np.linalg.norm(source - plain.antennas, axis=1) - 1 / position[2]
    assert plain.lengths(position) == pytest.approx(exact, abs=1e-12)
    assert lengths(*position) == pytest.approx(exact, abs=1e-12)
    for derivative, step in zip(plain.derivatives(position), 1e-6 * np.eye(3), strict=True):
        change_m = lengths(*(position + step)) - lengths(*(position - step))
        assert derivative == pytest.approx(change_m / 2e-6, abs=1e-8)
    own = array.position(0.3, 0.2, 0.4)
    for derivative, step in zip(array.derivatives(own), 1e-6 * np.eye(4), strict=True):
        change_m = array.lengths(own + step) - array.lengths(own - step)
        assert derivative == pytest.approx(change_m / 2e-6, abs=1e-8)


@pytest.mark.parametrize("spreads", [False, True])
@pytest.mark.parametrize("name", ARRAYS)
def test_signature_and_columns(name, spreads):
    config = change(SIZES, **ARRAYS[name], combiner_bits=1 + 2 * spreads)
    combiner = random_combiner(config)
    plain, estimator = reference.Reference(config, combiner), make_estimator("bpd-refined", config)
    array, whitener, paths = array_of(config), estimator._whitener, estimator.fitter.paths
    plain.matrix, up = whitener.matrix, ELEVATION * (array.rank > 1)
    position = np.array([np.sin(AZIMUTH) * np.cos(up), np.sin(up), 1 / DISTANCE])
    paths.begin(Budget(np.inf))
    state = paths.state
    state.positions[0], state.spreads[0] = array.position(AZIMUTH, up, DISTANCE), spreads
    state.amplitudes[0] = gaussian(0, array.num_groups)
    columns_of(paths.fitting, paths.tables)

    # In the kernels, lengths lose their mean, and phases at the carrier their group's mean.
    lengths, shares = (
        plain.array.lengths(position),
        plain.array.members * paths.sensing.antenna_power,
    )
    dopplers = np.exp(2j * np.pi * (shares @ lengths) / shares.sum(axis=1) / config.wavelength_m)
    taps = -np.average(lengths, weights=shares.sum(axis=0)) * taps_per_metre(config)
    path = reference.Path(position, taps, state.amplitudes[0] * dopplers, spreads=spreads)
    signature = estimator.tables.nodes.expand @ paths._workspace.nodes[0]
    assert db(nmse(signature, plain.sense(plain.array.channel(path)))) < -75

    # So it is the span of the columns that must agree.
    columns = list(
        (estimator.tables.nodes.expand @ state.columns[0]).reshape(len(state.columns[0]), -1)
    )
    span = np.array([*columns, *(1j * each for each in columns[: array.num_groups])], complex)
    span = (span / np.linalg.norm(span, axis=1, keepdims=True)).view(float).T
    for wanted in plain.jacobian(path):
        if (size := np.linalg.norm(wanted)) > 0:
            wanted = wanted.ravel().view(float) / size
            assert np.linalg.norm(span @ np.linalg.lstsq(span, wanted, 1e-6)[0] - wanted) < 0.04


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"num_subcarriers": 47, "guard_subcarriers": 3, "dc_subcarriers": 1, "num_slots": 3},
        {"num_subcarriers": 256, "num_antennas": 512, "bandwidth_hz": 2e10, "num_rf_chains": 1},
        {"num_subcarriers": 1},
    ],
    ids=str,
)
def test_the_residual_at_the_nodes(changes):
    estimator = make_estimator("bpd-refined", change(SMALL, **changes))
    nodes, workspace = estimator.tables.nodes, estimator.fitter.paths._workspace
    residual, gain = gaussian(0, *workspace.residual.shape), estimator.fitter.paths.state.gains[0]
    residual *= nodes.has_pilot[: len(residual), None]
    workspace.residual[:], gain[:] = residual, gaussian(1, len(gain))
    workspace.nodes[0] = values = gaussian(2, *workspace.nodes[0].shape)
    to_nodes_and_back(nodes, workspace, gain, *workspace.nodes)
    operator = gain[: len(residual), None] * nodes.expand
    assert db(nmse(workspace.nodes[1], operator.conj().T @ residual)) < -110
    assert db(nmse(workspace.residual, residual - operator @ values)) < -110


@pytest.mark.parametrize("name", ["line", "panel", "two polarisations"])
def test_amplitudes_of_known_paths(name):
    config = change(SIZES, **ARRAYS[name], num_subcarriers=1)
    (trial,) = frames(config, 1, model=ChannelModel(3))
    channel, groups = trial.channel + gaussian(0, *trial.channel.shape), array_of(config).num_groups
    units = np.eye(3 * groups).reshape(-1, 3, groups)
    waves = np.array([channel_from_amplitudes(config, trial.paths, u).ravel() for u in units]).T
    plain, (left,), *_ = np.linalg.lstsq(waves, channel.ravel(), rcond=None)
    ours, lost = Amplitudes(config).fit(trial.paths, channel)
    assert db(nmse(ours.ravel(), plain)) < -70
    assert lost == pytest.approx(left / np.vdot(channel, channel).real, rel=1e-3)


@pytest.mark.parametrize("kind", ["flat", "tilt", "transducer", "independent"])
def test_gain_fit(kind):
    x = np.linspace(-1, 1, 48)
    gain = {
        "flat": 1 + 0 * x,
        "tilt": 1 + 0.3 * x,
        "transducer": np.exp(-3 * x**2 + 1j * x**3),
        "independent": gaussian(1, 48),
    }[kind]
    rough = gain + 0.05 * gaussian(0, 48)
    plain, dof, llr = reference.fit_gain(rough, 400.0)
    ours = FrequencyBasis(Whitener(SMALL, None)).smooth(rough[None], np.zeros(1), np.array([400.0]))
    assert db(nmse(ours.gains[0], plain)) < -100
    assert (ours.dof[0], ours.llr[0]) == pytest.approx((dof, llr), abs=1e-2)
    assert nmse(plain, gain) < nmse(rough, gain) / (1 if kind == "independent" else 2)


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 7, 3), (7, 33, 64), (50, 16, 70)])
@pytest.mark.parametrize("is_real", [True, False])
def test_products(shape, is_real):
    rows, matrix = gaussian(0, *shape[:2]), gaussian(1, *shape[1:])
    matrix = matrix.real if is_real else matrix
    assert db(nmse(Matrix(matrix).apply(rows), rows @ matrix)) < -120


@pytest.mark.parametrize("name", ["line", "panel", "two polarisations", "no beam split"])
@in_most_scenes
def test_whole_estimate(name, seed):
    config = change(SIZES, **ARRAYS[name])
    ours, plain = (
        make_estimator("bpd-refined", config),
        reference.Reference(config, random_combiner(config)),
    )
    model = ChannelModel(3, distance_m=(2, 4), angle_rad=(-1, 1))
    for trial in distinct_frames(config, 1, model=model, snr_db=15, seed=seed):
        estimate, expected = ours.estimate(trial.observations), plain.estimate(trial.observations)
        assert len(estimate.paths) == len(plain.paths) == 3
        # They agree with each other far better than either does with the truth.
        assert nmse(estimate.channel, expected) < nmse(expected, trial.channel) / 4


def test_whole_estimate_with_envelopes():
    config, array = SIZES, reference.Array(SIZES)
    taper = np.exp(-((np.linspace(-1, 1, 64) - 0.2) ** 2) * 3)
    tapered = reference.Path(np.array([0.3, 0, 0.3]), 9.3, np.ones(1), taper * np.ones((32, 1)))
    tilted = reference.Path(np.array([-0.5, 0, 0.2]), 20.6, np.ones(1), 1 + array.x[:, None])
    channel = array.channel(tapered) + array.channel(tilted)
    (trial,) = frames(config, 1, trace=channel, snr_db=20)
    plain = reference.Reference(config, random_combiner(config))
    expected_db = db(nmse(plain.estimate(trial.observations), channel))
    assert sorted(np.shape(path.envelope) for path in plain.paths) == [(32, 1), (32, 64)]
    assert expected_db < -33
    ours = make_estimator("bpd-refined", config).estimate(trial.observations)
    assert db(nmse(ours.channel, channel)) < expected_db + 3


@pytest.mark.parametrize("faults", [{"doppler_deg": 15}, {"spurs": 2}, {"bursts": 1}])
@in_most_scenes
def test_whole_estimate_with_doppler_or_uneven_noise(faults, seed):
    model, faults = ChannelModel(2, distance_m=(2, 4), angle_rad=(-1, 1)), Impairments(**faults)
    ours, plain = (
        make_estimator("bpd-refined", SIZES),
        reference.Reference(SIZES, random_combiner(SIZES)),
    )
    for trial in distinct_frames(SIZES, 1, model=model, snr_db=15, impairments=faults, seed=seed):
        estimate, expected = ours.estimate(trial.observations), plain.estimate(trial.observations)
        assert db(np.mean(np.abs(expected - trial.channel) ** 2) / trial.noise_variance) < -19
        assert nmse(estimate.channel, expected) < nmse(expected, trial.channel) / 2
        assert sorted(p.turn_rad for p in estimate.paths) == pytest.approx(
            sorted(p.doppler for p in plain.paths), abs=0.01
        )


def test_whole_estimate_with_a_diffuse_term():
    config = change(SIZES, num_subcarriers=64)
    model = ChannelModel(2, (2, 4), (-1, 1), rays=150, delay_spread_s=1e-9)
    ours = make_estimator("bpd-refined", config, max_paths=1)
    plain = reference.Reference(config, random_combiner(config), max_paths=1)
    for trial in frames(config, 3, model=model, snr_db=15):
        expected_db = db(nmse(plain.estimate(trial.observations), trial.channel))
        assert expected_db < db(nmse(sum(map(plain.array.channel, plain.paths)), trial.channel)) - 6
        assert db(nmse(ours.estimate(trial.observations).channel, trial.channel)) < expected_db + 1


@in_most_scenes
def test_tracking_gains_what_the_references_does(seed):
    config, model = change(SMALL, num_subcarriers=16), change(MOVING, num_paths=3, turnover=0)
    trials = frames(config, 16, model=model, snr_db=15, seed=seed)
    plain = reference.Tracking(config, random_combiner(config))
    tracked = make_estimator("bpd-refined", config, track=True)
    levels = [
        (
            nmse(plain.estimate(t.observations), t.channel),
            nmse(tracked.estimate(t.observations).channel, t.channel),
        )
        for t in trials
    ]
    expected_db, ours_db = db(np.mean(levels[6:], axis=0))
    assert expected_db < mean_db(make_estimator("bpd-refined", config), trials[6:]) - 1
    assert ours_db < expected_db + 0.5
