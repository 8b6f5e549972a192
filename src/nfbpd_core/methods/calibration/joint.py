"""The hardware and the rays of many frames, fitted together by Gauss-Newton.

A weak ray could imitate an error of the antennas, and then hold it in place. So only the strongest
rays are let in at first, and weaker ones as the errors go.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...config import chain_response
from ...frames import Frame
from ...model.grid import PolarGrid
from ...model.whitening import Whitener
from ..base import Options
from ..noise_level import Taps, noise_floor
from ..refined import Refined
from ..refined.slots.starts import Start
from .calibrator import at_least
from .measurement import MOST_RAYS, tilts
from .normal_equations import normal_equations, sampled_share

# Of a frame's energy, for a ray to be let in at each stage.
STAGES = (1.0, 1.0, 0.06, 0.02, 0.006, 2e-3, 6e-4, 2e-4, 1e-5)
_FIRST_VARIANCE, _LEAST_VARIANCE = 0.3, 1e-8  # of the antennas' gains
_SMALLEST, _DEEPEST = 0.02, 0.1  # an antenna's gain, and the passband's
_CHAIN_PRECISION, _FIXED = 1.0, 1e14  # of a chain's step, and of one that is held
_COMMON = 1e3  # times the prior's precision
_FEWEST_ANTENNAS = 4  # on a chain, for its gain to be told from theirs
# Rays that were searched for take more than their degrees of freedom; but never all there is.
_GREEDY, _LEAST_SPARE = 1.5, 0.15
_LEAST_ENERGY = 100.0  # noise variances; the gains could make a weaker ray out of noise
_PASSBAND_LLR = 8.0
_SAME_PLACE_RAD = 1.0  # rms


class Gains(NamedTuple):
    """On top of the config's own."""

    antennas: np.ndarray  # (N,)
    passband: np.ndarray  # (M,), ascending
    chains: np.ndarray  # (captures, N_RF)
    skews: np.ndarray  # (N_RF,), in taps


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
        options = Options(PolarGrid.default(whitener.config), MOST_RAYS, 1, False, only_rays=True)
        self._whitener, self._samples, self._taps = whitener, samples, Taps(whitener)
        self.rays, self._shapes = Refined(whitener, options), tilts(whitener)
        self._alignments: dict[int, Start] = {}
        self.begin()

    def begin(self) -> None:
        self.variance, self.seen, self.moved = _FIRST_VARIANCE, list[Seen](), 0.0

    def step(self, gains: Gains, least_share: float, every: int = 1) -> Gains:
        """From one frame in `every`."""
        whitener, (count, chains) = self._whitener, (len(gains.antennas), len(gains.skews))
        size = 2 * count + chains * (2 * len(gains.chains) + 1)
        information, gradient = np.zeros((size, size)), np.zeros(size)
        band, earlier, self.seen = np.zeros((2, len(gains.passband)), complex), self.seen, []
        for number, capture in self._fitted(gains, least_share, every):
            paths = self.rays.fitter.paths
            position = paths.state.positions[paths.strongest(1)[0]].copy()
            apart = [whitener.array.radians_apart(position, each.position) for each in earlier]
            repeats = max(np.count_nonzero(np.less(apart, _SAME_PLACE_RAD)), 1)
            misfit, level = self._misfit(repeats / max(len(earlier), 1))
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

    def _fitted(self, gains: Gains, least_share: float, every: int) -> Iterator[tuple[int, int]]:
        whitener, fitter, config = self._whitener, self.rays.fitter, self._whitener.config
        passband, fitter.least_share = gains.passband[np.argsort(whitener.rows)], least_share
        responses = (
            chain_response(config, each, gains.skews / config.bandwidth_hz) for each in gains.chains
        )
        hardware = [whitener.hardware(gains.antennas, passband, each) for each in responses]
        for number, (capture, frame) in list(enumerate(self._samples))[::every]:
            buffer = fitter.residual.observed
            fitter.start = self._alignments.get(number) if least_share < 1 else None
            own = whitener.for_combiner(frame.combiner)
            fitter.fit(own.apply(frame.observations, frame.present, buffer, hardware[capture]))
            if slots := fitter.slots:
                self._alignments[number] = partial(slots.begin, slots.radians, slots.taps)
            if (
                fitter.paths.state.energies[fitter.paths.live].sum()
                > _LEAST_ENERGY * fitter.paths.noise
            ):
                yield number, capture

    def _misfit(self, share: float) -> tuple[float, float]:
        """The energy left above the noise; and that in a row at each delay which has some, before
        the fit took its part. This frame's place has such a `share` of all frames.
        """
        residual, rows = self.rays.fitter.residual, self.rays.fitter.paths.sensing.num_rows
        values = (residual.values / np.sqrt(residual.colour)[:, None])[self._taps.comb]
        profile = self._taps.powers(values, tapered=True).sum(axis=1, dtype=float) / rows
        floor = float(noise_floor(profile, rows)[0])
        excess = (profile - floor) * (profile > floor * (1 + 4 / np.sqrt(rows)))
        level, paths = 2 * excess @ excess / max(excess.sum(), 1e-300), self.rays.fitter.paths
        used = _GREEDY * paths.state.dof[paths.live].sum() + share * len(paths.sensing.gains)
        used += len(paths.sensing.live) / 2 * bool(self.rays.fitter.slots)
        spare = 1 - used * level / max(excess.sum() * rows, 1e-300)
        return float(excess.sum() * rows), float(level / max(spare, _LEAST_SPARE))

    def _solve(self, gains: Gains, information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The antennas scatter about their mean by a variance that is learnt as well."""
        whitener, own, count = self._whitener, gains.antennas, len(gains.antennas)
        live, wiring = whitener.live_rows.any(axis=0), whitener.wiring
        is_free = live & (np.arange(len(live)) != live.argmax())
        has_gain = is_free & (wiring is None or wiring.sum(axis=1).min() >= _FEWEST_ANTENNAS)
        held = np.where(
            [*[has_gain] * (2 * len(gains.chains)), is_free], _CHAIN_PRECISION, _FIXED
        ).ravel()
        turns = np.hstack([np.diag(-own.imag), np.diag(own.real)])  # a step for each phase
        slopes = self._shapes[:-1] @ turns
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
        turns /= np.abs(own)[:, None].clip(0.5) * np.abs(own)[:, None]
        self.covariance = turns @ antennas @ turns.T
        return change

    def _moved(self, gains: Gains, change: np.ndarray) -> Gains:
        own, count = gains.antennas, len(gains.antennas)
        step = change[:count] + 1j * change[count : 2 * count]
        # A tilt of any size is a turn, which a sum would give only while it is small.
        sizes = np.abs(own)
        tilt = (
            np.linalg.lstsq((self._shapes * sizes).T, (step * own.conj()).imag / sizes, rcond=None)[
                0
            ]
            @ self._shapes
        )
        antennas = (own + step - 1j * tilt * own) * np.exp(1j * tilt)
        antennas = at_least(antennas / np.sqrt(np.mean(np.abs(antennas) ** 2)), _SMALLEST)
        by_chain, skews = np.split(change[2 * count :], [-len(gains.skews)])
        levels, phases = by_chain.reshape(len(gains.chains), 2, -1).transpose(1, 0, 2)
        chains = at_least(gains.chains * (1 + levels + 1j * phases), _SMALLEST)
        return Gains(antennas, gains.passband, chains, gains.skews + skews.clip(-0.5, 0.5))

    def _passband(self, own: np.ndarray, matches: np.ndarray, powers: np.ndarray) -> np.ndarray:
        has_pilot, powers = self._whitener.has_pilot, powers.real
        raw = (own * (1 + matches / powers.clip(1e-300)) * has_pilot).astype(np.complex64)
        fit = self.rays.tables.basis.smooth(raw[None], np.zeros(1), powers[has_pilot].mean()[None])
        if not fit.llr[0] > _PASSBAND_LLR:
            return np.ones_like(own)
        smooth = at_least(fit.gains[0].astype(complex), _DEEPEST)
        return smooth / np.sqrt(np.mean(np.abs(smooth[has_pilot]) ** 2))
