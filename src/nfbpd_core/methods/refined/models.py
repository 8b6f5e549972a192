"""The estimates of a single frame: its paths with the diffuse term, and that term alone."""

import math
from functools import cached_property

import numpy as np

from ...kernels.paths.tracks import FEW_PATHS
from ...metrics import quotient, total_power
from ...model.whitening import Whitened
from ..noise_level import SIGNIFICANT, Noise
from .choose import Candidate, Model, choose
from .config_mismatch import has_swapped_band, has_wrong_pilots
from .diffuse.oamp import Field, holds_channel
from .error_prediction import blind_error, distortion_error, fitting_error, undetected_error
from .fitting import Fit, PathFitter
from .history.checks import Checks
from .miscalibration import Miscalibration
from .plan import Plan
from .report import Report, report
from .tables import Tables

DENSE_NMSE = 0.06  # paths that leave more may be fitting a dense channel, and doing harm
_SHRUNK_NMSE = 0.1
_UNFAIR_POWER = 2.0  # times what the unseen dimensions would hold of any channel
_ITERATIONS, _ITERATIONS_ALONE = 3, 8
# Of the noise: so strong a field includes undetected paths and antenna errors.
_STRONG_DIFFUSE = 0.1
_NO_FIELD = Field(None, 0.0, 0.0)
_NO_DISTORTION = np.zeros(1)


def cold_channel(
    tables: Tables, fitter: PathFitter, frame: Whitened, plan: Plan
) -> tuple[np.ndarray, Fit]:
    """With no validation. It leaves the frame as it is."""
    fit = fitter.fit(fitter.copied(frame), plan)
    return Models(tables, fit, report(tables, fit)).best(Checks()).channel, fit


class Models:
    """Of one fit. Each is computed only when it is asked for."""

    def __init__(self, tables: Tables, fit: Fit, found: Report) -> None:
        self._diffuse = tables.diffuse
        self.fit = fit
        self.found = found
        self._residual = fit.paths.residual
        known = fit.known_noise
        self._noise = Noise(fit.paths.noise if known is None else known, 0.0)
        self._distortion = _NO_DISTORTION
        self._has_diffuse = bool(fit.fault) or self._holds_channel() or not found.paths
        if self._has_diffuse:
            if known is None or fit.fault:
                self._noise = self._diffuse.noise(self._residual, bool(found.paths or fit.fault))
            self._distortion = self._diffuse.distortion(self._residual, self._noise)

    def best(self, checks: Checks) -> Candidate:
        if self.fit.fault:
            return self._checked(self._spoilt(self.fit.fault))
        field, signal, error = self._beside_paths(checks, _ITERATIONS)
        channel = self._with(self.found.channel, field)
        alone = None
        if self.found.paths and self._has_diffuse and error > DENSE_NMSE * signal:
            rays = self.found.channel[self.fit.frame.whitener.rows] / self._residual.scale
            error += self._diffuse.stray_error(self._residual, rays)
            alone = self.alone
        return self._checked(choose(self._candidate(channel, field, signal, error), alone))

    def rays(self) -> Candidate:
        """The paths with nothing beside them."""
        field, signal, error = self._beside_paths(Checks(), None)
        return self._checked(self._candidate(self.found.channel, field, signal, error))

    @cached_property
    def alone(self) -> Candidate | None:
        """The diffuse term without the paths. Its residual cross-validates it."""
        if not self.found.paths or self.fit.frame.whitener.blind_share:
            return None
        field = self._field(self._residual.observed, 0, _ITERATIONS_ALONE)
        if field.channel is None:
            return None
        channel = self._with(np.zeros_like(self.found.channel), field)
        own = self._candidate(channel, field, field.power, field.error)
        return own._replace(model=Model.FIELD, is_validated=True)

    def shrunk(self, channel: np.ndarray, error: float, most: float) -> np.ndarray:
        """With a Wiener weight on what the combiner does not see, if the paths have invented this
        `error`. It is `most` at most. The estimate then tends to that of least squares.
        """
        is_invented = error > _SHRUNK_NMSE * self.found.power > 0
        if not (is_invented or most < 1):
            return channel
        svd = self._residual.sensing.svd
        scaled = channel / np.float32(self._residual.scale)
        unseen = scaled - svd.to_antennas.apply(svd.from_antennas.apply(scaled))
        power = total_power(unseen) / unseen.size
        rank = len(svd.values)
        if rank >= scaled.shape[1] or not power:
            return channel
        fair = (total_power(scaled) / scaled.size - power) * (scaled.shape[1] - rank) / rank
        weight = max(1 - error / power, 0) * min(_UNFAIR_POWER * fair / power, 1)
        weight = min(weight, most) if is_invented else most
        return channel - unseen * np.float32((1 - weight) * self._residual.scale)

    def _beside_paths(self, checks: Checks, iterations: int | None) -> tuple[Field, float, float]:
        """The diffuse term, and the power and the error of it and the paths together.

        With no `iterations` it is left out, and all of it is error.
        """
        fit, paths, table = self.fit, self.fit.paths, self.found.table
        error = fitting_error(fit.frame.whitener, paths, table, self._noise.variance)
        # A direction's error goes with the cube of the aperture that noisy chains leave.
        error = error / fit.covariance.aperture**3 + fit.covariance.nulled_error(paths, table)
        field = _NO_FIELD
        if self._has_diffuse:
            error += distortion_error(paths, float(self._distortion.mean()))
            field = self._field(self._residual.values, error, iterations or 0)
        if iterations is None:
            field = Field(None, field.power, field.power)
        missed = 0.0
        if field.power < _STRONG_DIFFUSE * self._noise.variance:
            missed = undetected_error(paths, table, fit.threshold)
            missed += checks.antenna_error(fit, self.found.power, error)
        signal = self.found.power + field.power
        error += max(missed, field.error) + blind_error(self.found.blind_share, paths.count, signal)
        return field, signal, error

    def _spoilt(self, fault: Miscalibration) -> Candidate:
        """Rays that the hardware has spoilt. A linear estimate joins them, unless what they leave
        may be distortion from the RF chains.
        """
        residual, whitener, channel = self._residual, self.fit.frame.whitener, self.found.channel
        signal = self.found.power / max(1 - fault.missed, 1e-3)
        noise = fault.noise
        nmse = fault.missed
        is_linear = not whitener.has_switch or residual.sensing.is_one_to_one
        if residual.sounded is None and (fault.gains is not None or is_linear):
            left = residual.values
            if fault.gains is not None:
                channel = channel * fault.gains
                scaled = channel[whitener.rows] / np.float32(residual.scale)
                sensed = residual.sensing.forward.apply(scaled)
                left = residual.observed - sensed * whitener.has_pilot[:, None]
            field = self._field(left, 0, 0)
            channel = self._with(channel, field)
            noise = self._noise.variance
            error = field.error + fitting_error(whitener, self.fit.paths, self.found.table, noise)
            is_hybrid = len(residual.sensing.svd.values) < len(channel[0]) or self._distortion.any()
            nmse = min(float(max(nmse if is_hybrid else 0, error / max(signal, 1e-300))), 1.0)
        return Candidate(Model.PATHS, channel, signal, noise, nmse * signal, nmse, has_fault=True)

    def _field(self, values: np.ndarray, other_error: float, iterations: int) -> Field:
        levels = self._noise, self._distortion, self.fit.paths.budget, other_error
        return self._diffuse.fit(self._residual.sensing, values, *levels, iterations)

    def _with(self, channel: np.ndarray, field: Field) -> np.ndarray:
        if field.channel is None:
            return channel
        both = channel.copy()
        both[self.fit.frame.whitener.rows] += field.channel * np.float32(self._residual.scale)
        return both

    def _candidate(
        self, channel: np.ndarray, field: Field, signal: float, error: float
    ) -> Candidate:
        noise, paths = self._noise, self.fit.paths
        nmse = min(error / signal, 1.0) if signal else 1.0
        may_be_channel = field.channel is None and self._residual.sensing.is_one_to_one
        is_known = self.fit.plan.known_noise is not None or (noise.is_known and not may_be_channel)
        return Candidate(
            Model.PATHS,
            channel,
            signal,
            noise.variance if is_known else math.nan,
            error,
            nmse if math.isfinite(noise.deviation) else math.nan,
            is_clean=not field.power,
            is_sparse=not (field.power or paths.any_gain) and paths.count <= FEW_PATHS,
            is_distorted=self._has_diffuse and bool(self._distortion.any()),
        )

    def _checked(self, candidate: Candidate) -> Candidate:
        """For signs of another config. A few rays cannot imitate a swapped band."""
        frame = self.fit.frame
        snr = quotient(candidate.signal, candidate.noise)
        may_be_swapped = not (candidate.is_sparse or self.fit.synthesis)
        if has_wrong_pilots(frame.whitener, self.found, frame.scale, snr) or (
            may_be_swapped and has_swapped_band(frame.whitener, self._residual.observed)
        ):
            return candidate._replace(nmse=1.0, is_mismatched=True)
        return candidate

    def _holds_channel(self) -> bool:
        """Whether the residual shows more than noise. These tests cost a clean frame nothing."""
        fit, known = self.fit, self.fit.known_noise
        chance = SIGNIFICANT / math.sqrt(fit.paths.sensing.num_samples)
        if fit.has_detection or (known and fit.paths.noise > known * (1 + chance)):
            return True
        return not fit.is_quick and holds_channel(self._residual)
