"""Each config key, declared once. Flags, file parsing, Companion and the manual follow from it."""

import dataclasses
from typing import Any, Literal, NamedTuple

LAYOUTS = ("full", "subarrays", "digital", "dft")
PILOT_NAMES = ("ones", "zadoff-chu", "qpsk")
MODULATIONS = {"qpsk": 2, "16qam": 4, "64qam": 6}  # bits a symbol
SUBCARRIER_GRIDS = ("centred", "fft", "from-carrier")
TIMINGS = ("shared", "free")

Form = Literal["number", "switch", "numbers", "shape", "name", "array", "tables"]


class Key(NamedTuple):
    """One key of `SystemConfig`.

    Attributes:
        form: how it is typed: one number with an optional unit, true or false, numbers between
            commas, rows x columns, one of `choices`, an array in a file, or tables of keys.
        label, tab: where it stands in Companion.
        array_names: what the array may be called in a file that holds several.
        default_text: the default in words, where its value would say little.
    """

    default: Any
    label: str
    help: str
    tab: str
    form: Form
    choices: tuple[str, ...]
    array_names: tuple[str, ...]
    default_text: str

    @property
    def description(self) -> str:
        return f"{self.help}. Names: {', '.join(self.choices)}" if self.choices else self.help

    @property
    def shown_default(self) -> str:
        if self.default_text or self.form == "switch":
            return self.default_text or str(self.default).lower()
        return "none" if self.default in (None, ()) else str(self.default)


def key(
    default: Any,
    label: str,
    help: str,
    tab: str = "Hardware",
    *,
    form: Form | None = None,
    choices: tuple[str, ...] = (),
    array_names: tuple[str, ...] = (),
    default_text: str = "",
) -> Any:
    """A dataclass field that carries its `Key`."""
    plain: Form = "switch" if isinstance(default, bool) else "number"
    form = form or ("array" if array_names else "name" if choices else plain)
    declared = Key(default, label, help, tab, form, choices, array_names, default_text)
    return dataclasses.field(default=default, metadata={"key": declared})


@dataclasses.dataclass(frozen=True)
class Keys:
    """The fields of `SystemConfig`. New ones go last, since the first six are positional."""

    num_antennas: int = key(256, "Antennas N", "N, the antennas", "General")
    num_rf_chains: int = key(4, "RF Chains", "N_RF, the receivers behind the antennas", "General")
    num_subcarriers: int = key(
        256,
        "Subcarriers M",
        "M; subcarrier m, counted from 0, is at f_c + (m / M - 1/2) B",
        "General",
    )
    num_slots: int = key(32, "Pilot Slots P", "P, the pilot slots in a frame", "General")
    carrier_hz: float = key(
        100e9, "Carrier (Hz)", "f_c, the frequency on the air", "General", default_text="100 GHz"
    )
    bandwidth_hz: float = key(
        10e9, "Bandwidth (Hz)", "B, which is also the sample rate", "General", default_text="10 GHz"
    )
    _: dataclasses.KW_ONLY
    antenna_spacing_m: float | None = key(
        None,
        "Antenna Spacing (m)",
        "d, from 0.01 to 16 wavelengths",
        "Array",
        default_text="half a wavelength",
    )
    pilots: Any = key(
        "ones",
        "Pilots",
        "a name, or symbols of one magnitude: (M) or (P, M) with 0 where there is no pilot, or "
        "only those that are sent",
        choices=PILOT_NAMES,
        array_names=("pilots", "pilot", "s", "x"),
    )
    fft_order: bool = key(
        False,
        "FFT Order",
        "slots, pilots and estimates list the carrier first, as after numpy.fft.ifftshift",
    )
    guard_subcarriers: tuple[int, int] = key(
        (0, 0),
        "Guard Subcarriers",
        "subcarriers without a pilot at each edge: one count, or low and high",
        form="numbers",
        default_text="0",
    )
    dc_subcarriers: int = key(
        0, "DC Subcarriers", "subcarriers without a pilot, from m = M // 2 - count // 2 on"
    )
    pilot_comb: int = key(1, "Pilot Comb", "a pilot on every this many subcarriers")
    pilot_comb_offset: int = key(0, "Pilot Comb Offset", "the comb's first subcarrier")
    min_delay_s: float = key(
        0.0,
        "Earliest Delay (s)",
        "the earliest delay of a path, which resolves a comb's delay aliases",
    )
    calibration: Any = key(
        None,
        "Calibration File",
        "each antenna's complex gain, (N); or a file from `nfbpd calibrate`, which also sets "
        "passband, chain_gains and chain_skews_s",
        array_names=("calibration", "cal", "gains", "g"),
    )
    dead_rf_chains: tuple[int, ...] = key(
        (), "Dead RF Chains", "indices of RF chains to ignore, such as 1,3", form="numbers"
    )
    correct_slot_phase: bool = key(
        False, "Correct Slot Phase", "remove an unknown common phase from each slot"
    )
    combiner_seed: int = key(
        0, "Combiner Seed", "seeds the combiner that is used when none is given, and QPSK pilots"
    )
    combiner_bits: int = key(
        1,
        "Phase Shifter Bits",
        "the seeded combiner's phase resolution; 1 gives the paper's random signs",
    )
    antenna_positions_m: Any = key(
        None,
        "Positions File (m)",
        "(N, 3) for any array; x is boresight, y horizontal and z up",
        "Array",
        array_names=("antenna_positions_m", "antenna_positions", "positions", "pos"),
    )
    array_shape: tuple[int, int] | None = key(
        None,
        "Panel (rows, columns)",
        "rows and columns of a panel, such as 16,16",
        "Array",
        form="shape",
    )
    antenna_groups: Any = key(
        None,
        "Groups File",
        "(N) integers; a path has its own gain in each group: a polarisation, or a panel with no "
        "phase lock",
        "Array",
        array_names=("antenna_groups", "groups"),
    )
    combiner_layout: str = key(
        "full", "Combiner Layout", "the seeded combiner's wiring", "Array", choices=LAYOUTS
    )
    beam_split: bool = key(
        True,
        "Beam Split",
        "the steering vector follows frequency; most simulators use the carrier's everywhere",
        "Array",
    )
    subcarrier_grid: str = key(
        "centred",
        "Subcarrier Grid",
        "fft keeps subcarrier M // 2 on the carrier when M is odd; from-carrier has "
        "f_c + m B / M, as in QuaDRiGa",
        choices=SUBCARRIER_GRIDS,
    )
    combiner_weights: Any = None  # no key of its own: it is kept apart when a config is written
    self_calibrate: bool = key(
        False,
        "Self-Calibrate",
        "learn the errors of antennas, passband and RF chains from the traffic",
    )
    passband: Any = key(
        None,
        "Passband File",
        "the complex gain of all antennas at each row of a slot, (M)",
        array_names=("passband",),
    )
    chain_gains: Any = key(
        None,
        "Chain Gains File",
        "each RF chain's complex gain at the middle of the band, (N_RF)",
        array_names=("chain_gains",),
    )
    chain_skews_s: Any = key(
        None,
        "Chain Skews (s)",
        "each RF chain's delay, such as 0,12e-12,-8e-12,3e-12",
        form="numbers",
    )
    cyclic_prefix: int | None = key(
        None,
        "Cyclic Prefix (samples)",
        "samples before each OFDM symbol",
        "IQ",
        default_text="M / 4",
    )
    data_symbols: int = key(0, "Data Symbols", "OFDM symbols after a frame's pilots", "IQ")
    num_users: int = key(
        1, "Users K", "K, who send at once over IQ, and whom hybrid beams serve together", "IQ"
    )
    modulation: str = key(
        "qpsk", "Modulation", "of the data symbols", "IQ", choices=tuple(MODULATIONS)
    )
    timing: str = key(
        "shared",
        "Timing",
        "shared: users and array start each frame on one trigger. free: users repeat one period "
        "with no trigger, and the array switches on the receiver's clock",
        "IQ",
        choices=TIMINGS,
    )
    dwell_samples: int | None = key(
        None,
        "Dwell (samples)",
        "with free timing, how long the array holds each slot's setting",
        "IQ",
        default_text="the least, settling_samples + (K + 1) M",
    )
    settling_samples: int = key(
        0, "Settling (samples)", "how much of each dwell's start is unusable", "IQ"
    )
    switch_start_sample: int | None = key(
        None,
        "Switch Start (sample)",
        "with free timing, a sample at which slot 0's setting begins; with srs, radio frame 0",
        "IQ",
        default_text="found",
    )
    correct_slot_timing: bool = key(
        False,
        "Correct Slot Timing",
        "remove a phase and a delay of any size from each slot, as when each has its own capture",
    )
    sector_deg: tuple[float, float] | None = key(
        None,
        "Sector (degrees)",
        "the half-widths in azimuth and elevation that paths can come from, such as 60,30",
        "Array",
        form="numbers",
    )
    beam_table: Any = key(
        None,
        "Beam Table File",
        "(beams, N): the only weights that the array can take; the seeded combiner sweeps them",
        "Array",
        array_names=("beam_table", "beams", "table", "codebook"),
    )
    swap_iq: bool = key(
        False, "Swap I and Q", "the radio's samples have them swapped, or a mirrored spectrum", "IQ"
    )
    combiner_cycle: int = key(
        1,
        "Combiner Cycle",
        "the seeded combiner has so many versions, and frame f uses version f modulo this",
    )
    nr_resource_blocks: int | None = key(
        None, "NR Resource Blocks", "with srs, the width of the NR carrier", "IQ"
    )
    srs: Any = key(
        (),
        "SRS Resources",
        "a table for each NR sounding resource, whose ports are the users; as text, such as "
        "'c_srs=13 comb=4; c_srs=13 comb=4 comb_offset=1'",
        "IQ",
        form="tables",
    )
    srs_hops: int = 0  # no key: `user_config` sets it, to the parts in which a band is sounded


KEYS: dict[str, Key] = {
    each.name: each.metadata["key"] for each in dataclasses.fields(Keys) if each.metadata
}
