"""The error to expect of the paths, per antenna and subcarrier, in the frame's scaled units.

Part of it is in the fit, where no residual shows it. The rest is what the paths leave out.
"""

import numpy as np

from ...kernels.paths.synthesis import DOF, ENERGY, POWER
from ...model.whitening import Whitener
from .hardware_scores import antenna_scores
from .paths.pathset import PathSet

Table = list[list[float]]  # of paths, as `synthesise` writes it

# Paths' energies are taken to be log-uniform. Then those below the threshold hold, together,
# 1 / ln 4 = 0.72 thresholds for each path that is found within a factor of 4 above it. Noise alone
# puts half a path there.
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
    if whitener.blind_share:  # between beams, position and size trade off
        shares = np.maximum(shares, paths.posterior(level).relative_errors).tolist()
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
