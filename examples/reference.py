"""`bpd-refined` in plain double-precision numpy: the equations of docs/refined.md, to be changed.

Run it to put it in a sweep beside the product: it writes results/snr-default.csv and .png.

It has the product's model and none of its economies, and takes about a second for a default
frame. `Reference` estimates each frame alone, and `Tracking` follows the paths. They leave out
validation, slots' own timing, pilots other than ones, calibration, lost slots, interferers, grating
lobes, the edges of shadows, and sources behind the array or nearer than `NEAREST_APERTURES`. The
diffuse term takes the antennas for a line, ignores beam split, and is not tracked.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.ndimage

C = 299792458.0
NEAREST_APERTURES = 8.0  # the search's grid ends here; steps may go nearer
SUB_BANDS = 8  # so many keep a beam within each, for up to 13 taps of delay across the array
FALSE_ALARM = 0.002  # that a frame of noise has a path
LEAD = 1.3  # an envelope must score this times what a new ray does: one term looks like two rays
DOPPLER_RATIO = 8.0  # the log-likelihood ratio from which a path has a Doppler shift
OUTLIER = 2.0  # times the median noise, from which a subcarrier or a slot is weighted down
OAMP_ITERATIONS = 3
POOL_COST = 3.0  # log likelihood, for each learnt variance of a gain
ORDERS, WINDOWS = 6, 64  # of an envelope, at most
SPEED, ACCELERATION = 0.5, 0.002  # of a track, in radians rms over the array or band, and in frames
GATE = 16.0  # squared standard deviations of an innovation, from which a track starts again


@dataclass
class Path:
    """amplitudes[group of n] envelope[m, n] steering[m, n] exp(j doppler (slot - middle slot))."""

    position: np.ndarray  # cosines towards y and z, and inverse range 1 / r
    taps: float  # delay, in 1 / B
    amplitudes: np.ndarray
    envelope: np.ndarray | float = 1.0  # flat, a gain (M, 1), or (M, N)
    spreads: bool = False  # its amplitude falls as 1 / distance
    dof: float = 0.0  # degrees of freedom of the envelope
    doppler: float = 0.0  # radians a slot
    track: "Track | None" = None


class Array:
    """The steering vector of a position, and its derivatives."""

    def __init__(self, config):
        if config.antenna_positions_m is None:
            columns = config.array_shape[1] if config.array_shape else config.num_antennas
            row, column = np.divmod(np.arange(config.num_antennas), columns)
            antennas = np.stack([0 * row, column, row], axis=1) * config.spacing_m
        else:
            antennas = np.array(config.antenna_positions_m)
        self.antennas, self.aperture = antennas - antennas.mean(axis=0), config.aperture_m
        groups = np.array(config.antenna_groups or [0] * config.num_antennas)
        self.members = groups == np.unique(groups)[:, None]  # (groups, N)
        self.x = np.arange(config.num_subcarriers) / config.num_subcarriers - 0.5
        self.per_metre = (
            1 / config.wavelength_m + config.beam_split * self.x * config.bandwidth_hz / C
        )

    def lengths(self, position):
        """r_n - r, in a form that holds for a plane wave too."""
        u, v, inverse_range = position
        toward = self.antennas @ [np.sqrt(max(1 - u * u - v * v, 0)), u, v]
        rise = inverse_range * (self.antennas**2).sum(axis=1) - 2 * toward
        return rise / (1 + np.sqrt(np.maximum(1 + inverse_range * rise, 0)))

    def derivatives(self, position):
        """(3, N): the derivatives of `lengths`."""
        (u, v, inverse_range), (x, y, z), lengths = (
            position,
            self.antennas.T,
            self.lengths(position),
        )
        ahead = np.sqrt(max(1 - u * u - v * v, 1e-6))
        by_inverse_range = (x * x + y * y + z * z - lengths**2) / 2
        return np.stack([x * u / ahead - y, x * v / ahead - z, by_inverse_range]) / (
            1 + inverse_range * lengths
        )

    def steering(self, position, taps=0.0, spreads=False):
        """(M, N)."""
        lengths = self.lengths(position)
        cycles = np.outer(self.per_metre, lengths) + self.x[:, None] * taps
        return np.exp(-2j * np.pi * cycles) / (1 + spreads * position[2] * lengths)

    def channel(self, path):
        wave = self.steering(path.position, path.taps, path.spreads)
        return wave * path.envelope * (path.amplitudes @ self.members)

    def confined(self, position):
        size = max(np.hypot(*position[:2]), 1)
        return np.append(position[:2] / size, np.clip(position[2], 0, 2 / self.aperture))

    def grid(self):
        """Positions half a beam apart in direction, and 2 cycles of D^2 alpha / lambda in depth."""
        wavelength, sides = 1 / self.per_metre.mean(), np.ptp(self.antennas[:, 1:], axis=0)
        u, v = (
            np.linspace(-1, 1, 2 * int(2 * side / wavelength + 0.5) + 1) * (side > 0)
            for side in sides
        )
        depth = np.arange(
            0, 1 / (NEAREST_APERTURES * self.aperture), 4 * wavelength / self.aperture**2
        )
        positions = np.reshape(np.meshgrid(u, v, depth), (3, -1)).T
        return positions[np.hypot(*positions.T[:2]) <= 1]

    def windows(self):
        """(windows, N): a flat one, then Gaussians whose width halves, 1.2 widths apart."""
        halves = np.maximum(np.ptp(self.antennas, axis=0), 1e-9) / 2
        windows, width = [np.ones(len(self.antennas))], halves.max()
        while True:
            scaled = self.antennas / np.minimum(width, halves)
            centres = np.unique(np.rint(scaled / 1.2), axis=0) * 1.2
            if len(windows) + len(centres) > min(WINDOWS, 2 * len(scaled)):
                return np.array(windows)
            windows += [np.exp(-((scaled - centre) ** 2).sum(axis=1) / 2) for centre in centres]
            width /= 2


def gain_basis(count):
    """(orders, M), orthonormal: flat, a tilt, a parabola, and what they leave of more cosines."""
    cosines = scipy.fft.dct(np.eye(count), axis=0, norm="ortho")
    along = np.arange(count) - (count - 1) / 2
    for order in range(1, min(count, 3)):  # a mirror takes the cosine to the polynomial
        target = along**order - np.mean(along**order)
        target *= np.sign(target @ cosines[order]) / np.linalg.norm(target)
        mirror = (target + cosines[order]) / np.linalg.norm(target + cosines[order])
        cosines -= 2 * np.outer(cosines @ mirror, mirror)
    return cosines


def fit_gain(rough, precision):
    """A gain (M,) seen through noise of variance 1 / precision: the estimate, its degrees
    of freedom, and its log-likelihood ratio.

    The terms' variances are the likeliest that never rise with their order.
    """
    basis = gain_basis(len(rough))
    terms, pools = basis @ rough, []
    for power in np.abs(terms[1:]) ** 2 * precision:
        pools.append([power])
        while len(pools) > 1 and np.mean(pools[-1]) >= np.mean(pools[-2]):
            pools[-2:] = [pools[-2] + pools[-1]]
    sizes, means = (
        np.array([len(p) for p in pools], int),
        np.array([max(np.mean(p), 1) for p in pools]),
    )
    totals = np.cumsum([0, *(sizes * (means - 1 - np.log(means)) - POOL_COST)])
    means[totals.argmax() :] = 1
    weights = np.append(1, np.repeat(1 - 1 / means, sizes))
    return (weights * terms) @ basis, (weights * (2 - weights)).sum() - 1, totals.max()


def fit_envelope(columns, data, noise, num_windows):
    """Weights c[i, j] of columns (orders x windows, samples), and their degrees of freedom.

    c[i, j] has the variance by_order[i] by_window[j]; MacKay's rule learns both.
    """
    gram, match = columns.conj() @ columns.T, columns.conj() @ data
    by_order = 0.1 ** np.arange(len(columns) // num_windows)
    by_window = np.full(num_windows, abs(match[0] / gram[0, 0]) ** 2 / num_windows)
    for step in range(30):
        roots = np.sqrt(np.outer(by_order, by_window)).ravel()
        posterior = np.linalg.inv(roots[:, None] * gram * roots / noise + np.eye(len(roots)))
        weights = (roots * (posterior @ (roots * match)) / noise).reshape(-1, num_windows)
        used = (1 - posterior.diagonal().real).clip(1e-12).reshape(weights.shape)
        powers = np.abs(weights) ** 2 + 1e-30
        if step % 2:
            by_order = (powers / by_window).sum(axis=1) / used.sum(axis=1)
        else:
            by_window = (powers / by_order[:, None]).sum(axis=0) / used.sum(axis=0)
    return weights, used.sum()


def fit_diffuse(matrix, residual, noise):
    """The diffuse term (M, N) of a residual (M, rows), by orthogonal AMP."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    data, count = np.fft.ifft(residual @ left.conj(), axis=0, norm="ortho"), matrix.shape[1]

    def linear_step(prior):
        """Linear MMSE for an error that is white at each delay, where one stands out."""
        misfit = data - prior @ right.T * sizes
        excess = np.mean(np.abs(misfit) ** 2, axis=1, keepdims=True) - noise
        variances = np.where(excess > 3 * noise / len(sizes) ** 0.5, excess / np.mean(sizes**2), 0)
        weights = variances * sizes / (variances * sizes**2 + noise)
        seen = (weights @ sizes / count)[:, None]  # the share of that error which it removes
        return (
            (weights * misfit) @ right.conj(),
            variances,
            seen.clip(1e-9, 1 - 1e-4),
            energy(misfit),
        )

    def denoise(noisy, variances):
        """A Wiener filter over delay and direction, less the part that repeats its input."""
        beams = np.fft.fft(noisy, norm="ortho")
        powers = scipy.ndimage.gaussian_filter(np.abs(beams) ** 2, 1.5, mode="wrap")
        gains = np.maximum(1 - variances / (powers + 1e-300), 0)
        divergence = gains.mean(axis=1, keepdims=True).clip(0, 0.75)
        return np.fft.ifft((gains - divergence) * beams / (1 - divergence), norm="ortho")

    prior = np.zeros((len(data), count), complex)
    step, variances, seen, misfit = linear_step(prior)
    for _ in range(OAMP_ITERATIONS):
        extrinsic = denoise(prior + step / seen, variances * (1 / seen - 1))
        if (result := linear_step(extrinsic))[3] >= misfit:  # the residual cross-validates it
            break
        prior, (step, variances, seen, misfit) = extrinsic, result
    return np.fft.fft(prior + step, axis=0, norm="ortho")


class Reference:
    """An estimator for `run_sweep`. `paths` and `noise` are those of the last frame."""

    def __init__(self, config, combiner, max_paths=16):
        if config.pilots != "ones" or config.calibration or config.fft_order:
            raise ValueError("the reference takes pilots of ones, ascending, and no calibration")
        self.array = Array(config)
        self.max_paths = max_paths
        self.paths = []
        combiner = np.asarray(combiner, complex)
        covariances = combiner @ combiner.conj().transpose(0, 2, 1)
        self.whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
        self.matrix = (self.whiteners @ combiner).reshape(-1, config.num_antennas)  # A
        self.positions, self.windows = self.array.grid(), self.array.windows()
        lengths = np.array([self.array.lengths(position) for position in self.positions])
        self.bands = np.array_split(np.arange(len(self.array.x)), min(SUB_BANDS, len(self.array.x)))
        self.beams = [
            np.exp(2j * np.pi * self.array.per_metre[b].mean() * lengths) for b in self.bands
        ]
        slots = np.arange(config.num_slots) - (config.num_slots - 1) / 2
        self.slots, self.weights = slots.repeat(config.num_rf_chains), 1.0  # of the rows
        level = np.log(len(self.positions) * len(self.array.x) / FALSE_ALARM)
        self.threshold = level + 1.5 * np.log(level)

    def sense(self, channel, doppler=0.0):
        """(M, rows), with each value divided by its noise's relative deviation."""
        return channel @ self.matrix.T * np.exp(1j * doppler * self.slots) * self.weights

    def signal(self, path):
        return self.sense(self.array.channel(path), path.doppler)

    def estimate(self, observations):
        """From observations (P, M, N_RF) to the channel (M, N), at the middle of the frame."""
        whitened = np.einsum("prc,pmc->mpr", self.whiteners, observations)
        self.data = whitened.reshape(len(whitened), -1)
        self.weights = 1.0
        self.fit()
        return sum(map(self.array.channel, self.paths)) + self.diffuse()

    def fit(self):
        self.paths = []
        self.search()

    def search(self):
        """Add the best ray, or give a path a richer envelope, while either explains enough."""
        for _ in range(2 * self.max_paths):
            self.reweight()
            residual = self.residual()
            ray, ratio = self.best_ray(residual)
            terms = [(*self.best_envelope(path, residual), path) for path in self.paths]
            score, envelope, path = max(terms, key=lambda each: each[0], default=(0, None, None))
            if score > max(LEAD * ratio, self.threshold):
                path.envelope = envelope
            elif ratio > self.threshold and len(self.paths) < self.max_paths:
                self.paths.append(ray)
            else:
                break
            self.refine()

    def residual(self, paths=None):
        """What the paths leave of the weighted data. It also sets `noise`."""
        paths = self.paths if paths is None else paths
        left = self.data * self.weights - sum(map(self.signal, paths))
        spent = sum(len(path.amplitudes) + 2 + path.dof for path in paths)
        self.noise = max(energy(left) / (left.size - spent), 1e-12 * energy(self.data) / left.size)
        return left

    def reweight(self):
        """Weigh down the subcarriers, and then the slots, whose residual stands out."""
        self.weights = 1.0
        powers = np.abs(self.residual().reshape(len(self.data), len(self.whiteners), -1)) ** 2
        weights = np.ones_like(powers)
        for others in ((1, 2), (0, 2)):
            levels = (powers * weights).mean(axis=others, keepdims=True)
            weights /= np.where(levels > OUTLIER * np.median(levels), levels / np.median(levels), 1)
        self.weights = np.sqrt(weights).reshape(self.data.shape)

    def diffuse(self):
        """The noise is the level of the empty delays, and the rest is channel."""
        residual = self.residual()
        profile = np.mean(np.abs(np.fft.ifft(residual, axis=0, norm="ortho")) ** 2, axis=1)
        noise = profile[
            profile < np.quantile(profile, 0.25) * (1 + 4 / len(self.slots) ** 0.5)
        ].mean()
        return fit_diffuse(self.matrix, residual, noise) if profile.mean() > 1.05 * noise else 0.0

    def best_ray(self, residual):
        """Scan each coarse delay with the sub-bands added in power; test the best over delay."""
        at_antennas, count = (residual * self.weights) @ self.matrix.conj(), len(residual)
        scores = 0
        for band, beams in zip(self.bands, self.beams, strict=True):
            blocks = np.fft.ifft(at_antennas[band], len(self.bands[0]), axis=0)
            scores += sum(np.abs(beams @ (blocks * own).T) ** 2 for own in self.array.members)
        best, most = None, 0.0
        for position in self.positions[np.argsort(-scores.max(axis=1))[:12]]:
            signatures = np.array(
                [self.sense(self.array.steering(position) * own) for own in self.array.members]
            )
            matched = np.fft.ifft(
                (signatures.conj() * residual).sum(axis=2), 4 * count, norm="forward"
            )
            norms = np.array([energy(signature) for signature in signatures])
            explained = (np.abs(matched) ** 2).T @ (1 / norms)
            if explained.max() > most:
                taps, most = explained.argmax() / 4, explained.max()
                best = Path(
                    position,
                    taps,
                    matched[:, explained.argmax()] * np.exp(-1j * np.pi * taps) / norms,
                )
        return best, most / self.noise

    def best_envelope(self, path, residual):
        """The score for the next richer kind of envelope, and a flat one of that kind."""
        if np.shape(path.envelope)[1:] == self.matrix.shape[1:]:
            return 0.0, None
        channel, signature = self.array.channel(path), self.signal(path)
        columns = [self.sense(channel * window, path.doppler) for window in self.windows[1:]]
        columns = [c - signature * np.vdot(signature, c) / energy(signature) for c in columns]
        along = (
            max((abs(np.vdot(c, residual)) ** 2 / energy(c) for c in columns), default=0)
            / self.noise
        )
        norm = energy(signature) / len(signature)
        over = fit_gain((signature.conj() * residual).sum(axis=1) / norm, norm / self.noise)[2]
        if np.ndim(path.envelope) == 0 and over > along:
            return over, np.ones((len(channel), 1))
        return along, path.envelope * np.ones(channel.shape)

    def refine(self):
        for _ in range(12):
            before = energy(self.residual())
            for path in self.paths:
                self.test_doppler(path)
                self.refit_envelope(path)
            self.step()
            if before - energy(self.residual()) < 0.1 * self.noise:
                break

    def test_doppler(self, path):
        """Give a path its first step in Doppler, if that passes the likelihood-ratio test."""
        column, residual = 1j * self.slots * self.signal(path), self.residual()
        gradient = np.vdot(column, residual).real
        if not path.doppler and gradient**2 > DOPPLER_RATIO * self.noise * energy(column):
            path.doppler = gradient / energy(column)

    def refit_envelope(self, path):
        """Refit a path's gain or envelope; for a ray, see whether its amplitude spreads."""
        own, ray = self.residual() + self.signal(path), replace(path, envelope=1.0)
        plain, signature = self.array.channel(ray), self.signal(ray)
        if np.ndim(path.envelope) == 0:
            other = self.signal(replace(ray, spreads=not path.spreads))
            left, same = (
                -(abs(np.vdot(each, own)) ** 2) / energy(each) for each in (other, signature)
            )
            path.spreads ^= left < same - self.noise
        elif path.envelope.shape[1] == 1:
            norms = (np.abs(signature) ** 2).sum(axis=1)
            rough = (signature.conj() * own).sum(axis=1) / norms
            gain, path.dof, _ = fit_gain(rough, norms.mean() / self.noise)
            path.envelope = gain[:, None]
        else:
            orders = gain_basis(len(own))[:ORDERS]
            sensed = np.array([self.sense(plain * window, path.doppler) for window in self.windows])
            columns = (orders[:, None, :, None] * sensed).reshape(-1, own.size)
            weights, path.dof = fit_envelope(columns, own.ravel(), self.noise, len(sensed))
            path.envelope = orders.T @ weights @ self.windows

    def jacobian(self, path):
        """The derivatives by each amplitude's two parts, Doppler, delay and position."""
        array, channel = self.array, self.array.channel(path)
        unit = array.channel(replace(path, amplitudes=np.ones(len(array.members))))
        by_position = [np.outer(array.per_metre, each) for each in array.derivatives(path.position)]
        by_group = [self.sense(unit * own, path.doppler) for own in array.members]
        return [
            *by_group,
            *(1j * each for each in by_group),
            1j * self.slots * self.signal(path) * bool(path.doppler),
            *(
                self.sense(-2j * np.pi * rate * channel, path.doppler)
                for rate in [array.x[:, None], *by_position]
            ),
        ]

    def normal_equations(self):
        """The Gauss-Newton Hessian, its weak prior, and the gradient; for all paths together."""
        groups = len(self.array.members)
        columns = np.array([c.ravel() for path in self.paths for c in self.jacobian(path)])
        hessian = (columns.conj() @ columns.T).real
        gradient = (columns.conj() @ self.residual().ravel()).real
        ranges = np.tile([0] * 2 * groups + [1, 1, 1, 1, self.array.aperture**2], len(self.paths))
        return hessian, np.diag(self.noise * ranges), gradient

    def step(self):
        """One Levenberg-Marquardt step for all paths together, damped until it gains."""
        residual, groups = self.residual(), len(self.array.members)
        hessian, prior, gradient = self.normal_equations()
        for damping in 10.0 ** np.arange(-6, 2):
            diagonal = np.diag(damping * hessian.diagonal()) + prior
            steps = np.linalg.solve(hessian + diagonal, gradient).reshape(len(self.paths), -1)
            moved = [
                replace(
                    path,
                    position=self.array.confined(path.position + step[-3:]),
                    taps=path.taps + step[-4],
                    doppler=path.doppler + step[-5],
                    amplitudes=path.amplitudes + step[:groups] + 1j * step[groups:-5],
                )
                for path, step in zip(self.paths, steps, strict=True)
            ]
            if energy(self.residual(moved)) < energy(residual):
                self.paths = moved
                break


class Track:
    """A constant-velocity Kalman filter for each of a path's delay, cosines and inverse range.

    `units` are their squared changes that make a radian rms.
    """

    def __init__(self, values, variances, units):
        self.means = np.stack([values, np.zeros(4)], axis=1)  # (4, value and speed)
        self.covariances = np.stack([variances, SPEED**2 * units], axis=1)[:, None] * np.eye(2)
        self.process_noise = ACCELERATION**2 * np.multiply.outer(units, [[0.25, 0.5], [0.5, 1]])

    def predict(self):
        motion = np.array([[1, 1], [0, 1]])
        self.means = self.means @ motion.T
        self.covariances = motion @ self.covariances @ motion.T + self.process_noise

    def update(self, values, variances):
        """Say whether they were within the gate."""
        innovations = values - self.means[:, 0]
        spreads = self.covariances[:, 0, 0] + variances
        gains = self.covariances[:, 0] / spreads[:, None]
        self.means += gains * innovations[:, None]
        self.covariances -= gains[:, :, None] * self.covariances[:, None, 0]
        return (innovations**2 < GATE * spreads).all()


class Tracking(Reference):
    """For consecutive frames of one user. A path's phase is new in each, and its place is not."""

    def fit(self):
        for path in self.paths:
            path.track.predict()
        self.move_to_tracks()
        if self.paths:
            self.refine()
            self.paths = [
                path for path in self.paths if energy(self.signal(path)) > GATE * self.noise
            ]
        self.search()
        if self.paths:
            self.update_tracks()
            self.move_to_tracks()

    def update_tracks(self):
        """The frame's own fit is the measurement, and its Cramér-Rao bound is its variance."""
        hessian, prior, _ = self.normal_equations()
        bounds = (self.noise / 2 * np.linalg.inv(hessian + prior)).diagonal()
        by_path = (
            each.reshape(len(self.paths), -1)[:, -4:] for each in (bounds, hessian.diagonal())
        )
        for path, variances, curvatures in zip(self.paths, *by_path, strict=True):
            values = np.append(path.taps, path.position)
            if not (path.track and path.track.update(values, variances)):
                units = 1 / np.maximum(curvatures / energy(self.signal(path)), 1)
                path.track = Track(values, variances, units)

    def move_to_tracks(self):
        """Put the paths where their filters say, and fit their amplitudes by least squares."""
        columns = []
        for path in self.paths:
            path.taps = path.track.means[0, 0]
            path.position = self.array.confined(path.track.means[1:, 0])
            columns += self.jacobian(path)[: len(path.amplitudes)]
        if columns:
            matrix = np.reshape(columns, (len(columns), -1)).T
            amplitudes = np.linalg.lstsq(matrix, (self.data * self.weights).ravel(), rcond=None)[0]
            for path, own in zip(self.paths, np.split(amplitudes, len(self.paths)), strict=True):
                path.amplitudes = own


def energy(values):
    return np.vdot(values, values).real


if __name__ == "__main__":
    from nfbpd_core import SystemConfig
    from nfbpd_core.sweep import run_sweep

    rows = run_sweep(
        "snr",
        config=SystemConfig(num_antennas=64, num_subcarriers=64, num_slots=8),
        methods=["bpd-refined", "bound"],
        estimators={"reference": Reference},
        points=[-5, 5, 15],
        trials=20,
        output="results",
    )
    for row in rows:
        print(f"{row.point:4g} dB  {row.method:12} {row.nmse_db:6.1f} dB")
