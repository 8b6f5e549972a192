"""The end of a frame: the diffuse term joins the paths, and the estimate's error is predicted."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...metrics import total_power
from ...model.whitening import Whitener
from ..noise_level import SIGNIFICANT, Noise
from .diffuse.oamp import Diffuse, Field, holds_channel
from .error_prediction import (
    antenna_error,
    blind_error,
    distortion_error,
    fitting_error,
    undetected_error,
)
from .miscalibration import Miscalibration
from .paths.pathset import PathSet
from .report import Report

_SHRUNK_NMSE = 0.1
_UNFAIR_POWER = 2.0  # times what the unseen dimensions would hold of any channel
_ITERATIONS, _ITERATIONS_ALONE = 3, 8
_FALLBACK_NMSE = 0.06  # of the power: with more error than this, the paths may be doing harm
# The paths' predicted error may be 25% low; the field's is measured.
_PATHS_OPTIMISM = 1.25
# Of the noise: so strong a field includes undetected paths and antenna errors.
_STRONG_DIFFUSE = 0.1
_CHECK_EVERY = 16  # tracked frames between estimates of the antennas' errors
# The same above this NMSE, which a calibration may be mending.
_ANTENNA_NMSE, _CHECK_SOONER = 1e-4, 4
_NO_FIELD = Field(None, 0.0, 0.0)


class Outcome(NamedTuple):
    """Powers are per antenna and subcarrier, in the frame's scaled units."""

    signal: float
    nmse: float  # if the model holds; NaN if noise cannot be told from a channel with no paths
    noise: float
    is_clean: bool  # the paths left only noise
    has_fault: bool = False  # of the hardware
    is_dense: bool = False  # the diffuse term has taken the paths' place
    is_misread: bool = False  # the observations are no channel's, under this config and combiner


class ResidualStatus(NamedTuple):
    """What the search knows of the residual."""

    has_detection: bool  # at some delays, or the search was cut short
    is_quick: bool  # no stronger than when a thorough search last found nothing
    threshold: float
    known_noise: float | None
    nulled_error: float  # that the cancelling of interferers hides
    aperture: float  # the share that noisy chains leave; a direction's error goes with its cube
    blind_share: float  # of the directions


class Finaliser:
    def __init__(self, diffuse: Diffuse, paths: PathSet, only_rays: bool) -> None:
        self._diffuse, self._paths = diffuse, paths
        self._only_rays, self._antenna_nmse, self._age = only_rays, 0.0, 0
        self._last_found, self._is_in_doubt = 0.0, False
        # The frame's fit with no paths, or what makes it when it is first needed.
        self._alone: Field | Callable[[], Field] = _NO_FIELD

    @property
    def _whitener(self) -> Whitener:
        return self._paths.residual.whitener

    def finalise(
        self,
        fit: Report,
        left: ResidualStatus,
    ) -> Outcome:
        """Add the diffuse term to `fit.channel`."""
        whitener, paths, residual = self._whitener, self._paths, self._paths.residual
        signal = fit.power
        has_diffuse = self._holds_channel(left) or not fit.paths
        noise = (
            Noise(paths.noise, 0.0) if left.known_noise is None else Noise(left.known_noise, 0.0)
        )
        if has_diffuse and left.known_noise is None:
            noise = self._diffuse.noise(residual, bool(fit.paths))
        error = (
            fitting_error(whitener, paths, fit, noise.variance) / left.aperture**3
            + left.nulled_error
        )
        field, distortion = _NO_FIELD, np.zeros(1)
        if has_diffuse:
            distortion = self._diffuse.distortion(residual, noise)
            error += distortion_error(paths, float(distortion.mean()))
            iterations = _ITERATIONS * (not self._only_rays)
            field = self._diffuse.fit(
                residual.sensing,
                residual.values,
                noise,
                distortion,
                paths.budget,
                error,
                iterations,
            )
        if self._only_rays:
            field = Field(None, field.power, field.power)
        missed = 0.0
        if field.power < _STRONG_DIFFUSE * noise.variance:
            missed = undetected_error(paths, fit, left.threshold)
            missed += self._antenna_error(signal, error, left.is_quick)
        channel, signal = fit.channel, signal + field.power
        error += max(missed, field.error) + blind_error(left.blind_share, paths.count, signal)

        self._alone, is_dense = _NO_FIELD, False
        if fit.paths and not (self._only_rays or whitener.blind_share):
            levels = noise, distortion
            fitting = residual.sensing, residual.observed, *levels, paths.budget, 0
            self._alone = partial(self._diffuse.fit, *fitting, _ITERATIONS_ALONE)
        if fit.paths and error > _FALLBACK_NMSE * signal and has_diffuse and not self._only_rays:
            error += self._diffuse.stray_error(residual, channel[whitener.rows] / residual.scale)
            if alone := self._better_alone(error):
                channel[:], field, signal, error, is_dense = (
                    0,
                    alone,
                    alone.power,
                    alone.error,
                    True,
                )
        if field.channel is not None:
            channel[whitener.rows] += field.channel * np.float32(residual.scale)
        nmse = min(error / signal, 1.0) if signal else 1.0
        nmse = nmse if math.isfinite(noise.deviation) else math.nan
        may_be_channel = field.channel is None and residual.sensing.is_one_to_one
        is_known = left.known_noise is not None or (noise.is_known and not may_be_channel)
        return Outcome(
            signal,
            nmse,
            noise.variance if is_known else math.nan,
            not field.power,
            is_dense=is_dense,
            is_misread=has_diffuse and bool(distortion.any()),
        )

    def fall_back(self, fit: Report, outcome: Outcome, nmse: float) -> float | None:
        """If the diffuse term alone beats an estimate of this NMSE, take it; return its NMSE."""
        is_open = nmse > _FALLBACK_NMSE and not (outcome.is_dense or outcome.has_fault)
        if not (is_open and (alone := self._better_alone(nmse * outcome.signal / _PATHS_OPTIMISM))):
            return None
        assert alone.channel is not None
        fit.channel[self._whitener.rows] = alone.channel * np.float32(self._paths.residual.scale)
        return alone.error / alone.power

    def _better_alone(self, error: float) -> Field | None:
        alone = self._alone = self._alone() if callable(self._alone) else self._alone
        return (
            alone if alone.channel is not None and alone.error < _PATHS_OPTIMISM * error else None
        )

    def finalise_spoilt(self, fit: Report, fault: Miscalibration) -> Outcome:
        """The same for rays that the hardware has spoilt. A linear estimate joins them, unless
        what they leave may be distortion from the RF chains.
        """
        whitener, paths, residual = self._whitener, self._paths, self._paths.residual
        channel, left, scale = fit.channel, residual.values, np.float32(residual.scale)
        outcome = Outcome(
            fit.power / max(1 - fault.missed, 1e-3), fault.missed, fault.noise, False, True
        )
        if residual.sounded is not None:
            return outcome
        if fault.gains is not None:
            channel *= fault.gains
            sensed = residual.sensing.forward.apply(channel[whitener.rows] / scale)
            left = residual.observed - sensed * whitener.has_pilot[:, None]
        elif whitener.has_switch and not residual.sensing.is_one_to_one:
            return outcome
        noise = self._diffuse.noise(residual, True)
        distortion = self._diffuse.distortion(residual, noise)
        field = self._diffuse.fit(residual.sensing, left, noise, distortion, paths.budget, 0, 0)
        if field.channel is not None:
            channel[whitener.rows] += field.channel * scale
        error = field.error + fitting_error(whitener, paths, fit, noise.variance)
        is_hybrid = len(residual.sensing.svd.values) < len(channel[0]) or distortion.any()
        nmse = max(fault.missed * is_hybrid, error / max(outcome.signal, 1e-300))
        return outcome._replace(nmse=min(float(nmse), 1.0), noise=noise.variance)

    def shrink_unseen(self, fit: Report, error: float, most: float) -> None:
        """A Wiener weight for what the combiner does not see, if the paths have invented this much.

        It is `most` at most. The estimate then tends to that of least squares.
        """
        is_invented = error > _SHRUNK_NMSE * fit.power > 0
        if not (is_invented or most < 1):
            return
        residual = self._paths.residual
        svd, scaled = residual.sensing.svd, fit.channel / np.float32(residual.scale)
        unseen = scaled - svd.to_antennas.apply(svd.from_antennas.apply(scaled))
        power, rank = total_power(unseen) / unseen.size, len(svd.values)
        if rank < scaled.shape[1] and power:
            fair = (total_power(scaled) / scaled.size - power) * (scaled.shape[1] - rank) / rank
            weight = max(1 - error / power, 0) * min(_UNFAIR_POWER * fair / power, 1)
            weight = min(weight, most) if is_invented else most
            fit.channel[:] -= unseen * np.float32((1 - weight) * residual.scale)

    def _holds_channel(self, left: ResidualStatus) -> bool:
        """Whether the residual shows more than noise. These tests cost a clean frame nothing."""
        chance = SIGNIFICANT / math.sqrt(self._paths.sensing.num_samples)
        if left.has_detection or (
            left.known_noise and self._paths.noise > left.known_noise * (1 + chance)
        ):
            return True
        return not left.is_quick and holds_channel(self._paths.residual)

    def _antenna_error(self, signal: float, other_error: float, is_quick: bool) -> float:
        """Such errors last and chance does not, so among tracked frames two in a row must agree."""
        every = _CHECK_SOONER if self._antenna_nmse > _ANTENNA_NMSE else _CHECK_EVERY
        self._age = (self._age + 1) % every * (is_quick and not self._is_in_doubt)
        if not self._age:
            found = antenna_error(self._whitener, self._paths) / max(signal, 1e-300)
            is_large = found > _FALLBACK_NMSE / 10  # it could set the verdict
            agreed = min(found, self._last_found) * is_quick
            self._antenna_nmse = agreed if is_quick and not is_large else found
            self._is_in_doubt = (
                is_large or found > 2 * agreed + other_error / max(signal, 1e-300) / 4
            )
            self._last_found = found
        return self._antenna_nmse * signal
