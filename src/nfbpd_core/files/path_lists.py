"""Channels from lists of paths: Sionna's, QuaDRiGa's, DeepMIMO's, or plain ones."""

import dataclasses
import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config import SystemConfig
from ..model.geometry import band_fractions
from ..util import checks, limits
from .stored import Catalog, Index, StoredArray, from_parts, part_axes

log = logging.getLogger("nfbpd")

_LONGEST_S = 0.01  # 3000 km; more than that is in another unit
_COEFFICIENTS = ("a", "coeff", "coeffs", "coefficients", "gain", "gains", "alpha", "cir")
_CHANNELS = ("channel", "channels", "ch", "h")  # DeepMIMO's may be over paths or subcarriers
_DELAYS = ("tau", "delay", "delays", "toa")
_SNAPSHOT = re.compile(r"channel_(\d+)/Snap_(\d+)/coeff")


class _Paths(NamedTuple):
    values: np.ndarray
    delays: np.ndarray  # that broadcast to them
    axis: int  # of the paths
    tool: str | None = None
    is_passband: bool = False  # the values lack the carrier's phase


def _leaf(label: str) -> str:
    return re.split("[:/]", label)[-1].lower()


def _is_deepmimo(gains: StoredArray, delays: StoredArray) -> bool:
    """[user, rx, tx, path] and perhaps time, with delays [user, path]."""
    if len(gains.shape) not in (4, 5) or len(delays.shape) != 2 or _leaf(gains.label) == "coeff":
        return False
    return gains.shape[0] == delays.shape[0] and gains.shape[3] <= delays.shape[1]


def with_delays(catalog: Catalog) -> Catalog:
    """Give the coefficients of a path list the delays that stand beside them."""
    lower, joined = {name.lower(): name for name in catalog}, dict(catalog)
    for name, each in catalog.items():
        folder, mark, leaf = name.lower().rpartition("/")
        partner = next(filter(None, (lower.get(folder + mark + word) for word in _DELAYS)), None)
        if partner and (
            leaf in _COEFFICIENTS or (leaf in _CHANNELS and _is_deepmimo(each, catalog[partner]))
        ):
            joined[name] = dataclasses.replace(each, delays=catalog[partner])
            joined.pop(partner, None)
    return joined


def holds_subcarriers(stored: StoredArray, config: SystemConfig) -> bool:
    return _leaf(stored.label) in _CHANNELS and stored.shape[3] == config.num_subcarriers


def with_snapshots(catalog: Catalog, path: Path) -> Catalog:
    """quadriga-lib's HDF5 as QuaDRiGa's `coeff` and `delay`. Its channels become users."""
    found = {(int(m[1]), int(m[2])): name for name in catalog if (m := _SNAPSHOT.fullmatch(name))}
    if not found:
        return catalog
    channels, snapshots = (sorted({key[axis] for key in found}) for axis in (0, 1))
    paths, *ends = np.max([catalog[name].shape for name in found.values()], axis=0).tolist()
    shape = len(channels), *ends[::-1], paths, len(snapshots)
    if np.prod(shape, dtype=float) > limits.MAX_ARRAY_VALUES:
        raise ValueError(f"its paths are {checks.dimensions(shape)}, which is over the limit")
    gains, delays = np.zeros(shape, complex), np.zeros(shape)
    for (channel, snapshot), name in found.items():
        own = catalog[name].whole().T
        if list(own.shape[1::-1]) != ends:
            raise ValueError("its channels differ in their antennas; save those of one array")
        at = channels.index(channel), ..., slice(own.shape[2]), snapshots.index(snapshot)
        gains[at], delays[at] = own, catalog[f"{name.removesuffix('coeff')}delay"].whole().T
    users_end = int(ends[0] <= ends[1])
    return {
        name: StoredArray.of(f"{path}:{name}", np.concatenate(each, users_end))
        for name, each in (("coeff", gains), ("delay", delays))
    }


def _aligned(gains: StoredArray) -> _Paths:
    assert gains.delays is not None
    delays = gains.delays.whole()
    # Sionna may put the real and the imaginary part in front.
    if axes := [a for a in part_axes(gains) if a in (0, len(gains.shape) - 1)]:
        gains = from_parts(gains, min(axes))
    values, shape, lengths = gains.whole(), gains.shape, np.squeeze(delays).shape
    has_time = len(shape) in (6, 7) and delays.ndim in (len(shape) - 1, len(shape) - 3)
    if has_time or (len(shape) == 5 and delays.ndim in (3, 5) and delays.shape[-1] == shape[-1]):
        values = values if has_time else values[..., None]  # Paths.a has none, unlike cir()
        if delays.ndim == values.ndim - 3:  # one delay for all antennas
            delays = delays[..., None, :, None, :]
        return _Paths(values, delays[..., None], values.ndim - 2, "sionna", not has_time)
    if gains.label.lower().endswith("coeff") and len(shape) in (3, 4):
        if delays.shape != shape and delays.size == np.prod(shape[2:]):
            delays = delays.reshape(shape[2:])
        if (
            ".npz:" in gains.label
            and delays.ndim == 4
            and np.ptp(delays, 3).max() > np.ptp(delays, 2).max()
        ):
            values, delays = (np.moveaxis(each, 0, -1) for each in (values, delays))  # from a list
        return _Paths(values, delays, 2, "quadriga")
    if gains.delays and _is_deepmimo(gains, gains.delays):
        delays = delays[:, None, None, : shape[3]]
        return _Paths(values, delays.reshape(delays.shape + (1,) * (len(shape) - 4)), 3, "deepmimo")
    if len(lengths) <= 1 and delays.size in shape:
        axis = len(shape) - 1 - shape[::-1].index(delays.size)
        return _Paths(values, delays.reshape(-1, *[1] * (len(shape) - 1 - axis)), axis)
    if delays.ndim == 2 < len(shape) and shape[0] == len(delays) != shape[-2]:
        delays = delays.reshape(len(delays), *[1] * (len(shape) - 2), -1)
    return _Paths(values, delays, len(shape) - 1)


def guess_antennas(gains: StoredArray) -> int:
    """The longest axis that is not the paths', nor a tool's users or times."""
    values, _, axis, tool, _ = _aligned(gains)
    sizes = values.shape[tool == "deepmimo" : axis] + values.shape[axis + 1 :] * (not tool)
    return max(sizes, default=2)


def _lacks_carrier(values: np.ndarray, rotations: np.ndarray) -> bool:
    """Whether neighbours along the longest axis have one phase, although their delays differ."""
    if values.ndim < 2:
        return False
    axis = int(np.argmax(values.shape[:-1]))
    plain, rotated = (np.moveaxis(each, axis, 0) for each in (values, values * rotations.conj()))
    size = np.vdot(np.abs(plain[:-1]), np.abs(plain[1:]))
    return bool(
        np.vdot(plain[:-1], plain[1:]).real > 0.999 * size
        and np.vdot(rotated[:-1], rotated[1:]).real < 0.99 * size
    )


def as_channels(gains: StoredArray, config: SystemConfig) -> tuple[StoredArray, str | None]:
    """Sum the paths at the config's subcarriers. The coefficients are those at the carrier."""
    values, delays, axis, preset, is_passband = _aligned(gains)
    try:
        delays = np.broadcast_to(np.nan_to_num(delays.real.astype(float)), values.shape)
    except ValueError:
        raise ValueError(
            f"{gains.label} holds {checks.dimensions(values.shape)} coefficients of paths, which "
            f"do not fit its {checks.dimensions(delays.shape)} delays; save the channel over "
            "frequency instead, from cfr() or fr()"
        ) from None
    if delays.max() > _LONGEST_S:
        raise ValueError(f"{gains.label} has delays up to {delays.max():g}; give them in seconds")
    values, delays = (np.moveaxis(each, axis, -1) for each in (np.nan_to_num(values), delays))
    rotations = np.exp(-2j * np.pi * config.carrier_hz * delays)
    if is_passband or _lacks_carrier(values, rotations):
        text = "%s lacks the carrier's phase, which cir() would add; adding it for %g GHz"
        log.warning(text, gains.label, config.carrier_hz / 1e9)
        values = values * rotations
    hertz = config.centre_hz - config.carrier_hz + band_fractions(config) * config.bandwidth_hz
    band_axis = values.ndim - 1 if preset == "sionna" else axis  # of the subcarriers

    def read(index: Index) -> np.ndarray:
        others = index[:band_axis] + index[band_axis + 1 :]
        chosen, taus = values[others], delays[others]
        channel = np.zeros((*chosen.shape[:-1], len(hertz)), complex)
        for path in np.flatnonzero(chosen.reshape(-1, chosen.shape[-1]).any(axis=0)):
            channel += chosen[..., path, None] * np.exp(-2j * np.pi * taus[..., path, None] * hertz)
        return np.moveaxis(channel, -1, sum(isinstance(each, slice) for each in index[:band_axis]))

    shape = (*values.shape[:band_axis], len(hertz), *values.shape[band_axis:-1])
    return StoredArray(gains.label, shape, "complex128", read), preset
