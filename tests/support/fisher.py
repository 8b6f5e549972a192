"""The inverse of the paths' Fisher information in plain numpy, to check the kernel against."""

import numpy as np
import scipy.sparse.csgraph


def covariances(paths, noise):
    """(live paths, U, U), for a noise of this variance.

    The parameters are the real and imaginary part of each group's amplitude, the delay in taps,
    each direction cosine that the array sees, the inverse range, and the Doppler phase a slot.
    Coherent paths are inverted together, so each covariance includes what its neighbours cost it.
    An envelope's own terms are marginalised for the position; the delay is given the gain.
    """
    paths.fill_gram()
    state, live, groups = paths.state, paths.live, paths.state.amplitudes.shape[1]
    size = groups + state.columns.shape[1]
    column = np.append(np.arange(groups).repeat(2), np.arange(groups, size - groups))
    factor = np.append(np.tile([1, 1j], groups), np.ones(size - 2 * groups))
    is_coherent = state.coherence[np.ix_(live, live)] > 0
    count, labels = scipy.sparse.csgraph.connected_components(is_coherent)
    result = np.zeros((len(live), size + 1, size + 1))
    for members in (np.flatnonzero(labels == each) for each in range(count)):
        rows, own = live[members], np.arange(len(members))
        gram = state.gram[np.ix_(rows, rows, column, column)]
        gram *= is_coherent[np.ix_(members, members)][..., None, None]
        information = 2 * (factor.conj()[:, None] * gram * factor).real / noise
        information[own, own] += [_prior(paths, row) for row in rows]
        flat = information.transpose(0, 2, 1, 3).reshape(len(rows) * size, -1)
        scales = flat.diagonal().clip(1e-300) ** -0.5
        scaled = flat * np.outer(scales, scales) + 1e-6 * np.eye(len(flat))  # float32's rounding
        inverse = np.linalg.inv(scaled) * np.outer(scales, scales)
        result[members, :size, :size] = inverse.reshape(len(rows), size, -1, size)[own, :, own]

    where, axes = slice(2 * groups + 1, size), [*range(paths.fitting.geometry.rank), 3]
    for index, row in enumerate(live):
        if fitted := paths.envelopes.get(row):
            result[index, where, where] += fitted.posterior.position_uncertainty(noise)[axes][
                :, axes
            ]
    spread = np.var(paths.tables.slots[paths.sensing.present])  # Doppler is orthogonal to the rest
    result[:, size, size] = 1 / (2 * state.energies[live] * spread / noise + 1 / np.pi**2)
    return result


def _prior(paths, row):
    """The weak prior of the joint step, which keeps what no data can tell within its range."""
    state, geometry = paths.state, paths.fitting.geometry
    groups = state.amplitudes.shape[1]
    ranges = np.append(np.ones(geometry.rank + 1), geometry.max_inverse_range)
    prior = np.diag(np.append(np.zeros(2 * groups), state.metrics[row, groups:] + ranges**-2))
    if geometry.rank == 3:  # the direction stays a unit vector
        direction, at = state.positions[row, :3], slice(2 * groups + 1, 2 * groups + 4)
        prior[at, at] += (
            1e4 * state.gram[row, row, -2, -2].real / paths.noise * np.outer(direction, direction)
        )
    return prior
