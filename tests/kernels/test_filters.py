"""The Kalman filters' parts against their formulas."""

import numba
import numpy as np
import pytest
from helpers import gaussian

from nfbpd_core.kernels.paths import motion
from nfbpd_core.methods.refined.diffuse.covariance import Covariances, sensed_beams
from nfbpd_core.methods.refined.diffuse.timing import Timing, fill_holes


@numba.njit
def filtered(values, variance):
    bank, out = np.zeros((motion.FIELDS, motion.MODELS)), values.copy()
    motion.start(bank, values[0], variance, 1.0)
    for k in range(1, len(values)):
        out[k] += motion.observe(bank, values[k], variance, 1, 1.0)[0]
    return out


@pytest.mark.parametrize("step", [0.002, 0.01, 0.05, 0.5])
def test_the_bank_is_near_the_filter_that_knows_a_random_walks_steps(step):
    rng, noise = np.random.default_rng(0), 0.03
    truth = rng.normal(0, step, 4000).cumsum()
    error = np.mean((filtered(truth + rng.normal(0, noise, 4000), noise**2) - truth) ** 2)
    riccati = (np.sqrt(step**4 + 4 * step**2 * noise**2) - step**2) / 2
    assert 0.85 * riccati < error < 1.6 * riccati


def test_the_bank_follows_a_speed_and_starts_anew_after_a_jump():
    truth = 0.2 * np.arange(200) + 40.0 * (np.arange(200) >= 100)
    errors = filtered(truth + np.random.default_rng(0).normal(0, 0.03, 200), 0.03**2) - truth
    assert abs(errors[100]) < 0.1
    assert errors[130:].std() < 0.02


@pytest.mark.parametrize(("taps", "beams", "size"), [(3, 20, 6), (35, 37, 19), (1, 1, 1)])
def test_covariances_against_their_inverses(taps, beams, size):
    sensed, values = gaussian(0, beams, size).astype("c8"), gaussian(1, taps, size).astype("c8")
    variances, noise = abs(gaussian(2, taps, beams)), np.linspace(0.1, 2, taps)
    ours, b = Covariances(sensed_beams(sensed), variances, noise), sensed.T
    solution = ours.solve(values)
    inverses = np.linalg.inv(
        b * variances[:, None] @ b.conj().T + noise[:, None, None] * np.eye(size)
    )
    assert ours.log_determinant == pytest.approx(-np.linalg.slogdet(inverses)[1].sum(), rel=1e-4)
    assert np.allclose(
        solution.scores, (b.conj().T @ inverses @ values[..., None])[..., 0], 0, 1e-5
    )
    assert np.allclose(solution.information, (b.conj().T @ inverses @ b).diagonal(0, 1, 2), 1e-4)
    assert np.allclose(ours.precisions, inverses.diagonal(0, 1, 2), 1e-4)


def test_single_precision_resolves_a_beam_50_db_above_the_noise():
    sensed, variances = gaussian(0, 96, 48).astype("c8"), np.eye(96)[:32] * 1e5 + 0.01
    solution = Covariances(sensed_beams(sensed), variances, np.ones(32)).solve(sensed[:32])
    assert np.median(np.abs(1e5 * solution.information.diagonal() - 1)) < 0.25  # of rounding
    assert np.allclose(1e5 * solution.scores.diagonal(), 1, 0.01)


def delayed(taps):
    return np.exp(-2j * np.pi * np.outer(np.arange(48) / 48, taps)) @ gaussian(0, len(taps), 8)


def test_the_sparsest_timing_puts_paths_on_taps():
    assert Timing(delayed([3.375, 9.375]).astype("c8")).sparsest() == pytest.approx(0.375, abs=0.02)


def test_holes_are_interpolated():
    whole, has_pilot = delayed([3.0, 4.2, 9.1]), np.arange(48) != 24
    values = (whole * has_pilot[:, None]).astype("c8")
    fill_holes(values, has_pilot, 1e-3)
    assert np.linalg.norm(values - whole) < 0.1 * np.linalg.norm(whole[24])
