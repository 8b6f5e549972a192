"""The hardware and the rays of many frames, fitted together by Gauss-Newton.

A weak ray could imitate an error of the antennas, and then hold it in place. So only the strongest
rays are let in at first, and weaker ones as the errors go.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...frames import Frame
from ...model.whitening import Whitener
from ..noise_level import noise_floor
from ..refined.fitting import Fit, PathFitter
from ..refined.plan import only_rays
from ..refined.search.detection import LOCK_ENERGY
from ..refined.slots.starts import Alignment
from ..refined.tables import Tables
from .gains import FEWEST_ANTENNAS, SMALLEST, Gains, at_least, smooth_passband
from .measurement import MOST_RAYS, tilts
from .normal_equations import normal_equations, sampled_share

# Of a frame's energy, for a ray to be let in at each stage.
STAGES = (1.0, 1.0, 0.06, 0.02, 0.006, 2e-3, 6e-4, 2e-4, 1e-5)
_FIRST_VARIANCE, _LEAST_VARIANCE = 0.3, 1e-8  # of the antennas' gains
_CHAIN_PRECISION, _FIXED = 1.0, 1e14  # of a chain's step, and of one that is held
_COMMON = 1e3  # times the prior's precision
# Rays that were searched for take more than their degrees of freedom; but never all there is.
_GREEDY, _LEAST_SPARE = 1.5, 0.15
_SAME_PLACE_RAD = 1.0  # rms


class Sample(NamedTuple):
    capture: int
    frame: Frame


class Seen(NamedTuple):
    """What the rays of one frame came to."""

    capture: int
    position: np.ndarray  # of the strongest
    rays: int
    explained: float  # their share of the frame's energy
    misfit: float  # the share that is neither they nor noise


class JointFit:
    """Attributes are as of the last step.

    Attributes:
        seen: for each frame with a ray.
        variance: of the antennas' gains about their mean.
        covariance: (N, N), of their phases.
        moved: the step's mean square.
        slope_information: what the frames alone say of a phase slope of 1 radian rms.
    """

    def __init__(self, whitener: Whitener, samples: Sequence[Sample]) -> None:
        self._whitener = whitener
        self._samples = samples
        self.tables = Tables(whitener)
        self._fitter = PathFitter(self.tables, MOST_RAYS)
        self._shapes = tilts(whitener)
        self._alignments: dict[int, Alignment | None] = {}
        self.begin()

    def begin(self) -> None:
        self.variance, self.seen, self.moved = _FIRST_VARIANCE, list[Seen](), 0.0

    def step(self, gains: Gains, least_share: float, every: int = 1) -> Gains:
        """From one frame in `every`."""
        whitener, (count, chains) = self._whitener, (len(gains.antennas), len(gains.skews))
        size = 2 * count + chains * (2 * len(gains.chains) + 1)
        information, gradient = np.zeros((size, size)), np.zeros(size)
        band, earlier, self.seen = np.zeros((2, len(gains.passband)), complex), self.seen, []
        for number, capture, fit in self._fitted(gains, least_share, every):
            paths = fit.paths
            position = paths.state.positions[paths.strongest(1)[0]].copy()
            apart = [whitener.array.radians_apart(position, each.position) for each in earlier]
            repeats = max(np.count_nonzero(np.less(apart, _SAME_PLACE_RAD)), 1)
            misfit, level = self._misfit(fit, repeats / max(len(earlier), 1))
            whole = paths.residual.energy + paths.state.energies[paths.live].sum()
            self.seen.append(
                Seen(
                    capture,
                    position,
                    paths.count,
                    1 - paths.residual.energy / whole,
                    misfit / whole,
                )
            )
            # What the rays leave is the same in each frame from one place, so it does not average.
            noise = paths.noise + level * repeats * sampled_share(whitener)
            found = normal_equations(whitener, paths, gains.antennas, number, noise, repeats)
            at = np.r_[
                : 2 * count,
                2 * (count + capture * chains) + np.arange(2 * chains),
                size - chains : size,
            ]
            information[np.ix_(at, at)] += found.information
            gradient[at] += found.gradient
            model, weight = paths.residual.model, 1 / (paths.noise + level * repeats)
            band += [
                weight * np.einsum("mr,mr->m", model.conj(), each)
                for each in (paths.residual.values, model)
            ]
        if not self.seen:
            return gains
        change = self._solve(gains, information, gradient)
        moved = self._moved(gains, change)._replace(passband=self._passband(gains.passband, *band))
        self.moved = float(
            np.mean(np.abs(moved.antennas - gains.antennas) ** 2)
            + np.mean(change[2 * count :] ** 2)
        )
        return moved

    def _fitted(
        self, gains: Gains, least_share: float, every: int
    ) -> Iterator[tuple[int, int, Fit]]:
        """Each frame's number, capture and rays. The gains could make weak rays out of noise."""
        whitener, fitter = self._whitener, self._fitter
        hardware = [gains._replace(chains=each).hardware(whitener) for each in gains.chains]
        for number, (capture, frame) in list(enumerate(self._samples))[::every]:
            known = self._alignments.get(number) if least_share < 1 else None
            given = frame.observations, frame.present, fitter.buffer, hardware[capture]
            whitened = whitener.for_combiner(frame.combiner).apply(*given)
            fit = fitter.fit(whitened, only_rays(least_share)._replace(alignment=known))
            self._alignments[number] = fit.alignment
            if fit.paths.state.energies[fit.paths.live].sum() > LOCK_ENERGY * fit.paths.noise:
                yield number, capture, fit

    def _misfit(self, fit: Fit, share: float) -> tuple[float, float]:
        """The energy left above the noise; and that in a row at each delay which has some, before
        the fit took its part. This frame's place has such a `share` of all frames.
        """
        paths, residual, taps = fit.paths, fit.paths.residual, self.tables.taps
        rows = paths.sensing.num_rows
        values = (residual.values / np.sqrt(residual.colour)[:, None])[taps.comb]
        profile = taps.powers(values, tapered=True).sum(axis=1, dtype=float) / rows
        floor = float(noise_floor(profile, rows)[0])
        excess = (profile - floor) * (profile > floor * (1 + 4 / np.sqrt(rows)))
        level = 2 * excess @ excess / max(excess.sum(), 1e-300)
        used = _GREEDY * paths.state.dof[paths.live].sum() + share * len(paths.sensing.gains)
        used += len(paths.sensing.live) / 2 if fit.slots else 0
        spare = 1 - used * level / max(excess.sum() * rows, 1e-300)
        return float(excess.sum() * rows), float(level / max(spare, _LEAST_SPARE))

    def _solve(self, gains: Gains, information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The antennas scatter about their mean by a variance that is learnt as well."""
        whitener, own, count = self._whitener, gains.antennas, len(gains.antennas)
        live, wiring = whitener.live_rows.any(axis=0), whitener.wiring
        is_free = live & (np.arange(len(live)) != live.argmax())
        has_gain = is_free & (wiring is None or wiring.sum(axis=1).min() >= FEWEST_ANTENNAS)
        held = np.where(
            [*[has_gain] * (2 * len(gains.chains)), is_free], _CHAIN_PRECISION, _FIXED
        ).ravel()
        by_phase = np.hstack([np.diag(-own.imag), np.diag(own.real)])  # a step for each phase
        slopes = self._shapes[:-1] @ by_phase
        self.slope_information = float(
            np.linalg.eigvalsh(slopes @ information[: 2 * count, : 2 * count] @ slopes.T)[0]
        )

        away = own - own.mean()
        precision = np.append(np.full(2 * count, 2 / self.variance), held)
        gradient[: 2 * count] -= 2 / self.variance * np.append(away.real, away.imag)
        # A gain of all antennas together is the rays' own, and the prior must not shrink it.
        common = np.array([np.append(each.real, each.imag) for each in (own, 1j * own)])
        information[: 2 * count, : 2 * count] += (
            common.T @ common * (_COMMON / self.variance / count)
        )
        # Rounding leaves the directions that no frame tells with a little information either way.
        precision += 3e-6 * information.diagonal().clip(0)
        inverse = scipy.linalg.inv(information + np.diag(precision))
        change, antennas = inverse @ gradient, inverse[: 2 * count, : 2 * count]
        scatter = np.var(own + change[:count] + 1j * change[count : 2 * count])
        told = max(1 - np.trace(antennas) / count / self.variance, 0.05)
        self.variance = min(max(float(scatter / told), _LEAST_VARIANCE, self.variance / 100), 2.0)
        by_phase /= np.abs(own)[:, None].clip(0.5) * np.abs(own)[:, None]
        self.covariance = by_phase @ antennas @ by_phase.T
        return change

    def _moved(self, gains: Gains, change: np.ndarray) -> Gains:
        own, count = gains.antennas, len(gains.antennas)
        step = change[:count] + 1j * change[count : 2 * count]
        # A tilt of any size is a rotation, which a sum would give only while it is small.
        sizes = np.abs(own)
        tilt = (
            np.linalg.lstsq((self._shapes * sizes).T, (step * own.conj()).imag / sizes, rcond=None)[
                0
            ]
            @ self._shapes
        )
        antennas = (own + step - 1j * tilt * own) * np.exp(1j * tilt)
        antennas = at_least(antennas / np.sqrt(np.mean(np.abs(antennas) ** 2)), SMALLEST)
        by_chain, skews = np.split(change[2 * count :], [-len(gains.skews)])
        levels, phases = by_chain.reshape(len(gains.chains), 2, -1).transpose(1, 0, 2)
        chains = at_least(gains.chains * (1 + levels + 1j * phases), SMALLEST)
        return Gains(antennas, gains.passband, chains, gains.skews + skews.clip(-0.5, 0.5))

    def _passband(self, own: np.ndarray, matches: np.ndarray, powers: np.ndarray) -> np.ndarray:
        has_pilot, powers = self._whitener.has_pilot, powers.real
        raw = own * (1 + matches / powers.clip(1e-300)) * has_pilot
        smooth = smooth_passband(self.tables.basis, raw, powers[has_pilot].mean())
        if smooth is None:
            return np.ones_like(own)
        smooth = smooth.astype(complex)
        return smooth / np.sqrt(np.mean(np.abs(smooth[has_pilot]) ** 2))
