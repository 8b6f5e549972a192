"""The pre-whitening stage (steps 1 to 3)."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ..config import SystemConfig, ascending_rows, chain_response, ignored_values, pilot_mask
from ..kernels.frames.whiten import NOT_FINITE, mark_finite, whiten
from ..kernels.runtime.layout import aligned
from ..util import checks
from ..util.caches import Recent
from .array import array_of
from .combiner import check_combiner, cycle_length, pilot_symbols, wrong_frame_shape
from .coverage import coverage, probe_waves, quick_coverage
from .sensing import NULL, Sensing

_KEPT_COMBINERS = 16  # beyond those of the cycle
_KEY_VALUES = 256  # of a combiner, by which it is looked up
_LOOKED_AT = 12  # pilots of a hop, for whether it was sounded


def finite_slots(frame: np.ndarray) -> np.ndarray:
    """Which slots of a contiguous complex64 frame hold no NaN or infinity."""
    finite = np.empty(len(frame), bool)
    mark_finite(frame, finite)
    return finite


def without(ignored: np.ndarray | None, frame: np.ndarray) -> np.ndarray:
    """A frame with zeros for its `ignored_values`, which may hold anything."""
    return frame if ignored is None else np.where(ignored, frame.dtype.type(0), frame)


class Whitened(NamedTuple):
    """One frame, ready for the kernels."""

    values: np.ndarray  # complex64 (M, P N_RF), subcarriers ascending, divided by `scale`
    scale: float
    sensing: Sensing
    colour: np.ndarray  # (M,), of mean 1: undoing a passband leaves the noise so uneven
    noise_unit: float  # converts a variance of `values` to the noise at an antenna
    whitener: "Whitener"  # of the frame's combiner
    sounded: np.ndarray | None = None  # (M, P): where slots have pilots, if they hop


class Hardware(NamedTuple):
    """What a frame has passed through, in the form that undoes it."""

    antennas: np.ndarray | None  # (N,): their gains, beyond the stored calibration
    inverse: np.ndarray  # complex64 (M, N_RF) of passband and chains, in a slot's order; or empty
    colour: np.ndarray
    noise_gain: float


class Whitener:
    """All that follows from a config and a combiner. Estimators and their threads share it."""

    def __init__(self, config: SystemConfig, combiner: Any) -> None:
        self.config, self.array = config, array_of(config)
        self.rows = ascending_rows(config)
        self.has_pilot = pilot_mask(config)[self.rows]
        self.num_pilots, self._ignored = int(self.has_pilot.sum()), ignored_values(config)
        pilots = np.flatnonzero(self.has_pilot).tolist()
        self.comb = slice(pilots[0], pilots[-1] + 1, config.pilot_comb)
        self._all_present = np.ones(config.num_slots, bool)
        calibration = np.array(config.calibration or 1.0)
        self._calibration_scale = float(np.sqrt(np.mean(np.abs(calibration) ** 2)))
        self._calibration = calibration / self._calibration_scale
        self._stored, self._waves = self.hardware(), probe_waves(config)

        symbols = pilot_symbols(config)[:, self.rows]
        self._pilot_scale = float(np.abs(symbols).max())
        inverse = np.divide(self._pilot_scale, symbols, out=symbols * 0, where=self.has_pilot)
        self._unpilot = inverse.astype(np.complex64, order="C")

        self._shares: np.ndarray | None = None
        self._take(check_combiner(config, combiner))
        self.blind_share, self.is_spread, self.gain, self.is_dim = coverage(
            self._waves, self.sensing
        )
        self._others = Recent[bytes, Whitener](cycle_length(config, combiner) + _KEPT_COMBINERS)

    def for_combiner(self, combiner: Any) -> "Whitener":
        """The whitener of one frame's combiner; None is this one's. Recent ones are kept."""
        if combiner is None:
            return self
        shape = self.config.combiner_shape
        is_plain = isinstance(combiner, np.ndarray) and combiner.dtype == np.complex64
        if not (is_plain and combiner.shape == shape):
            combiner = check_combiner(self.config, combiner, several=False)
        key = combiner.ravel()[:: combiner.size // _KEY_VALUES | 1].tobytes()
        for known in (self._others.get(key), self):
            if known and _are_equal(known.combiner, combiner):
                return known
        twin = copy.copy(self)
        twin._others = Recent(0)  # no cycle of references, so it is freed when it is dropped
        twin._take(check_combiner(self.config, combiner))
        found = quick_coverage(self._waves, twin.sensing)
        twin.blind_share, twin.is_spread, twin.gain, twin.is_dim = found
        self._others.put(key, twin)
        return twin

    def _take(self, combiner: np.ndarray) -> None:
        """Set what follows from the combiner."""
        config, dead = self.config, list(self.config.dead_rf_chains)
        self.combiner, alive = combiner, combiner.astype(complex)
        alive[:, dead] = 0
        chains = np.ones(config.num_rf_chains, bool)
        chains[dead] = False
        self._combiner_scale = float(np.abs(combiner).max(axis=(0, 2))[chains].max())
        alive = (alive if alive.imag.any() else alive.real) * (1 / self._combiner_scale)
        powers, directions = np.linalg.eigh(alive @ alive.conj().transpose(0, 2, 1))
        self.live_rows = powers > NULL * powers[:, -1:]
        inverse_roots = self.live_rows / np.sqrt(np.where(self.live_rows, powers, 1))
        whiteners = directions.conj().transpose(0, 2, 1) * inverse_roots[:, :, None]  # D^-1
        # Where all live chains see something of their own, each keeps its row.
        self.by_chain = self.live_rows.sum(axis=1) == chains.sum()
        whiteners[self.by_chain] = (directions @ whiteners)[self.by_chain] * chains[:, None]
        self.live_rows[self.by_chain] = chains
        self._observing = self.live_rows.any(axis=1)
        whiteners[:, :, dead] = 0
        self._whiteners = _on_parts(whiteners)

        matrix = (whiteners @ alive).reshape(-1, config.num_antennas)
        self.sensing = Sensing(matrix, self.live_rows, self.num_pilots, None, self._shares)
        self._shares = self.sensing.shares
        if config.calibration:
            self.sensing = self.sensing.with_gains(self._calibration)
        self.matrix = self.sensing.matrix
        self._last_behind: tuple[np.ndarray | None, Sensing] = None, self.sensing
        # (N_RF, N), kept if each antenna has one chain of several.
        wired = combiner.any(axis=0)
        self.wiring = wired if (wired.sum(axis=0) <= 1).all() and len(wired) > 1 else None
        self.has_switch = any((each != combiner[0]).any() for each in combiner[1:])

    @property
    def noise_unit(self) -> float:
        """Converts a whitened variance, in the channel's units, to the noise at an antenna."""
        return (self._pilot_scale * self._calibration_scale) ** 2 / self._stored.noise_gain

    def new_buffer(self) -> np.ndarray:
        return aligned((self.config.num_subcarriers, len(self.matrix)), np.complex64)

    def hardware(self, antennas: Any = None, passband: Any = 1.0, chains: Any = 1.0) -> Hardware:
        """The stored calibration, times gains (N,), (M,) and (M, N_RF). Rows are a slot's."""
        config = self.config
        passband = np.ones(config.num_subcarriers) * passband * np.array(config.passband or 1.0)
        both = (
            chain_response(config, config.chain_gains, config.chain_skews_s)
            * chains
            * passband[:, None]
        )
        inverse = np.divide(1, both, out=both * 0, where=np.abs(both) > 1e-12)
        colour = np.where(self.has_pilot, np.abs(passband[self.rows]), 1) ** -2.0
        noise_gain = float(colour[self.has_pilot].mean())
        return Hardware(
            antennas,
            inverse[: 0 if (both == 1).all() else None].astype(np.complex64),
            (colour / noise_gain).astype(np.float32),
            noise_gain,
        )

    def apply(
        self, observations: Any, present: Any, out: np.ndarray, hardware: Hardware | None = None
    ) -> Whitened:
        """Check and whiten a frame into `out`, scaled so that float32 never under- or overflows."""
        frame, mask = self._check(observations, present)
        mask, sounded = self._sounded(frame, mask) if self.config.srs_hops else (mask, None)
        scratch = np.empty((2, *self.config.slot_shape), np.complex64)
        antennas, inverse, colour, noise_gain = hardware or self._stored
        sensing = self._behind(antennas)
        peak = whiten(frame, self.rows, mask, inverse, self._whiteners, self._unpilot, scratch, out)
        if peak == NOT_FINITE:
            raise ValueError(
                f"slot {np.flatnonzero(mask & ~finite_slots(frame))[0]} of the observations holds "
                "NaN or infinity (as complex64); leave it out with `present`"
            )
        scale = peak / (self._combiner_scale * self._pilot_scale * self._calibration_scale)
        unit = (peak / self._combiner_scale) ** 2 / noise_gain
        return Whitened(out, scale, sensing.of_slots(mask), colour, unit, self, sounded)

    def _sounded(self, frame: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """An SRS leaves zeros in the parts of the band, and in the slots, where it is not sent."""
        pilots = np.flatnonzero(self.has_pilot).reshape(self.config.srs_hops, -1)
        looked_at = self.rows[pilots[:, :: max(pilots.shape[1] // _LOOKED_AT, 1)]]
        parts = frame[:, looked_at].any(axis=(2, 3)) & mask[:, None]
        if not parts[self._observing].any():
            return mask, None
        mask = parts.any(axis=1)
        if parts[mask].all():
            return mask, None
        sounded = np.zeros((len(self.rows), len(frame)), bool)
        sounded[pilots] = parts.T[:, None]
        return mask, sounded

    def _behind(self, antennas: np.ndarray | None) -> Sensing:
        if antennas is None:
            return self.sensing
        last = self._last_behind
        if last[0] is not antennas:
            self._last_behind = last = (
                antennas,
                self.sensing.with_gains(self.sensing.gains * antennas),
            )
        return last[1]

    def _check(self, observations: Any, present: Any) -> tuple[np.ndarray, np.ndarray]:
        frame = checks.numeric_array("observations", observations, finite=False)
        if self.config.num_rf_chains == 1 and frame.ndim == 2:
            frame = frame[..., None]
        if frame.shape != self.config.frame_shape:
            raise wrong_frame_shape(self.config, frame.shape)
        mask = self._all_present if present is None else np.array(present)
        if mask.dtype != bool or mask.shape != (len(frame),):
            raise ValueError(f"present must be {len(frame)} booleans, one per slot")
        if not np.count_nonzero(mask & self._observing):
            raise ValueError("no slot that observes anything is present")
        frame = without(self._ignored, frame)
        if frame.dtype != np.complex64 or not frame.flags.carray:
            with np.errstate(over="ignore"):
                frame = np.array(frame, np.complex64, order="C")
        return frame, mask


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    """Bit for bit, which is quicker to test than complex numbers."""
    return bool((first.view(np.int64) == np.ascontiguousarray(second).view(np.int64)).all())


def _on_parts(matrices: np.ndarray) -> np.ndarray:
    """For each matrix D, the real one that takes a row of interleaved parts y to those of D y."""
    by_real = np.ascontiguousarray(matrices.transpose(0, 2, 1), np.complex64)
    rows = np.stack([by_real, np.complex64(1j) * by_real], axis=2).view(np.float32)
    return rows.reshape(len(matrices), rows.shape[-1], -1)
