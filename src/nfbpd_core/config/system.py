"""`SystemConfig`: the checks of its keys, and what follows from them."""

import functools
import logging
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..util import checks, limits
from . import antennas
from .keys import KEYS, LAYOUTS, MODULATIONS, PILOT_NAMES, SUBCARRIER_GRIDS, TIMINGS, Keys
from .sounding import check_sounding

SPEED_OF_LIGHT = 299792458.0
_GAIN_RANGE, _MAX_SKEW_S = 1e4, 1e-3


class _Weights(NamedTuple):
    """Complex weights, in a form that can be compared and hashed."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, weights: np.ndarray) -> "_Weights":
        with np.errstate(over="ignore"):
            return cls(weights.shape, weights.astype(np.complex64).tobytes())

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.data, np.complex64).reshape(self.shape)

    def __repr__(self) -> str:
        return checks.dimensions(self.shape)


@dataclass(frozen=True)
class SystemConfig(Keys):
    """A base station and its pilots. The defaults are the paper's Table 2.

    `combiner_weights`, (P, N_RF, N), is used in place of the seeded combiner when none is given.
    With a first axis more, it is a cycle of several.
    """

    def __post_init__(self) -> None:
        self._check_sizes()
        self._check_band()
        self._check_grid()
        self._check_array()
        self._check_hardware()
        self._check_pilots()
        self._check_calibration()
        self._check_frame()
        check_sounding(self)
        self._check_timing()

    @property
    def centre_hz(self) -> float:
        """Half the bandwidth above the lowest subcarrier."""
        count = self.num_subcarriers
        shift = {"centred": 0, "fft": count % 2 / (2 * count), "from-carrier": 0.5}
        return self.carrier_hz + shift[self.subcarrier_grid] * self.bandwidth_hz

    @property
    def wavelength_m(self) -> float:
        """At the band's centre, or without beam split at the carrier; by default they are one."""
        return SPEED_OF_LIGHT / (self.centre_hz if self.beam_split else self.carrier_hz)

    @property
    def spacing_m(self) -> float:
        """d: from an antenna to its neighbour."""
        if self.antenna_positions_m is not None:
            return antennas.neighbour_spacing(np.array(self.antenna_positions_m))
        return self.antenna_spacing_m or SPEED_OF_LIGHT / self.carrier_hz / 2

    @property
    def aperture_m(self) -> float:
        """D: N d for a line, and the longest side of any other array."""
        if self.antenna_positions_m is not None:
            return antennas.longest_side(np.array(self.antenna_positions_m)) + self.spacing_m
        return max(self.array_shape or [self.num_antennas]) * self.spacing_m

    @property
    def frequencies_hz(self) -> np.ndarray:
        """The frequency of each row of a slot or a channel."""
        count = self.num_subcarriers
        ascending = self.centre_hz + (np.arange(count) / count - 0.5) * self.bandwidth_hz
        return np.fft.ifftshift(ascending) if self.fft_order else ascending

    @property
    def combiner_shape(self) -> tuple[int, int, int]:
        return self.num_slots, self.num_rf_chains, self.num_antennas

    @property
    def slot_shape(self) -> tuple[int, int]:
        return self.num_subcarriers, self.num_rf_chains

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        return self.num_slots, self.num_subcarriers, self.num_rf_chains

    @property
    def channel_shape(self) -> tuple[int, int]:
        return self.num_subcarriers, self.num_antennas

    def _set(self, name: str, check: Any, *bounds: Any) -> None:
        object.__setattr__(self, name, check(name, getattr(self, name), *bounds))

    def _check_sizes(self) -> None:
        self._set("num_antennas", checks.whole, 2, limits.MAX_ANTENNAS)
        self._set("num_rf_chains", checks.whole, 1, limits.MAX_RF_CHAINS)
        self._set("num_subcarriers", checks.whole, 1, limits.MAX_SUBCARRIERS)
        self._set("num_slots", checks.whole, 1, limits.MAX_SLOTS)
        rows = self.num_slots * self.num_rf_chains
        for name, size, limit in (
            ("num_slots x num_rf_chains", rows, limits.MAX_MEASUREMENTS),
            ("a channel", self.num_subcarriers * self.num_antennas, limits.MAX_ARRAY_VALUES),
            ("a frame", rows * self.num_subcarriers, limits.MAX_ARRAY_VALUES),
            ("the combiner", rows * self.num_antennas, limits.MAX_ARRAY_VALUES),
        ):
            if size > limit:
                raise ValueError(f"{name} would be {size} values, over the limit of {limit}")

    def _check_band(self) -> None:
        for name, least, unit in (("carrier_hz", 1e6, "GHz"), ("bandwidth_hz", 1e3, "GHz or MHz")):
            self._set(name, checks.positive)
            value = getattr(self, name)
            if value < least:
                raise ValueError(
                    f"{name} is {value:g} Hz; did you mean {value:g} {unit}? "
                    f'Write {value:g}e9 or "{value:g} GHz"'
                )
        self._set("carrier_hz", checks.number, 1e6, 1e15)
        if self.bandwidth_hz >= 2 * self.carrier_hz:
            raise ValueError(
                f"bandwidth_hz is {self.bandwidth_hz:g}, which reaches below 0 Hz from a carrier "
                f"of {self.carrier_hz:g} Hz"
            )
        self._set("fft_order", checks.flag)
        self._set("min_delay_s", checks.number, -1.0, 1.0)

    def _check_grid(self) -> None:
        self._set("subcarrier_grid", checks.choice, SUBCARRIER_GRIDS)
        if self.fft_order and self.subcarrier_grid == "from-carrier":
            raise ValueError('subcarrier_grid "from-carrier" ascends from it; leave out fft_order')
        if self.fft_order and self.subcarrier_grid == "centred" and self.num_subcarriers % 2:
            _note_odd_order()

    def _check_array(self) -> None:
        count = self.num_antennas
        if self.antenna_spacing_m is not None:
            span = (self.wavelength_m * each for each in antennas.SPACINGS)
            self._set("antenna_spacing_m", checks.number, *span)
        if self.array_shape is not None:
            self._set("array_shape", _whole_numbers, limits.MAX_ANTENNAS)
            if len(self.array_shape) != 2 or math.prod(self.array_shape) != count:
                raise ValueError(
                    f"array_shape is {list(self.array_shape)}, but must be [rows, columns] with "
                    f"rows x columns = num_antennas, which is {count}"
                )
        if self.antenna_groups is not None:
            object.__setattr__(
                self, "antenna_groups", antennas.check_groups(self.antenna_groups, count)
            )
        if self.antenna_positions_m is not None:
            if self.array_shape or self.antenna_spacing_m:
                raise ValueError(
                    "antenna_positions_m says where the antennas are; leave out array_shape and "
                    "antenna_spacing_m"
                )
            known = count, self.antenna_groups, self.wavelength_m
            positions = antennas.check_positions(self.antenna_positions_m, *known)
            object.__setattr__(self, "antenna_positions_m", positions)
        self._set("beam_split", checks.flag)
        self._set("sector_deg", _half_widths)

    def _check_layout(self) -> None:
        self._set("combiner_layout", checks.choice, LAYOUTS)
        layout, chains, count = self.combiner_layout, self.num_rf_chains, self.num_antennas
        if (layout != "full" and chains > count) or (layout == "digital" and chains != count):
            raise ValueError(
                f"combiner_layout {layout!r} needs num_rf_chains to be "
                f"{'' if layout == 'digital' else 'at most '}the {count} antennas, not {chains}"
            )

    def _check_hardware(self) -> None:
        self._check_layout()
        if self.combiner_weights is not None and not isinstance(self.combiner_weights, _Weights):
            weights = checks.numeric_array("combiner", self.combiner_weights)
            object.__setattr__(self, "combiner_weights", _Weights.of(weights))
        self._set("beam_table", _beam_table, self.num_antennas)
        self._set("dead_rf_chains", _whole_numbers, self.num_rf_chains - 1)
        if len(set(self.dead_rf_chains)) == self.num_rf_chains:
            raise ValueError("dead_rf_chains lists every RF chain")
        self._set("correct_slot_phase", checks.flag)
        self._set("correct_slot_timing", checks.flag)
        self._set("combiner_seed", checks.whole, 0)
        self._set("combiner_bits", checks.whole, 1, 16)
        self._set("combiner_cycle", checks.whole, 1, limits.MAX_CYCLE)

    def _check_calibration(self) -> None:
        self._set("self_calibrate", checks.flag)
        self._set("swap_iq", checks.flag)
        self._set("calibration", _one_each, self.num_antennas, "antenna")
        self._set("passband", _one_each, self.num_subcarriers, "subcarrier")
        for name in ("chain_gains", "chain_skews_s"):
            self._set(name, _one_each, self.num_rf_chains, "RF chain")
        if self.calibration and not any(self.calibration):
            raise ValueError("calibration must be gains, one per antenna and not all zero")
        if self.chain_skews_s:
            if np.imag(self.chain_skews_s).any() or np.abs(self.chain_skews_s).max() > _MAX_SKEW_S:
                raise ValueError(f"chain_skews_s must be real, and within {_MAX_SKEW_S:g} seconds")
            object.__setattr__(self, "chain_skews_s", tuple(np.real(self.chain_skews_s).tolist()))
        live = np.delete(np.arange(self.num_rf_chains), self.dead_rf_chains)
        for name, used, remedy in (
            ("passband", pilot_mask(self), "guard_subcarriers"),
            ("chain_gains", live, "dead_rf_chains"),
        ):
            sizes = np.abs(getattr(self, name))[used] if getattr(self, name) else np.ones(1)
            if not 1 / _GAIN_RANGE <= sizes.min() <= sizes.max() <= _GAIN_RANGE:
                raise ValueError(
                    f"{name} ranges from {sizes.min():g} to {sizes.max():g} in magnitude, but must "
                    f"be within 80 dB of 1; leave out what is dead with {remedy}"
                )

    def _check_frame(self) -> None:
        if self.cyclic_prefix is not None:
            self._set("cyclic_prefix", checks.whole, 0, self.num_subcarriers)
        self._set("data_symbols", checks.whole, 0, limits.MAX_SLOTS)
        self._set("num_users", checks.whole, 1, limits.MAX_USERS)
        self._set("modulation", checks.choice, MODULATIONS)

    def _check_timing(self) -> None:
        self._set("timing", checks.choice, TIMINGS)
        self._set("settling_samples", checks.whole, 0, limits.MAX_DWELL)
        if self.switch_start_sample is not None:
            self._set("switch_start_sample", checks.whole, 0)
        if self.timing == "shared":
            for name in ("dwell_samples", "switch_start_sample"):
                if getattr(self, name) is not None and not self.srs:
                    raise ValueError(f'{name} needs timing = "free"; else the frame sets it')
            return
        if self.data_symbols:
            raise ValueError('data_symbols needs timing = "shared"; free users send only pilots')
        if self.dwell_samples is not None:
            self._set("dwell_samples", checks.whole, 1, limits.MAX_DWELL)
            if self.dwell_samples < (least := least_dwell(self)):
                raise ValueError(
                    f"dwell_samples is {self.dwell_samples}, but must be at least {least}: "
                    f"{self.settling_samples} to settle, and {self.num_users + 1} periods of "
                    f"{self.num_subcarriers}, which is one more than there are users"
                )

    def _check_pilots(self) -> None:
        count = self.num_subcarriers
        self._set("guard_subcarriers", _whole_numbers, count)
        if len(self.guard_subcarriers) == 1:
            object.__setattr__(self, "guard_subcarriers", self.guard_subcarriers * 2)
        if len(self.guard_subcarriers) != 2:
            raise ValueError("guard_subcarriers must be one number, or two: low and high edge")
        self._set("dc_subcarriers", checks.whole, 0, count)
        self._set("pilot_comb", checks.whole, 1, count)
        self._set("pilot_comb_offset", checks.whole, 0, self.pilot_comb - 1)
        if not _planned_pilots(self).any():
            raise ValueError("guard_subcarriers, dc_subcarriers and pilot_comb leave no pilot")
        if isinstance(self.pilots, str):
            checks.choice("pilots", self.pilots, PILOT_NAMES)
            return
        symbols = self._spread_pilots()
        used = _planned_pilots(self) & symbols.any(axis=0)
        sizes = np.abs(symbols[:, used])
        if not used.any() or sizes.min() <= 0.99 * sizes.max():
            raise ValueError(
                f"pilots range from {sizes.min(initial=np.inf) if used.any() else 0:g} to "
                f"{sizes.max(initial=0):g} in magnitude, but must all have one; an empty "
                "subcarrier is 0 in every slot"
            )
        object.__setattr__(self, "pilots", tuple(map(tuple, symbols.tolist())))
        # Zeros may make a comb, which decides what delays can be told apart.
        teeth = np.flatnonzero(used[ascending_rows(self)])
        if (comb := int(np.gcd.reduce(np.diff(teeth)))) > self.pilot_comb:
            object.__setattr__(self, "pilot_comb", comb)
            object.__setattr__(self, "pilot_comb_offset", int(teeth[0] % comb))

    def _spread_pilots(self) -> np.ndarray:
        """(1 or P, M), from symbols for all subcarriers or for only those with a pilot."""
        mask = _planned_pilots(self)
        lengths = dict.fromkeys((len(mask), int(mask.sum())))
        shapes = [(*rows, n) for n in lengths for rows in ((), (1,), (self.num_slots,))]
        given = _with_parts_joined(checks.numeric_array("pilots", self.pilots), shapes)
        if given.shape not in shapes:
            raise ValueError(
                f"pilots is {checks.dimensions(given.shape)}, but must be "
                f"{' or '.join(map(str, lengths))} symbols, or {self.num_slots} rows of them; name "
                "subcarriers without one in guard_subcarriers, dc_subcarriers and pilot_comb"
            )
        symbols = np.zeros((len(np.atleast_2d(given)), len(mask)), complex)
        symbols[:, mask | (given.shape[-1] == len(mask))] = given
        return symbols


SystemConfig.__doc__ = f"{SystemConfig.__doc__}\n    Attributes:\n" + "".join(
    f"        {name}: {each.help}.\n" for name, each in KEYS.items()
)


@functools.cache
def _note_odd_order() -> None:
    logging.getLogger("nfbpd").warning(
        "with an odd num_subcarriers, row 0 of fft_order lies half a subcarrier below the carrier; "
        'if the rows are the bins of an FFT, set subcarrier_grid = "fft"'
    )


def _with_parts_joined(values: np.ndarray, shapes: list[tuple[int, ...]]) -> np.ndarray:
    """Complex values from a table whose two columns, or two rows, are the parts."""
    if np.isrealobj(values) and values.shape not in shapes:
        for parts in (np.moveaxis(values, -1, 0), values) if values.ndim > 1 else ():
            if len(parts) == 2 and parts.shape[1:] in shapes:
                return parts[0] + 1j * parts[1]
    return values


def _one_each(name: str, value: Any, count: int, part: str) -> tuple[complex, ...] | None:
    if value is None:
        return None
    values = _with_parts_joined(np.atleast_1d(checks.numeric_array(name, value)), [(count,)])
    if values.shape != (count,):
        raise ValueError(
            f"{name} is {checks.dimensions(values.shape)}, but must be {count} "
            f"{'delays' if name.endswith('_s') else 'gains'}, one per {part}"
        )
    return tuple(map(complex, values))


def _beam_table(name: str, value: Any, count: int) -> _Weights | None:
    if value is None:
        return None
    table = checks.numeric_array(name, value.values if isinstance(value, _Weights) else value)
    table = table[:, 0] if table.shape[1:-1] == (1,) else np.atleast_2d(table)
    if table.shape[1:] != (count,) or not 0 < table.size <= limits.MAX_ARRAY_VALUES:
        raise ValueError(
            f"{name} is {checks.dimensions(table.shape)}, but must be beams x {count} antennas"
        )
    frozen = _Weights.of(table)
    if not (is_usable := np.isfinite(frozen.values).all(axis=1) & frozen.values.any(axis=1)).all():
        raise ValueError(f"beam {is_usable.argmin()} of {name} is all zeros, or too large")
    return frozen


def _half_widths(name: str, value: Any) -> tuple[float, float] | None:
    """One number leaves the elevation open."""
    if value is None:
        return None
    widths = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if len(widths) not in (1, 2):
        raise ValueError(f"{name} must be [azimuth, elevation], two half-widths in degrees")
    azimuth, elevation = (*widths, 90)[:2]
    return checks.number(name, azimuth, 0, 180), checks.number(name, elevation, 0, 90)


def _whole_numbers(name: str, value: Any, high: int) -> tuple[int, ...]:
    values = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return tuple(checks.whole(name, each, 0, high) for each in values)


def check_config(config: Any) -> SystemConfig:
    if not isinstance(config, SystemConfig):
        raise ValueError(f"config must be a SystemConfig, not {type(config).__name__}")
    return config


def least_dwell(config: SystemConfig) -> int:
    return config.settling_samples + (config.num_users + 1) * config.num_subcarriers


def follows_slots(config: SystemConfig) -> bool:
    """Whether each slot's phase is estimated, so that the channel's own is not known."""
    return config.correct_slot_phase or config.correct_slot_timing or config.timing == "free"


def ascending_rows(config: SystemConfig) -> np.ndarray:
    """The row that holds each subcarrier, from the lowest frequency to the highest."""
    rows = np.arange(config.num_subcarriers)
    return np.fft.fftshift(rows) if config.fft_order else rows


def pilot_mask(config: SystemConfig) -> np.ndarray:
    """Which rows of a slot carry a pilot."""
    planned = _planned_pilots(config)
    return planned if isinstance(config.pilots, str) else planned & np.any(config.pilots, axis=0)


def judged_rows(config: SystemConfig) -> np.ndarray:
    """Which rows lie between the guards. Edges at which given pilots are 0 are guards too."""
    index, (low, high) = np.argsort(ascending_rows(config)), config.guard_subcarriers
    pilots, spare = index[pilot_mask(config)], config.pilot_comb - 1
    first, last = max(low, pilots.min() - spare), min(len(index) - 1 - high, pilots.max() + spare)
    return (index >= first) & (index <= last)


def ignored_values(config: SystemConfig) -> np.ndarray | None:
    """(M, N_RF): the values of a slot that are never read, if there are any."""
    ignored = np.repeat(~pilot_mask(config)[:, None], config.num_rf_chains, axis=1)
    ignored[:, list(config.dead_rf_chains)] = True
    return ignored if ignored.any() else None


def at_antennas(config: SystemConfig, channel: np.ndarray) -> np.ndarray:
    """Channels (..., M, N) as the real antennas deliver them, with their stored gains."""
    if config.calibration:
        channel = channel * np.array(config.calibration, np.complex64)
    if config.passband:
        channel = channel * np.array(config.passband, np.complex64)[:, None]
    return channel


def chain_response(config: SystemConfig, gains: Any = None, skews_s: Any = None) -> np.ndarray:
    """(M, N_RF), in the order of a slot's rows, of RF chains with these gains and delays."""
    skews_s = np.zeros(config.num_rf_chains) if skews_s is None else skews_s
    delayed = np.exp(-2j * np.pi * np.outer(config.frequencies_hz - config.centre_hz, skews_s))
    return delayed if gains is None else delayed * np.asarray(gains)


def _planned_pilots(config: SystemConfig) -> np.ndarray:
    count, (low, high) = config.num_subcarriers, config.guard_subcarriers
    index = np.argsort(ascending_rows(config))
    from_gap = index - (count // 2 - config.dc_subcarriers // 2)
    return (
        (index >= low)
        & (index < count - high)
        & ((from_gap < 0) | (from_gap >= config.dc_subcarriers))
        & (index % config.pilot_comb == config.pilot_comb_offset)
    )
