"""The error to expect of the paths, per antenna and subcarrier, in the frame's scaled units.

Part of it is in the fit, where no residual shows it. The rest is what the paths leave out.
"""

import numpy as np

from ...kernels.paths.synthesis import DOF, ENERGY, POWER
from ...model.whitening import Whitener
from .hardware_scores import antenna_scores
from .paths.pathset import PathSet
from .paths.uncertainty import covariances

Table = list[list[float]]  # of paths, as `synthesise` writes it

# Suppose that each decade of energy has as many paths. For each path between the threshold and four
# times it, the undetected ones then hold 1 / ln 4 of the threshold. Chance gives half such a path.
_MARGINAL_RATIO, _MISSED_ENERGY, _CHANCE_COUNT = 4.0, 0.72, 0.5
# Standard deviations, at which an excess counts half; or at all.
_POOLED_SIGMAS, _SINGLE_SIGMAS = 2.5, 3.5
_UNSEEN = 1e-4  # of the best antenna's information
_PATHS_TESTED = 8  # paths that are looked along


def fitting_error(whitener: Whitener, paths: PathSet, table: Table, noise: float) -> float:
    """What the paths have taken up of the noise, and of channel that looks like them."""
    sensing = paths.sensing
    unseen = max(1 - sensing.num_rows / whitener.config.num_antennas, 0.0)
    level = min(noise, paths.noise) + max(paths.noise - noise, 0) * unseen
    shares = [level * ray[DOF] / (ray[ENERGY] + 1e-300) for ray in table]
    if whitener.blind_share:
        shares = np.maximum(shares, _cramer_rao_shares(paths, level)).tolist()
    errors = [min(share, 1) * ray[POWER] for share, ray in zip(shares, table, strict=True)]
    for row, fitted in paths.envelopes.items():  # its fit has cross-validated it
        error = fitted.posterior.error / sensing.num_pilots / fitted.posterior.view.norms.sum()
        errors[paths.live.tolist().index(row)] = error
    return sum(errors)


def distortion_error(paths: PathSet, variance: float) -> float:
    """Of a distortion that follows them, the paths take up the share of the rows that they use."""
    if not (variance and paths.count):
        return 0.0
    energies = paths.state.energies[paths.live]
    load = loads(paths) @ energies / max(energies.sum(), 1e-300)
    return min(float(load), 1.0) * variance / paths.sensing.moments[0]


def _cramer_rao_shares(paths: PathSet, noise: float) -> np.ndarray:
    """Each path's Cramér-Rao error over its power. Between beams, position and size trade off."""
    state, live, groups = paths.state, paths.live, paths.state.amplitudes.shape[1]
    variances = np.einsum("lii->li", covariances(paths, max(noise, 1e-30)))
    by_amplitude = variances[:, : 2 * groups].sum(axis=1)
    by_phase = (variances[:, 2 * groups : -1] * state.metrics[live, groups:]).sum(axis=1)
    return by_amplitude / (np.abs(state.amplitudes[live]) ** 2).sum(axis=1).clip(1e-300) + by_phase


def loads(paths: PathSet) -> np.ndarray:
    """The share of the rows that paths use up at each one's delay."""
    live, dof = paths.live, paths.state.dof[paths.live]
    orders = paths.envelope_dof(live)
    for index in np.flatnonzero(paths.state.has_taper[live]):
        orders[index] = paths.envelopes[live[index]].posterior.orders
    spans = np.maximum(_spans(paths.steering(live).taps), orders)
    both = np.maximum.outer(spans, spans)
    return (paths.delays_apart(live, live) < both / 2 + 0.5) / both @ dof / paths.sensing.num_rows


def _spans(taps: np.ndarray) -> np.ndarray:
    """The taps over which beam split spreads each path."""
    return np.maximum(np.ptp(taps, axis=1), 1.0)


def undetected_error(paths: PathSet, table: Table, threshold: float) -> float:
    """Paths too weak to find, judged by those that barely passed."""
    least, sensing = threshold * paths.noise, paths.sensing
    barely = sum(ray[ENERGY] < _MARGINAL_RATIO * least for ray in table)
    if not barely:
        return 0.0
    return (
        _MISSED_ENERGY
        * (barely - _CHANCE_COUNT)
        * least
        / sensing.num_pilots
        / sensing.antenna_power.sum()
    )


def blind_error(share: float, count: int, signal: float) -> float:
    """What comes from where the combiner is blind, if a path more likely than not did."""
    return share * signal * ((1 - share) ** max(count, 1) < 0.5)


def antenna_error(whitener: Whitener, paths: PathSet) -> float:
    """What the strongest paths have left from antenna to antenna, as far as it exceeds the noise.

    Each antenna's own small error has no direction, so no search finds it.
    """
    state, sensing, count = paths.state, paths.sensing, whitener.config.num_antennas
    rows = paths.strongest(_PATHS_TESTED)
    if not len(rows):
        return 0.0
    steering, energies = paths.steering(rows), state.energies[rows]
    scores, information = antenna_scores(paths, rows, steering)
    is_seen = information > _UNSEEN * information.max(axis=1, keepdims=True)
    powers = (np.abs(scores) ** 2 * is_seen / information.clip(1e-300)).sum(axis=1) / paths.noise
    seen = is_seen.sum(axis=1).clip(1)
    # Rows that are fewer than the antennas tie their matches together.
    mean, variance = sensing.moments
    ties = count / sensing.num_rows * (1 + variance / mean**2)
    ties = 1 + (ties - 1) / _spans(steering.taps)
    excess = (powers - seen) / ties + 2.5
    deviations = np.sqrt(seen / ties)
    alone = excess @ (excess > _SINGLE_SIGMAS * deviations)
    # Errors of the antennas themselves are in every path, in proportion to its energy.
    shares = energies / energies.sum() / deviations
    score = max(shares @ (excess / deviations) / np.linalg.norm(shares), 0.0)
    pooled = score / np.linalg.norm(shares) * score**4 / (score**4 + _POOLED_SIGMAS**4)
    return max(alone, pooled) * paths.noise / sensing.num_pilots / sensing.antenna_power.sum()
