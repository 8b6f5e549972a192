"""Combiners and pilots: what both ends of a link must agree on."""

import hashlib
import zlib
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ..config import SystemConfig, ascending_rows, check_config, pilot_mask
from ..kernels.beams.aiming import nearest_codes
from ..kernels.beams.weights import normalise
from ..util import checks, limits


def random_phases(label: str, seed: int, shape: tuple[int, ...], bits: int) -> np.ndarray:
    """Unit phasors from SHAKE-256, which is the same in every numpy version and language."""
    stream = hashlib.shake_256(f"nfbpd {label} {seed}".encode()).digest(2 * int(np.prod(shape)))
    return phase_steps(bits).take(np.frombuffer(stream, "<u2").reshape(shape) & (2**bits - 1))


@cache
def phase_steps(bits: int) -> np.ndarray:
    """The unit phasors that a shifter of so many bits can take."""
    return _rounded(np.exp(2j * np.pi * np.arange(2**bits) / 2**bits))


def _rounded(phasors: np.ndarray) -> np.ndarray:
    """Rounding gives exact 0 and 1 on the axes, and adding 0 removes negative zeros."""
    return np.round(phasors, 12) + 0.0


def random_combiner(config: SystemConfig, frame: int = 0) -> np.ndarray:
    """The seeded combiner (P, N_RF, N) in the config's `combiner_layout`; rows have unit norm.

    "full" is the paper's: random phases over sqrt(N), by default only signs. "subarrays" keeps
    of those only each chain's own run of antennas. "digital" gives each chain one antenna, and
    "dft" spreads the rows evenly over the DFT's beams, as any layout does over a `beam_table`.

    A `frame` has the version of its number modulo the config's `combiner_cycle`.
    """
    return seeded_combiner(config, checks.whole("frame", frame, 0) % config.combiner_cycle)


def seeded_combiner(config: SystemConfig, version: int) -> np.ndarray:
    """Each version has other phases, or other beams in another order."""
    slots, chains, count = config.combiner_shape
    if config.beam_table:
        return _table_beams(config, config.beam_table.values, version)
    if config.combiner_layout == "digital":
        return np.tile(np.eye(count, dtype=np.complex64), (slots, 1, 1))
    if config.combiner_layout == "dft":
        beams = _spread(slots * chains, count, version)
        return _dft_beams(config, beams).reshape(config.combiner_shape)
    phases = random_phases(
        _label("combiner", version),
        config.combiner_seed,
        config.combiner_shape,
        config.combiner_bits,
    )
    wired = _wiring(config)
    return (phases * (wired / np.sqrt(wired.sum(axis=1, keepdims=True)))).astype(np.complex64) + 0.0


def varied_combiner(config: SystemConfig, version: int) -> np.ndarray:
    """Version 0 is the config's first combiner. The others are random, with its magnitudes."""
    if config.combiner_weights is None:
        return seeded_combiner(config, version)
    own = check_combiner(config, None)
    if not version:
        return own
    if config.beam_table:
        return seeded_combiner(config, version) * own.any(axis=0)
    label, seed = _label("combiner", version), config.combiner_seed
    phases = random_phases(label, seed, own.shape, config.combiner_bits)
    return (np.abs(own) * phases + 0.0).astype(np.complex64)


def unit_rows(rows: Any) -> np.ndarray:
    """As complex64, with unit norm along the last axis. Rows of zeros stay so."""
    rows = np.require(rows, np.complex64, ["C", "A", "W"])
    out = np.empty_like(rows)
    normalise(rows.reshape(-1, rows.shape[-1]), out.reshape(-1, rows.shape[-1]))
    return out


def nearest_phases(values: np.ndarray, bits: int) -> np.ndarray:
    """The `phase_steps` that are nearest to these values' phases."""
    real, imag = (each.astype(np.float32).ravel() for each in (values.real, values.imag))
    codes = np.empty(values.size, np.int32)
    nearest_codes(real, imag, bits, codes)
    return phase_steps(bits).astype(np.complex64).take(codes).reshape(values.shape)


def beams_of(config: SystemConfig) -> np.ndarray | None:
    """(N_RF, beams, N): the rows that each chain can take, if it cannot take any phases."""
    if config.beam_table:
        own = config.combiner_weights
        wired = _wiring(config) if own is None else check_combiner(config, None).any(axis=0)
        rows = config.beam_table.values * wired[:, None]
        return (rows / np.linalg.norm(rows, axis=2).max().clip(1e-30)).astype(np.complex64)
    if config.combiner_layout == "dft" and config.combiner_weights is None:
        beams = _dft_beams(config, np.arange(config.num_antennas))
        return np.broadcast_to(beams, (config.num_rf_chains, *beams.shape))
    return None


def _label(name: str, version: int) -> str:
    return f"{name}/{version}" if version else name


def _wiring(config: SystemConfig) -> np.ndarray:
    _, chains, count = config.combiner_shape
    own = np.arange(count) * chains // count == np.arange(chains)[:, None]
    return own | (config.combiner_layout != "subarrays")


def _spread(rows: int, beams: int, version: int) -> np.ndarray:
    return (np.arange(rows) * beams // min(rows, beams) + version) % beams


def table_indices(config: SystemConfig, combiner: np.ndarray) -> np.ndarray:
    """(P, N_RF): the beam of the config's table that each row is, up to a scale; -1 for zeros."""
    table, wired = config.beam_table.values, combiner.any(axis=0)
    norms = np.sqrt(wired @ np.abs(table.T) ** 2) * np.linalg.norm(combiner, axis=2, keepdims=True)
    likeness = np.abs(combiner @ table.conj().T) / norms.clip(1e-30)
    is_live = combiner.any(axis=2)
    for slot, chain in np.argwhere(is_live & (likeness.max(axis=2) < 0.999))[:1]:
        raise ValueError(
            f"the combiner's row for RF chain {chain} in slot {slot} is not a beam of beam_table; "
            "leave the combiner out to sweep the table"
        )
    return np.where(is_live, likeness.argmax(axis=2), -1)


def _table_beams(config: SystemConfig, table: np.ndarray, version: int) -> np.ndarray:
    """The slots take a seeded order: a sweep in order that starts late looks like moved paths."""
    slots, chains, _ = config.combiner_shape
    phases = np.angle(random_phases(_label("beams", version), config.combiner_seed, (slots,), 16))
    beams = _spread(slots * chains, len(table), version).reshape(slots, chains)
    rows = table[beams[np.argsort(phases, kind="stable")]] * _wiring(config)
    return rows / np.linalg.norm(rows, axis=2).max().clip(1e-30)


def _dft_beams(config: SystemConfig, beams: np.ndarray) -> np.ndarray:
    count = config.num_antennas
    rows, columns = config.array_shape or (1, count)
    (up, along), (row, column) = np.divmod(beams, columns), np.divmod(np.arange(count), columns)
    # Each row of beams starts one later, so that a panel has no column of beams without any.
    cycles = np.outer(up, row) % rows / rows + np.outer(along + up, column) % columns / columns
    weights = _rounded(np.exp(-2j * np.pi * cycles)) / np.sqrt(count)
    return weights.astype(np.complex64)


def combiner_cycle(config: SystemConfig, combiner: Any = None) -> list[np.ndarray]:
    """The combiners that frames take in turn: frame f has number f modulo their count.

    They are those of a given stack, or else the config's. One combiner that is given stands alone,
    unless it is the first of the config's.
    """
    if combiner is not None:
        first = check_combiner(config, combiner)
        if np.ndim(combiner) == 4:
            return [check_combiner(config, each, several=False) for each in combiner]
        if cycle_length(config, None) == 1:
            return [first]
        own = combiner_cycle(config)
        return own if np.array_equal(own[0], first) else [first]
    if config.combiner_weights is None:
        return [seeded_combiner(config, each) for each in range(config.combiner_cycle)]
    return combiner_cycle(config, config.combiner_weights.values)


def stacked(cycle: list[np.ndarray]) -> np.ndarray:
    """The inverse of `combiner_cycle`: (versions, P, N_RF, N), or (P, N_RF, N) for just one."""
    return np.array(cycle) if len(cycle) > 1 else cycle[0]


def cycle_length(config: SystemConfig, combiner: Any) -> int:
    """The versions in a given stack of combiners, or else in the config's cycle."""
    if np.ndim(combiner) == 4:
        return len(combiner)
    own = config.combiner_weights
    return config.combiner_cycle if own is None else len(own.values) if own.values.ndim == 4 else 1


def check_combiner(config: SystemConfig, combiner: Any, several: bool = True) -> np.ndarray:
    """The combiner as complex64, or for None the config's own or the seeded one.

    Of `several`, (versions, P, N_RF, N), it is the first.
    """
    if combiner is None and config.combiner_weights is None:
        return random_combiner(config)
    if combiner is None:
        combiner = config.combiner_weights.values
    array = checks.numeric_array("combiner", combiner)
    if several and array.shape[1:] == config.combiner_shape and len(array):
        checks.whole("the number of combiners", len(array), 1, limits.MAX_CYCLE)
        array = array[0]
    if config.num_rf_chains == 1 and array.ndim == 2:
        array = array[:, None]
    if array.shape != config.combiner_shape:
        raise ValueError(
            f"combiner is {checks.dimensions(array.shape)}, but the config expects "
            f"{checks.dimensions(config.combiner_shape)} (num_slots x num_rf_chains x num_antennas)"
        )
    with np.errstate(over="ignore"):
        single = np.array(array, np.complex64, order="C")
    if not np.isfinite(single).all():
        raise ValueError("combiner has values too large for complex64")
    if not observing_slots(config, single).any():
        raise ValueError("combiner is all zeros, so it observes nothing")
    return single


def observing_slots(config: SystemConfig, combiner: np.ndarray) -> np.ndarray:
    """(P,): the slots in which a live chain is connected to anything."""
    return np.delete(combiner, config.dead_rf_chains, axis=1).any(axis=(1, 2))


def combiner_checksum(combiner: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(combiner, "<c8").tobytes())


def zadoff_chu(length: int) -> np.ndarray:
    """The sequence of root 1. It has one magnitude in time as well as in frequency."""
    k = np.arange(length)
    return np.exp(-1j * np.pi * k * (k + length % 2) / length)


def pilot_symbols(config: SystemConfig) -> np.ndarray:
    """s (P, M), in the order of a slot's rows, with 0 where there is no pilot."""
    mask, rows = pilot_mask(config), ascending_rows(config)
    symbols = np.ones((config.num_slots, config.num_subcarriers), complex)
    used = rows[mask[rows]]
    if config.pilots == "zadoff-chu":
        symbols[:, used] = zadoff_chu(len(used))
    elif config.pilots == "qpsk":
        shape = (config.num_slots, len(used))
        corner = np.exp(0.25j * np.pi)
        symbols[:, used] = random_phases("pilots", config.combiner_seed, shape, 2) * corner
    elif config.pilots != "ones":
        symbols[:] = config.pilots
    return symbols * mask


def wrong_frame_shape(config: SystemConfig, shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"observations are {checks.dimensions(shape)}, but the config expects "
        f"{checks.dimensions(config.frame_shape)} (num_slots x num_subcarriers x num_rf_chains)"
    )


@lru_cache(maxsize=8)
def _frame_pilots(config: SystemConfig) -> np.ndarray:
    return pilot_symbols(config)[..., None].astype(np.complex64)


def remove_pilots(config: SystemConfig, observations: np.ndarray) -> np.ndarray:
    """Observations (..., P, M, N_RF) over their pilot symbols, which leaves A (h + noise).

    Subcarriers that have no pilot become 0.
    """
    if np.shape(observations)[-3:] != check_config(config).frame_shape:
        raise wrong_frame_shape(config, np.shape(observations))
    symbols = _frame_pilots(config)
    out = np.zeros(np.shape(observations), np.complex64)
    return np.divide(observations, symbols, out=out, where=symbols != 0)
