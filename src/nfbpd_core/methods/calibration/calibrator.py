"""From calibration measurements to the gains that frames are estimated with."""

import copy
import math
from typing import NamedTuple

import numpy as np

from ...estimate import ANGLE, ANTENNAS, GAINS
from ...model.array import array_of
from ...model.whitening import Hardware, Whitener
from ..refined.paths.frequency_basis import FrequencyBasis
from .gains import (
    DIRECTIONS_NEEDED,
    FEWEST_ANTENNAS,
    SMALLEST,
    Gains,
    at_least,
    is_distinct,
    smooth_passband,
)
from .kalman import KalmanFilter
from .measurement import Measurement, tilts

_FIRST_MEASUREMENTS, _AFTER_A_CHANGE = 40, 8  # frames in a row that are learnt from
# Powers of a step: too large for a fine fit, and for other measurements.
_LARGE_STEP, _DOMINANT_STEP = 0.01, 0.05
_UNSETTLED = 0.25  # of the last step's power, that is taken to be still wrong
_RADIANS_A_TAP = math.pi / math.sqrt(3)  # rms over the band
_FEWEST_TILTS, _TILTS, _TILT_SIGMAS = 6, 64, 5.0  # rays, and standard deviations
_BY_MEDIAN = 1.5  # a standard deviation, over the median deviation
_QUARTER_BEAM = 0.45  # radians rms
_OWN_GAINS = 9.0  # times what the scatter of a chain's antennas gives
_LEVELLING_STEPS = 4


class CalibrationState(NamedTuple):
    gains: Gains
    hardware: Hardware
    in_channel: np.ndarray | None  # the antennas' and the passband's gains; None if they are 1
    error: float  # the NMSE that it causes
    not_yet_known: tuple[str, ...]


class Calibrator:
    """One thread at a time.

    Attributes:
        eager: for how many more frames it wants a measurement from each.
        has_large_error: the last measurement found one.
        since_large_error: measurements since one did.
        large_steps: how many there have been, with restarts.
    """

    def __init__(self, whitener: Whitener) -> None:
        config = whitener.config
        self._whitener, self._band, self._shapes = (
            whitener,
            FrequencyBasis(whitener),
            tilts(whitener),
        )
        self._passband = KalmanFilter(np.ones(whitener.num_pilots))
        self.has_large_error, self.since_large_error, self.large_steps = False, math.inf, 0
        self._wiring, self._largest = whitener.wiring, 0.0
        self.restart(np.ones(config.num_antennas), np.ones(config.num_rf_chains))

    def restart(self, antennas: np.ndarray | None = None, chains: np.ndarray | None = None) -> None:
        """Begin anew from these gains. None keeps what is known."""
        if chains is not None:
            self._chains = KalmanFilter(np.append(chains, np.zeros(len(chains))))
        if antennas is not None:
            self._antennas = KalmanFilter(antennas)
            self._tilt = np.zeros(len(self._shapes))
            self._directions: list[np.ndarray] = []
            self._tilts: list[tuple[np.ndarray, float]] = []
            self._tilt_precision = self._equations = 0.0
            self._unproven = _AFTER_A_CHANGE if (antennas != 1).any() else 0
        self.eager, self.large_steps = _FIRST_MEASUREMENTS, self.large_steps + 1
        self.known = self._make_state()

    def copy(self) -> "Calibrator":
        twin = copy.copy(self)
        filters = map(copy.copy, (self._antennas, self._passband, self._chains))
        twin._antennas, twin._passband, twin._chains = filters
        return twin

    def trial(
        self, antennas: np.ndarray | None = None, chains: np.ndarray | None = None
    ) -> Hardware:
        """What `restart` would give."""
        twin = copy.copy(self)
        twin.restart(antennas, chains)
        return twin.known.hardware

    def note_large_error(self) -> None:
        self.since_large_error = 0

    def pass_over(self) -> None:
        """A frame that has no measurement to give."""
        self.eager = max(self.eager - 1, 0)

    def learn(self, measurement: Measurement) -> None:
        """From a frame that had the `known` calibration."""
        self.eager, self._largest, self._has_changed = max(self.eager - 1, 0), 0.0, False
        self._learn_chains(measurement)
        if self._largest < _DOMINANT_STEP or self._wiring is not None:
            self._learn_passband(measurement)
            self._learn_antennas(measurement)
        self.has_large_error = self._largest > _LARGE_STEP
        self.large_steps += self.has_large_error
        self.since_large_error = 0 if self.has_large_error else self.since_large_error + 1
        if self.has_large_error or (self._has_changed and self._largest):
            self.eager = max(self.eager, _AFTER_A_CHANGE)
        self.known = self._make_state()

    def _update(
        self, kalman: KalmanFilter, measured: np.ndarray, power: float, variance: float
    ) -> None:
        self._has_changed |= kalman.update(measured, variance)
        self._largest = max(self._largest, power * (power > 3 * variance))

    def _learn_chains(self, measurement: Measurement) -> None:
        if found := measurement.chains():
            gains, taps, variance = found
            if self._wiring is not None:  # the antennas learn such a chain's gain
                gains = np.ones(len(gains))
            own_gains, own_skews = np.split(self._chains.best, 2)
            measured = np.append(own_gains * gains, own_skews + _RADIANS_A_TAP * taps)
            power = np.mean(np.abs(gains - 1) ** 2 + (_RADIANS_A_TAP * taps) ** 2)
            self._update(
                self._chains,
                measured,
                float(power),
                variance * float(np.mean(np.abs(own_gains) ** 2)),
            )

    def _learn_passband(self, measurement: Measurement) -> None:
        if step := measurement.passband():
            measured = (1 + step.change) * self.known.gains.passband[self._whitener.has_pilot]
            self._update(self._passband, _unit(measured), step.power, step.variance)

    def _learn_antennas(self, measurement: Measurement) -> None:
        rotations = np.exp(1j * self._tilt @ self._shapes)
        own = self.known.gains.antennas
        if step := measurement.antennas(own, self._antennas.measurements < self._unproven):
            self._update(
                self._antennas, _unit((own + step.change) / rotations), step.power, step.variance
            )
            self._note_direction(measurement)
        if self._wiring is not None and self._wiring.sum(axis=1).max() >= FEWEST_ANTENNAS:
            self._tilt = _levelled(self._antennas.best, self._wiring, self._shapes, self._tilt)
            self._tilt_precision = math.inf
        elif step or self._antennas.is_significant:
            self._learn_tilt(measurement)

    def _learn_tilt(self, measurement: Measurement) -> None:
        """It moves only when many rays agree, as each move shifts every path."""
        new = measurement.tilts(self._shapes)
        self._tilts = [*self._tilts, *new][-_TILTS:]
        self._tilt_precision += sum(precision for _, precision in new)
        values, precisions = (np.array(each) for each in zip(*self._tilts, strict=True))
        if len(values) < _FEWEST_TILTS or not precisions.sum() > 1:
            return
        middle = np.median(values, axis=0)  # a path on a wrong lobe gives a wild one
        spread = np.maximum(
            _BY_MEDIAN * np.median(np.abs(values - middle), axis=0), np.median(precisions) ** -0.5
        )
        if (sure := np.abs(middle) * math.sqrt(len(values)) > _TILT_SIGMAS * spread).any():
            self._tilt = self._tilt - middle * sure
            self._tilts = []

    def _note_direction(self, measurement: Measurement) -> None:
        array, position = array_of(self._whitener.config), measurement.positions[0]
        if is_distinct(array, position, self._directions):
            self._directions = [*self._directions, position][:DIRECTIONS_NEEDED]
            self._equations += measurement.equations

    def _make_state(self) -> CalibrationState:
        antennas = at_least(self._antennas.best, SMALLEST) * np.exp(1j * self._tilt @ self._shapes)
        chains, skews = np.split(self._chains.best, 2)
        passband = self._smooth_passband()
        gains = Gains(antennas, passband, at_least(chains, SMALLEST), skews.real / _RADIANS_A_TAP)
        is_unknown = {
            GAINS: self.eager > 0,
            ANTENNAS: len(self._directions) < DIRECTIONS_NEEDED,
            ANGLE: self._tilt_precision < _QUARTER_BEAM**-2,
        }
        error = self._antennas.variance if self._antennas.is_significant else 0.0
        # So much of the errors has been in no equation, if it is as large as what has.
        error += (
            min(float(np.var(self._antennas.best)), 1.0)
            * math.exp(-2 * self._equations)
            * is_unknown[ANTENNAS]
        )
        error += _UNSETTLED * self._largest
        unknown = tuple(name for name, value in is_unknown.items() if value)
        hardware = gains.hardware(self._whitener)
        if self._wiring is not None and (antennas != 1).any():
            gains = gains._replace(chains=_common_gains(antennas, self._wiring))
            antennas = antennas / (1 + (gains.chains - 1) @ self._wiring)
        in_channel = None if (antennas == 1).all() else antennas.astype(np.complex64)
        if (passband != 1).any():
            by_row = passband[np.argsort(self._whitener.rows), None]
            in_channel = by_row if in_channel is None else by_row * in_channel
        return CalibrationState(gains, hardware, in_channel, error, unknown)

    def _smooth_passband(self) -> np.ndarray:
        kalman = self._passband
        raw = np.zeros(len(self._whitener.rows), np.complex64)
        raw[self._whitener.has_pilot] = kalman.mean
        smooth = smooth_passband(self._band, raw, 1 / max(kalman.variance, 1e-12))
        if smooth is None or kalman.measurements < 2:
            return np.ones(len(raw), np.float32)
        return smooth.astype(np.complex64)


def _levelled(
    antennas: np.ndarray, wiring: np.ndarray, shapes: np.ndarray, tilt: np.ndarray
) -> np.ndarray:
    """The tilt that makes each chain's own antennas most alike. Skew hides it from beam split."""
    within = shapes - (shapes @ wiring.T / wiring.sum(axis=1).clip(1)) @ wiring
    for _ in range(_LEVELLING_STEPS):
        rotated = antennas * np.exp(1j * tilt @ shapes)
        phases = np.angle(rotated * ((wiring @ rotated) @ wiring).conj())
        tilt = tilt - np.linalg.lstsq(within.T, phases, rcond=None)[0]
    return tilt


def _common_gains(antennas: np.ndarray, wiring: np.ndarray) -> np.ndarray:
    """What each chain's own antennas share, if that is more than their scatter gives."""
    counts = wiring.sum(axis=1)
    means = wiring @ antennas / counts.clip(1)
    scatter = np.mean(np.abs(antennas - means @ wiring)[wiring.any(axis=0)] ** 2)
    first, heard = (counts > 0).argmax(), counts > 0
    spread = np.mean(np.abs(means - means[first])[heard] ** 2 * counts[heard])
    if (
        counts[heard].min() < FEWEST_ANTENNAS
        or spread < _OWN_GAINS * scatter
        or abs(means[first]) ** 2 * counts[first] < _OWN_GAINS * scatter
    ):
        return np.ones(len(means), complex)
    return np.where(heard, at_least(means / means[first], SMALLEST), 1)


def _unit(values: np.ndarray) -> np.ndarray:
    return values / max(np.sqrt(np.mean(np.abs(values) ** 2)), 1e-30)
