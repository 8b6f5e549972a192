"""The one description of a system, behind Python, TOML, flags and blocks."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import antennas, checks, limits

SPEED_OF_LIGHT = 299792458.0
LAYOUTS = ("full", "subarrays", "digital", "dft")
PILOT_NAMES = ("ones", "zadoff-chu", "qpsk")


@dataclass(frozen=True)
class SystemConfig:
    """A base station and its pilots. The defaults are the paper's Table 2.

    Attributes:
        num_antennas: N; a uniform line along y, unless positions or a shape are given.
        num_rf_chains: N_RF.
        num_subcarriers: M, at f_m = carrier + (2m - M) bandwidth / 2M.
        num_slots: P, the pilot slots in a frame.
        carrier_hz: f_c.
        bandwidth_hz: B.
        antenna_spacing_m: d; None is half the carrier's wavelength.
        pilots: "ones", "zadoff-chu", "qpsk", or symbols of one magnitude, (M,) or (P, M).
        fft_order: slots and channels list the carrier first, then higher, then lower subcarriers.
        guard_subcarriers: how many at the low and the high edge carry no pilot.
        dc_subcarriers: how many round the carrier carry no pilot.
        pilot_comb: a pilot on every this many subcarriers.
        pilot_comb_offset: the ascending index of the comb's first tooth.
        min_delay_s: the earliest delay; it settles which alias a comb's delays belong to.
        calibration: each antenna's complex gain, (N,); estimates are free of it.
        dead_rf_chains: indices of chains to ignore.
        correct_slot_phase: estimate and remove an unknown common phase on each slot.
        combiner_seed: seeds the combiner that is used when none is given, and QPSK pilots.
        combiner_bits: the resolution of that combiner's phase shifters; 1 is the paper's signs.
        antenna_positions_m: (N, 3); x is boresight, y horizontal and z up.
        array_shape: (rows, columns) of a panel; antenna = row x columns + column, rows rising in z.
        antenna_groups: (N,) integers; a path has its own complex gain in each group.
        combiner_layout: of the seeded combiner: "full", "subarrays", "digital" or "dft".
        beam_split: False if the array's response is the carrier's at every subcarrier.
    """

    num_antennas: int = 256
    num_rf_chains: int = 4
    num_subcarriers: int = 256
    num_slots: int = 32
    carrier_hz: float = 100e9
    bandwidth_hz: float = 10e9
    _: dataclasses.KW_ONLY
    antenna_spacing_m: float | None = None
    pilots: Any = "ones"
    fft_order: bool = False
    guard_subcarriers: tuple[int, int] = (0, 0)
    dc_subcarriers: int = 0
    pilot_comb: int = 1
    pilot_comb_offset: int = 0
    min_delay_s: float = 0.0
    calibration: Any = None
    dead_rf_chains: tuple[int, ...] = ()
    correct_slot_phase: bool = False
    combiner_seed: int = 0
    combiner_bits: int = 1
    antenna_positions_m: Any = None
    array_shape: tuple[int, int] | None = None
    antenna_groups: Any = None
    combiner_layout: str = "full"
    beam_split: bool = True

    def __post_init__(self) -> None:
        self._check_sizes()
        self._check_band()
        self._check_array()
        self._check_hardware()
        self._check_pilots()

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz

    @property
    def spacing_m(self) -> float:
        """d: from an antenna to its neighbour."""
        if self.antenna_positions_m is not None:
            return antennas.neighbour_spacing(np.array(self.antenna_positions_m))
        return self.antenna_spacing_m or self.wavelength_m / 2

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
        ascending = self.carrier_hz + (np.arange(count) / count - 0.5) * self.bandwidth_hz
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
        if self.calibration is not None:
            gains = checks.numeric_array("calibration", self.calibration)
            if gains.shape != (self.num_antennas,) or not gains.any():
                raise ValueError(
                    f"calibration is {checks.dimensions(gains.shape)}, but must be "
                    f"{self.num_antennas} gains, one per antenna and not all zero"
                )
            object.__setattr__(self, "calibration", tuple(map(complex, gains)))
        self._set("dead_rf_chains", _whole_numbers, self.num_rf_chains - 1)
        if len(set(self.dead_rf_chains)) == self.num_rf_chains:
            raise ValueError("dead_rf_chains lists every RF chain")
        self._set("correct_slot_phase", checks.flag)
        self._set("combiner_seed", checks.whole, 0)
        self._set("combiner_bits", checks.whole, 1, 16)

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
        if not pilot_mask(self).any():
            raise ValueError("guard_subcarriers, dc_subcarriers and pilot_comb leave no pilot")
        if isinstance(self.pilots, str):
            checks.choice("pilots", self.pilots, PILOT_NAMES)
            return
        symbols = checks.numeric_array("pilots", self.pilots).astype(complex)
        if symbols.shape not in ((count,), (1, count), (self.num_slots, count)):
            raise ValueError(
                f"pilots is {checks.dimensions(symbols.shape)}, but must be {count} symbols "
                f"or {self.num_slots} x {count}"
            )
        sizes = np.abs(symbols[..., pilot_mask(self)])
        if sizes.min() <= 0.99 * sizes.max():
            raise ValueError(
                f"pilots range from {sizes.min():g} to {sizes.max():g} in magnitude, but must all "
                "have one; name empty subcarriers in guard_subcarriers, dc_subcarriers, pilot_comb"
            )
        object.__setattr__(self, "pilots", tuple(map(tuple, np.atleast_2d(symbols).tolist())))


def _whole_numbers(name: str, value: Any, high: int) -> tuple[int, ...]:
    values = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return tuple(checks.whole(name, each, 0, high) for each in values)


def check_config(config: Any) -> SystemConfig:
    if not isinstance(config, SystemConfig):
        raise ValueError(f"config must be a SystemConfig, not {type(config).__name__}")
    return config


def ascending_rows(config: SystemConfig) -> np.ndarray:
    """The row that holds each subcarrier, from the lowest frequency to the highest."""
    rows = np.arange(config.num_subcarriers)
    return np.fft.fftshift(rows) if config.fft_order else rows


def pilot_mask(config: SystemConfig) -> np.ndarray:
    """Which rows of a slot carry a pilot."""
    count, (low, high) = config.num_subcarriers, config.guard_subcarriers
    index = np.argsort(ascending_rows(config))
    from_gap = index - (count // 2 - config.dc_subcarriers // 2)
    return (
        (index >= low)
        & (index < count - high)
        & ((from_gap < 0) | (from_gap >= config.dc_subcarriers))
        & (index % config.pilot_comb == config.pilot_comb_offset)
    )
