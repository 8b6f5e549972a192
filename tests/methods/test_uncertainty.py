"""Each path's covariance, against the scatter of its estimates over draws of the noise."""

import numpy as np
import pytest
from arrays import ARRAYS, SIZES, source
from chance import in_most_scenes
from fisher import covariances
from helpers import change, frames
from scenes import CONFIG, frame

from nfbpd_core import make_estimator
from nfbpd_core.kernels.paths.posterior import DELAY, INVERSE_RANGE


def scatter_over_prediction(estimator, draws, choose):
    """Standard deviations of the cosines, the inverse range and the Doppler phase."""
    values, variances = [], []
    for observations in draws:
        estimator.estimate(observations)
        paths = estimator.fitter.paths
        index, axes = choose(paths), [*range(paths.fitting.geometry.rank), 3]
        row = paths.live[index]
        values.append([*paths.state.positions[row, axes], paths.state.dopplers[row]])
        variances.append(covariances(paths, paths.noise)[index].diagonal()[-len(axes) - 1 :])
    return np.std(values, axis=0) / np.sqrt(np.median(variances, axis=0))


def strongest(paths):
    return paths.state.energies[paths.live].argmax()


@pytest.mark.parametrize("name", ["line", "panel", "two polarisations", "arc"])
def test_a_ray(name):
    config = change(SIZES, **ARRAYS[name])
    channel = source(config, 0.3, 0.2 * (name != "line"), 6 * config.aperture_m)
    draws = [each.observations for each in frames(config, 80, trace=channel, snr_db=15)]
    ratios = scatter_over_prediction(make_estimator("bpd-refined", config), draws, strongest)
    assert ratios[:-1] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("name", ["line", "panel", "two polarisations"])
def test_the_kernel_inverts_what_numpy_does(name):
    config = change(SIZES, **ARRAYS[name])
    distance = 6 * config.aperture_m
    beam = config.wavelength_m / config.aperture_m
    channel = source(config, 0.3, 0, distance) + 0.6j * source(config, 0.3 + beam, 0, distance)
    estimator = make_estimator("bpd-refined", config)
    estimator.estimate(frames(config, 1, trace=channel, snr_db=20)[0].observations)
    paths = estimator.fitter.paths
    state, live = paths.state, paths.live
    groups, rank = state.amplitudes.shape[1], paths.fitting.geometry.rank
    variances = np.einsum("lii->li", covariances(paths, paths.noise))
    posterior = paths.posterior(paths.noise)
    ours = posterior.variances[:, [DELAY, *range(rank), INVERSE_RANGE]]
    assert paths.count >= 2
    assert ours == pytest.approx(variances[:, 2 * groups : -1], rel=0.1)
    by_amplitude = variances[:, : 2 * groups].sum(1) / (np.abs(state.amplitudes[live]) ** 2).sum(1)
    by_phase = (variances[:, 2 * groups : -1] * state.metrics[live, groups:]).sum(1)
    assert posterior.relative_errors == pytest.approx(by_amplitude + by_phase, rel=0.1)


def test_a_close_neighbour_widens_it():
    channel = source(CONFIG, 0.3, 0, 6) + 0.6j * source(CONFIG, 0.31, 0, 6.01)
    draws = [each.observations for each in frames(CONFIG, 60, trace=channel, snr_db=15)]
    ratios = scatter_over_prediction(make_estimator("bpd-refined", CONFIG), draws, strongest)
    assert ratios[:-1] == pytest.approx(1, abs=0.3)


@in_most_scenes
def test_a_shadowed_path_with_doppler(seed):
    draws = [frame(["shadow", "Doppler"], seed, draw)[1] for draw in range(30)]
    ratios = scatter_over_prediction(make_estimator("bpd-refined", CONFIG), draws, strongest)
    assert ratios == pytest.approx(1, abs=0.4)


def test_a_smooth_taper_can_imitate_a_move_and_so_widens_it():
    estimator = make_estimator("bpd-refined", CONFIG)
    estimator.estimate(frame(["taper"], 0, 0)[1])
    paths = estimator.fitter.paths
    marginal = covariances(paths, paths.noise)[strongest(paths)].diagonal()
    paths.envelopes.clear()  # as if the taper were known
    given = covariances(paths, paths.noise)[strongest(paths)].diagonal()
    assert (marginal[3:5] > 2 * given[3:5]).all()  # the direction and the inverse range
