"""Channel traces: an array in any axis order, served one (M, N) channel at a time."""

import itertools
import logging
import math
import os
from typing import Any

import numpy as np

from .. import checks
from ..config import SystemConfig, ascending_rows
from .arrays import StoredArray, open_array

log = logging.getLogger("nfbpd")

# Antennas may lie along several axes. They are numbered with the last of these running fastest.
_ANTENNAS = ("group", "row", "column", "antenna")
_ORDER = ("frame", "user", "subcarrier", *_ANTENNAS)
_SYNONYMS = {"time": "frame", "snapshot": "frame", "freq": "subcarrier", "frequency": "subcarrier"}
_SYNONYMS |= {"carrier": "subcarrier", "ant": "antenna", "_": "user", "col": "column"}
_SYNONYMS |= {"pol": "group", "polarisation": "group", "polarization": "group"}
# The base station is whichever end has N antennas; the other end's axes count as users.
_PRESETS = {
    "sionna": (
        "user,antenna,user,user,frame,subcarrier",
        "user,user,user,antenna,frame,subcarrier",
    ),
    "quadriga": ("antenna,user,subcarrier,frame", "user,antenna,subcarrier,frame"),
}


class Trace:
    """Channels read lazily from a file or an array.

    Args:
        source: a path, or an array.
        config: gives M and N, and the row order of the channels that come out.
        axes: such as "antenna,subcarrier", "subcarrier,row,column", "sionna" or "quadriga";
            None infers it from the sizes.
        name: which array, in a file that holds several.
        conjugate: the trace writes a delay as exp(+j 2 pi f tau).
        fft_order: the trace lists the carrier first; otherwise its subcarriers ascend.
    """

    def __init__(
        self,
        source: Any,
        config: SystemConfig,
        *,
        axes: str | None = None,
        name: str | None = None,
        conjugate: bool = False,
        fft_order: bool = False,
    ) -> None:
        if isinstance(source, str | os.PathLike):
            stored = open_array(source, name)
        else:
            stored = StoredArray.of(
                "the trace", checks.numeric_array("trace", source, finite=False)
            )
        if stored.flat:
            stored, axes = _framed(stored, config, axes)
        self.stored, self.conjugate, self.fft_order = stored, conjugate, fft_order
        axes = axes or stored.axes
        self.axes = _named_axes(stored, config, axes) if axes else self._infer_axes(config)
        self._shape = stored.shape + (1,) * (len(self.axes) - len(stored.shape))
        self.frames, self.users = (math.prod(self._sizes(axis)) for axis in ("frame", "user"))
        if not self.frames * self.users:
            raise ValueError(f"{stored.label} is empty ({checks.dimensions(stored.shape)})")
        ascending = np.arange(config.num_subcarriers)
        source_rows = np.fft.fftshift(ascending) if fft_order else ascending
        self._rows = source_rows[np.argsort(ascending_rows(config))]
        self.channel(0, 0)  # so that a bad file is refused now, not once streaming

    def channel(self, frame: int = 0, user: int = 0) -> np.ndarray:
        """(M, N) complex64."""
        places = {
            axis: iter(np.unravel_index(position, self._sizes(axis)))
            for axis, position in (("frame", frame), ("user", user))
        }
        index = tuple(int(next(places[a])) if a in places else slice(None) for a in self.axes)
        values = self.stored.read(index[: len(self.stored.shape)])
        kept = [_ORDER.index(axis) for axis in self.axes if axis not in places]
        values = values.reshape(values.shape + (1,) * (len(kept) - values.ndim))
        values = values.transpose(np.argsort(kept, kind="stable"))
        with np.errstate(over="ignore"):
            channel = values.reshape(len(self._rows), -1)[self._rows].astype(np.complex64, "C")
        if not np.isfinite(channel).all():
            raise ValueError(f"{self.stored.label} holds NaN or infinity in frame {frame}")
        return channel.conj() if self.conjugate else channel

    def _sizes(self, axis: str) -> tuple[int, ...]:
        return tuple(
            size for size, name in zip(self._shape, self.axes, strict=True) if name == axis
        )

    def _infer_axes(self, config: SystemConfig) -> tuple[str, ...]:
        label, shape = self.stored.label, self.stored.shape
        if len(shape) == 6 and (axes := _preset_axes("sionna", shape, config)):
            log.warning("%s has six axes; assuming --axes sionna", label)
            return axes
        readings = (
            _readings(shape, config, 1)
            or _readings(shape, config, 2)
            or _readings(shape, config, 3)
        )
        if not readings:
            raise ValueError(
                f"{label} is {checks.dimensions(shape)}, but needs an axis of "
                f"{config.num_subcarriers} subcarriers and one of {config.num_antennas} antennas; "
                "check num_subcarriers and num_antennas"
            )
        if (
            len(readings) > 1
            or sum(
                n > 1 and a in ("frame", "user") for n, a in zip(shape, readings[0], strict=True)
            )
            > 1
        ):
            log.warning(
                "%s is %s, which does not settle the order; assuming --axes %s",
                *(label, checks.dimensions(shape), ",".join(readings[0])),
            )
        return readings[0]


def _readings(shape: tuple[int, ...], config: SystemConfig, count: int) -> list[tuple[str, ...]]:
    """The orders that fit a shape, with the antennas along `count` neighbouring axes."""
    namings = [("antenna",) * count]
    if config.array_shape and count == 2:
        namings = [("row", "column"), ("column", "row")]
    readings = []
    # Later axes first, and subcarrier before antenna: the nearest to our own order wins.
    starts = itertools.permutations(reversed(range(len(shape))), 2)
    for subcarrier, first in sorted(starts, key=lambda pair: (-max(pair), -min(pair), pair[0])):
        antennas = range(first, first + count)
        if subcarrier in antennas or antennas[-1] >= len(shape):
            continue
        others = [i for i in range(len(shape)) if i != subcarrier and i not in antennas]
        frame = next((i for i in others if shape[i] > 1), min(others, default=None))
        for naming in namings:
            names: dict[int | None, str] = {subcarrier: "subcarrier", frame: "frame"}
            names |= zip(antennas, naming, strict=True)
            readings.append(tuple(names.get(i, "user") for i in range(len(shape))))
    return [axes for axes in readings if _fits(axes, shape, config)]


def _fits(axes: tuple[str, ...], shape: tuple[int, ...], config: SystemConfig) -> bool:
    sizes = list(zip(axes, shape + (1,) * len(axes), strict=False))
    count = math.prod(size for axis, size in sizes if axis in _ANTENNAS)
    panel = zip(("row", "column"), config.array_shape or (), strict=False)
    return (
        len(shape) <= len(axes)
        and (dict(sizes)["subcarrier"], count) == config.channel_shape
        and all(dict(sizes).get(axis, size) == size for axis, size in panel)
    )


def _preset_axes(
    preset: str, shape: tuple[int, ...], config: SystemConfig
) -> tuple[str, ...] | None:
    readings = [tuple(text.split(",")) for text in _PRESETS[preset]]
    if preset == "sionna" and len(shape) == 7:  # with Sionna's batch axis in front
        readings = [("frame", *axes) for axes in readings]
    return next((axes for axes in readings if _fits(axes, shape, config)), None)


def _parse_axes(text: str) -> tuple[str, ...]:
    words = [word.strip().lower().removesuffix("s") for word in text.split(",")]
    options = (*_ORDER, *_PRESETS) if len(words) == 1 else _ORDER
    axes = tuple(checks.choice("axis", _SYNONYMS.get(word, word), options) for word in words)
    if axes.count("subcarrier") != 1 or not set(axes) & set(_ANTENNAS):
        raise ValueError(f"axes {text!r} must name subcarrier once, and antenna or row and column")
    return axes


def _named_axes(stored: StoredArray, config: SystemConfig, text: str) -> tuple[str, ...]:
    if text.lower() in _PRESETS:
        axes = _preset_axes(text.lower(), stored.shape, config)
    else:
        axes = _parse_axes(text)
    # MATLAB drops trailing axes of size 1, so the names may outnumber the axes.
    if not axes or not _fits(axes, stored.shape, config):
        raise ValueError(
            f"{stored.label} is {checks.dimensions(stored.shape)}, which does not fit axes "
            f"{text!r} with {config.num_subcarriers} subcarriers and {config.num_antennas} antennas"
        )
    return axes


def _framed(stored: StoredArray, config: SystemConfig, text: str | None) -> tuple[StoredArray, str]:
    """Cut a plain stream of samples (samples, channels) into frames."""
    axes = [axis for axis in _parse_axes(text or "subcarrier,antenna") if axis != "frame"]
    if sorted(axes) != ["antenna", "subcarrier"]:
        raise ValueError(f"{stored.label} records no shape, so its axes are subcarrier and antenna")
    shape = config.channel_shape if axes[0] == "subcarrier" else config.channel_shape[::-1]
    frames, rest = divmod(math.prod(stored.shape), math.prod(shape))
    if rest or stored.shape[1] not in (1, shape[1]):
        raise ValueError(
            f"{stored.label} has {stored.shape[0]} samples on {stored.shape[1]} channels, which "
            f"is not a whole number of {checks.dimensions(shape)} frames"
        )
    if not text:
        log.warning("%s records no shape; assuming --axes frame,subcarrier,antenna", stored.label)
    step = stored.shape[0] // frames

    def read(index: tuple[Any, ...]) -> np.ndarray:
        return stored.read((slice(index[0] * step, (index[0] + 1) * step),)).reshape(shape)

    return StoredArray(stored.label, (frames, *shape), stored.dtype, read), ",".join(
        ["frame", *axes]
    )


def as_trace(source: Any, config: SystemConfig) -> Trace:
    if isinstance(source, Trace):
        if source.channel().shape != config.channel_shape:
            raise ValueError("the trace was opened for another num_subcarriers or num_antennas")
        return source
    # An array from Python that has our own shape needs no note about its order.
    if isinstance(source, np.ndarray) and config.channel_shape in (source.shape, source.shape[1:]):
        return Trace(source, config, axes="frame," * (source.ndim - 2) + "subcarrier,antenna")
    return Trace(source, config)


def guess_sizes(stored: StoredArray, axes: str | None) -> dict[str, Any]:
    """M and N as the file suggests them, for a look at one whose system is not known."""
    shape = stored.shape
    if stored.flat or len(shape) < 2:
        return {}
    if axes:
        preset = _PRESETS.get(axes.lower())
        readings = [text.split(",") for text in preset] if preset else [list(_parse_axes(axes))]
        sizes = [list(zip(names, shape[-len(names) :], strict=False)) for names in readings]
        antennas, count = max(
            (math.prod(n for axis, n in each if axis in _ANTENNAS), dict(each).get("subcarrier", 1))
            for each in sizes
        )
        if {"row", "column"} == set(dict(sizes[0])) & set(_ANTENNAS):
            panel = dict(sizes[0])["row"], dict(sizes[0])["column"]
            return {"num_subcarriers": count, "num_antennas": antennas, "array_shape": panel}
    elif shape.count(SystemConfig.num_antennas) > 1:
        return {}
    else:
        count, antennas = (shape[axis] for axis in sorted(np.argsort(shape, kind="stable")[-2:]))
    return {"num_subcarriers": count, "num_antennas": antennas}
