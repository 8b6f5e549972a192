"""The picture of a channel that `nfbpd inspect` draws."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.config import ascending_rows
from nfbpd_core.files.plots import new_figure, plain, save_figure
from nfbpd_core.model.array import array_of, positions_m
from nfbpd_core.model.geometry import band_fractions, cycles_per_metre

_RANGE_DB = 50
_SUBCARRIERS = 8  # whose beams a map of directions adds up
_MOST_CELLS = 200  # along one side of it


class _Panel(NamedTuple):
    powers: np.ndarray
    extent: tuple[float, float, float, float]
    x_label: str
    y_label: str


def plot_channel(path: Path, title: str, config: SystemConfig, channel: np.ndarray) -> None:
    count, antennas = config.channel_shape
    channel = channel[ascending_rows(config)].astype(complex)
    taps = np.fft.ifft(channel * np.hanning(count + 2)[1:-1, None], axis=0)
    span = 0, antennas, 0, count / config.bandwidth_hz * 1e9
    by_delay = _Panel(np.abs(taps) ** 2, span, "Antenna", "Delay modulo M / B (ns)")
    by_angle = (_along_line if array_of(config).rank == 1 else _by_direction)(config, channel)
    figure = new_figure(10, 4.2)
    figure.suptitle(plain(f"{title}, first frame"))
    for axes, panel in zip(figure.subplots(1, 2), (by_delay, by_angle), strict=True):
        levels = 10 * np.log10(np.maximum(panel.powers / (panel.powers.max() or 1), 1e-18))
        image = axes.imshow(
            levels, origin="lower", aspect="auto", extent=panel.extent, vmin=-_RANGE_DB, vmax=0
        )
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    figure.colorbar(image, label="dB below the peak")
    save_figure(figure, path)


def _beams(config: SystemConfig, channel: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The power of tapered beams (directions, N) at each subcarrier; groups add in power."""
    array = array_of(config)
    sides = np.ptp(array.coordinates, axis=1, keepdims=True) + 2 * array.spacing_m
    middle = (array.coordinates.min(axis=1) + array.coordinates.max(axis=1))[:, None] / 2
    tapered = channel * np.prod(np.cos(np.pi * (array.coordinates - middle) / sides) ** 2, axis=0)
    steering = np.exp(-2j * np.pi * cycles.astype(np.float32))
    members = array.members
    return np.sum([np.abs(tapered[:, own] @ steering[:, own].T) ** 2 for own in members], axis=0)


def _along_line(config: SystemConfig, channel: np.ndarray) -> _Panel:
    reach, half = config.wavelength_m / config.spacing_m / 2, config.bandwidth_hz / 2e9
    sines = np.linspace(-reach, reach, min(2 * round(config.aperture_m / config.spacing_m), 2048))
    cycles = np.outer(sines, array_of(config).coordinates[0] / config.wavelength_m)
    labels = "Sine of apparent angle", "Offset from the carrier (GHz)"
    return _Panel(_beams(config, channel, cycles), (-reach, reach, -half, half), *labels)


def _by_direction(config: SystemConfig, channel: np.ndarray) -> _Panel:
    positions, widest = positions_m(config), 90 if array_of(config).shallow else 180
    cells = np.clip(6 * np.ptp(positions, axis=0) / config.wavelength_m, 60, _MOST_CELLS).astype(
        int
    )
    azimuths = np.radians(np.linspace(-widest, widest, cells[:2].max()))
    powers = np.zeros((cells[2], len(azimuths)))
    rows = np.unique(np.linspace(0, len(channel) - 1, _SUBCARRIERS).astype(int))
    per_metre = cycles_per_metre(config, band_fractions(config)[rows])
    for line, up in zip(powers, np.radians(np.linspace(-90, 90, len(powers))), strict=True):
        level = np.cos(up) * np.exp(1j * azimuths)
        advances = (
            np.stack([level.real, level.imag, 0 * azimuths + np.sin(up)], axis=1) @ positions.T
        )
        for row, rate in zip(rows, per_metre, strict=True):
            line += _beams(config, channel[[row]], advances * rate)[0]
    return _Panel(powers, (-widest, widest, -90, 90), "Azimuth (degrees)", "Elevation (degrees)")
