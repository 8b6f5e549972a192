"""Description lengths in nats, by which readings of one frame are compared."""

import math

import numpy as np

from ....kernels.linalg.products import energy
from ....model.sensing import Sensing
from ...noise_level import Taps, quantile, to_delay
from ..fitting import Fit
from ..paths.pathset import PathSet
from ..paths.trials import dof_penalties, penalty
from ..report import Report

_TAPS_TO_JUDGE = 16


def component_energies(values: np.ndarray) -> np.ndarray:
    """The squared singular values of (M, rows). Each belongs to one shape over the band."""
    tall = (values if len(values) > values.shape[1] else values.T).astype(complex)
    return np.linalg.eigvalsh(tall.conj().T @ tall).clip(0)


def length_ratio(paths: PathSet, threshold: float, noise: float, least: float) -> float:
    """The paths' description over a dense one, in which each component is Gaussian over the
    antennas. Near 1 they have not compressed the frame, and could have fitted any.

    Both must describe a gain over the band, so that is left out. Below `least` the result is
    only an upper bound.
    """
    state, live, gains = paths.state, paths.live, paths.sensing.svd.values**2
    over_band = paths.envelope_dof(live) * (state.has_gain & ~state.has_taper)[live]
    own = penalty(paths, live, threshold, noise) - over_band @ dof_penalties(paths, live, noise)

    def ratio(energies: np.ndarray | float) -> float:
        dense = np.log1p(np.outer(energies, gains / gains.sum()) / noise).sum()
        return float(own / max(dense, 1e-9))

    model = paths.residual.model
    return bound if (bound := ratio(energy(model))) < least else ratio(component_energies(model))


def residual_length(residual: np.ndarray, sensing: Sensing, noise: float) -> float:
    """The same for the components that stand above the Marchenko-Pastur edge, plus the noise."""
    ratios = component_energies(residual) / noise
    edge = (math.sqrt(sensing.num_pilots) + math.sqrt(sensing.num_rows)) ** 2
    return float(
        ratios.clip(0, edge).sum() + sensing.num_rows * np.log(ratios.clip(edge) / edge).sum()
    )


def fit_length(paths: PathSet, threshold: float, noise: float) -> float:
    """Of a frame as these paths, and a dense rest."""
    rest = residual_length(paths.residual.values, paths.sensing, noise)
    return penalty(paths, paths.live, threshold, noise) + rest


def white_power(taps: Taps, fit: Fit, found: Report, channel: np.ndarray | None) -> float:
    """What an estimate holds at all delays alike, as noise and interference would.

    Its `channel` is None if it is only rays. Where the noise is given, what exceeds it is channel.
    """
    undelayed = float(sum(each.mean() for each in found.undelayed))
    if channel is None or fit.plan.known_noise is not None or taps.count < _TAPS_TO_JUDGE:
        return undelayed
    taper = np.hanning(taps.count + 2)[1:-1, None].astype(np.float32)
    band = channel[fit.frame.whitener.rows[taps.comb]] * (taper / fit.frame.scale)
    profile = np.mean(np.abs(to_delay(band)) ** 2, axis=1) / np.mean(taper**2)
    return max(undelayed, float(quantile(profile, 0.25)))
