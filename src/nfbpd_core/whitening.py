"""The pre-whitening stage (steps 1 to 3), and the linear system that is left after it."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .combiner import check_combiner, pilot_symbols
from .config import SystemConfig, ascending_rows, pilot_mask
from .kernels.layout import complex_lanes, from_lanes, num_blocks, padded, planes, to_lanes
from .kernels.whiten import peak_bits, whiten

# Directions of a slot's combiner this much weaker in power than its strongest carry only rounding.
_NULL = 1e-10


def slot_peaks(frame: np.ndarray) -> np.ndarray:
    """The largest real or imaginary part in each slot of a complex64 frame; NaN if it has one."""
    peaks = np.empty(len(frame), np.float32)
    peak_bits(frame.view(np.int32).reshape(len(frame), -1), peaks.view(np.int32))
    return peaks


class Sensing:
    """The whitened system y = matrix h + white noise, for the slots of a frame that came.

    A lost slot or a dead direction is a row of zeros, so no shape ever changes.
    """

    def __init__(self, whitener: "Whitener", present: np.ndarray) -> None:
        self.present = present
        self._whitener = whitener
        live = (whitener.live_rows & present[:, None]).ravel()
        self.row_mask = np.zeros(padded(len(live)), np.float32)
        self.row_mask[: len(live)] = live
        self.num_rows = int(live.sum())
        self.num_samples = self.num_rows * whitener.num_pilots
        self.forward = whitener.forward * self.row_mask[:, None]
        self.adjoint = whitener.adjoint * self.row_mask
        self.antenna_power = present @ whitener.antenna_power

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance of the squared singular values, over the live rows."""
        mean = self.antenna_power.sum() / self.num_rows
        square = self.present @ self._whitener.slot_overlaps @ self.present / self.num_rows
        return float(mean), max(float(square - mean**2), 0.0)

    @cached_property
    def svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """U, s and V^H, without the null space."""
        matrix = self._whitener.matrix
        left, values, right = np.linalg.svd(
            matrix * self.row_mask[: len(matrix), None], full_matrices=False
        )
        keep = values**2 > _NULL * values[0] ** 2
        return left[:, keep], values[keep], right[keep]


class Whitened(NamedTuple):
    """One frame, ready for the kernels."""

    values: np.ndarray  # complex lanes (blocks, rows), divided by `scale`
    scale: float
    sensing: Sensing


class Whitener:
    """All that follows from a config and a combiner. It is read-only, so estimators share it."""

    def __init__(self, config: SystemConfig, combiner: Any) -> None:
        self.config = config
        self.combiner = check_combiner(config, combiner)
        self.rows = ascending_rows(config)
        self.has_pilot = pilot_mask(config)[self.rows]
        self.num_pilots = int(self.has_pilot.sum())

        alive = self.combiner.astype(complex)
        alive[:, list(config.dead_rf_chains)] = 0
        self._combiner_scale = float(np.abs(alive).max())
        alive = (alive if alive.imag.any() else alive.real) / self._combiner_scale
        powers, directions = np.linalg.eigh(alive @ alive.conj().transpose(0, 2, 1))
        self.live_rows = powers > _NULL * powers[:, -1:]
        inverse_roots = self.live_rows / np.sqrt(np.where(self.live_rows, powers, 1))
        whiteners = directions.conj().transpose(0, 2, 1) * inverse_roots[:, :, None]  # D^-1
        whiteners[:, :, list(config.dead_rf_chains)] = 0
        self._whiteners = np.ascontiguousarray(whiteners, np.complex64)

        calibration = np.array(config.calibration or 1.0)
        self._calibration_scale = float(np.sqrt(np.mean(np.abs(calibration) ** 2)))
        by_slot = whiteners @ alive * (calibration / self._calibration_scale)
        self.matrix = by_slot.reshape(-1, config.num_antennas)
        self.forward, self.adjoint = planes(self.matrix), planes(self.matrix.conj().T)
        self.antenna_power = (np.abs(by_slot) ** 2).sum(axis=1)

        symbols = pilot_symbols(config)[:, self.rows]
        self._pilot_scale = float(np.abs(symbols).max())
        inverse = np.divide(self._pilot_scale, symbols, out=symbols * 0, where=self.has_pilot)
        self._unpilot = to_lanes(inverse)
        self._sensing = lru_cache(maxsize=4)(self._build_sensing)

    @property
    def noise_unit(self) -> float:
        """Turns a whitened variance, in the channel's units, into the noise at an antenna."""
        return (self._pilot_scale * self._calibration_scale) ** 2

    @cached_property
    def slot_overlaps(self) -> np.ndarray:
        """(P, P): the squared Frobenius norm of each pair of slots' cross-product."""
        slots, chains, _ = self.config.combiner_shape
        gram = np.abs(self.matrix @ self.matrix.conj().T) ** 2
        return gram.reshape(slots, chains, slots, chains).sum(axis=(1, 3))

    def new_buffer(self) -> np.ndarray:
        return complex_lanes(num_blocks(self.config.num_subcarriers), self.forward.shape[1])

    def as_matrix(self, frame: Whitened) -> np.ndarray:
        """A frame's values as complex64 (P N_RF, M), subcarriers ascending."""
        rows = frame.values.transpose(1, 0, 2)[: len(self.matrix)]
        return from_lanes(rows, self.config.num_subcarriers)

    def apply(self, observations: Any, present: Any, out: np.ndarray) -> Whitened:
        """Check and whiten a frame into `out`, scaled so that float32 never under- or overflows."""
        frame, mask = self._check(observations, present)
        peaks = slot_peaks(frame)
        if not np.isfinite(peaks[mask]).all():
            raise ValueError(
                f"slot {np.flatnonzero(mask & ~np.isfinite(peaks))[0]} of the observations holds "
                "NaN or infinity (as complex64); leave it out with `present`"
            )
        # A power of two scales without rounding.
        peak = 2.0 ** int(np.clip(np.frexp(peaks[mask].max())[1], -120, 120))
        scratch = np.empty((self.config.num_rf_chains, out.shape[2]), np.float32)
        whiten(frame, self.rows, mask, self._whiteners, self._unpilot, 1 / peak, scratch, out)
        scale = peak / (self._combiner_scale * self._pilot_scale * self._calibration_scale)
        return Whitened(out, scale, self._sensing(mask.tobytes()))

    def _build_sensing(self, present: bytes) -> Sensing:
        return Sensing(self, np.frombuffer(present, bool))

    def _check(self, observations: Any, present: Any) -> tuple[np.ndarray, np.ndarray]:
        frame = checks.numeric_array("observations", observations, finite=False)
        if frame.shape != self.config.frame_shape:
            raise ValueError(
                f"observations are {checks.dimensions(frame.shape)}, but the config expects "
                f"{checks.dimensions(self.config.frame_shape)} "
                "(num_slots x num_subcarriers x num_rf_chains)"
            )
        mask = np.ones(len(frame), bool) if present is None else np.array(present)
        if mask.dtype != bool or mask.shape != (len(frame),):
            raise ValueError(f"present must be {len(frame)} booleans, one per slot")
        if not self.live_rows[mask].any():
            raise ValueError("no slot that observes anything is present")
        with np.errstate(over="ignore"):
            return np.require(frame, np.complex64, ["C", "A", "W"]), mask
