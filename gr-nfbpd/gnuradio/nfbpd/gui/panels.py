"""The Monitor's plots. Each is redrawn from the users' summaries."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from PyQt5 import QtCore, QtWidgets

# isort: split
import pyqtgraph

from nfbpd_core import Path, SystemConfig
from nfbpd_core.kernels.paths.error_bars import Z_95
from nfbpd_core.model.array import array_of, positions_m
from nfbpd_core.model.spectrum import DelayAngle
from nfbpd_core.stream.monitor_state import Summary

from .style import DASHED, DOTTED, GREY, INK, colour, new_plot, set_title

_WEAKEST = 1e-3  # of a user's strongest path, for another to be drawn
_OUTLYING = 4  # times the median distance, beyond which a path is drawn as a bearing
_WIDEST_INTERVAL = 1.5  # the ratio of the ends of a distance's interval
_RANGE_DB = 40
_LEAST_S = 5.0  # of a time axis
_UNIT_CIRCLE = np.exp(2j * np.pi * np.arange(25) / 24)
_BREAK = complex(math.nan, math.nan)  # between the pieces of one curve


class Panel:
    """Its `widget` cannot be dragged about, as each redraw sets the ranges."""

    def __init__(self, title: str, x_label: str, y_label: str) -> None:
        self.widget = new_plot(title, x_label, y_label)
        self.widget.setMouseEnabled(False, False)
        self.widget.setMenuEnabled(False)
        self.widget.hideButtons()
        self.widget.disableAutoRange()
        self.widget.setMinimumSize(200, 130)
        self.widget.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Ignored)
        self.items: dict[tuple[str, int], Any] = {}

    def redraw(self, users: Sequence[Summary], chosen: Summary, now_s: float) -> None:
        for (_, number), item in self.items.items():
            item.setVisible(any(each.user == number for each in users))
        self._draw(users, chosen, now_s)

    def _draw(self, users: Sequence[Summary], chosen: Summary, now_s: float) -> None:
        raise NotImplementedError

    def _item(self, name: str, user: int, make: Callable[[], Any]) -> Any:
        if (name, user) not in self.items:
            self.widget.addItem(item := make())
            self.items[name, user] = item
        return self.items[name, user]

    def _line(self, name: str, user: int, x: Any, y: Any, connect: str, **pen: Any) -> None:
        def make() -> Any:
            return pyqtgraph.PlotCurveItem(pen=pyqtgraph.mkPen(colour(user), **pen))

        self._item(name, user, make).setData(np.asarray(x), np.asarray(y), connect=connect)

    def _curves(self, name: str, user: int, pieces: Sequence[Any], alpha: int, **pen: Any) -> None:
        """Points are complex, and a curve breaks at those that are not finite."""

        def make() -> Any:
            shade = pyqtgraph.mkColor(GREY if name == "aim" else colour(user))
            shade.setAlpha(alpha)
            item = pyqtgraph.PlotCurveItem(pen=pyqtgraph.mkPen(shade, **pen))
            item.setZValue(-1)
            return item

        points = np.concatenate([[], *(np.append(each, _BREAK) for each in pieces)]) + 0j
        points = points if np.isfinite(points).any() else points[:0]
        self._item(name, user, make).setData(points.real, points.imag, connect="finite")

    def _aim(self, chosen: Summary, pieces: Sequence[Any], **pen: Any) -> None:
        """Users share the pilots' combiner, so the chosen one's stands for all."""
        self._curves("aim", chosen.user, pieces, **pen)
        for (name, user), item in self.items.items():
            item.setVisible(item.isVisible() and (name != "aim" or user == chosen.user))

    def _dots(self, name: str, user: int, points: np.ndarray, sizes: Any) -> None:
        """Points are complex. The truth's are rings."""

        def make() -> Any:
            pen, brush = (colour(user), None) if name == "true" else (None, colour(user))
            return pyqtgraph.ScatterPlotItem(
                pen=pyqtgraph.mkPen(pen), brush=pyqtgraph.mkBrush(brush)
            )

        self._item(name, user, make).setData(points.real, points.imag, size=sizes)


def _drawn(user: Summary) -> list[tuple[str, list[Path], np.ndarray]]:
    """The estimated and the true paths that are worth drawing, with their sizes in pixels."""
    kinds = []
    for name, paths, larger in (("estimated", user.latest.paths, 0), ("true", user.true_paths, 6)):
        most = max((path.power for path in paths if path.power > 0), default=math.inf)
        shown = [p for p in paths if p.power >= _WEAKEST * most and math.isfinite(p.angle_rad)]
        shares = np.nan_to_num([path.power / most for path in shown])
        kinds.append((name, shown, np.rint(4 + 8 * shares**0.25) + larger))
    return kinds


def _trails(user: Summary, paths: Sequence[Path]) -> list[list[Path]]:
    return [user.trails[path.track_id] for path in paths if path.track_id in user.trails]


def _has_known_distance(path: Path) -> bool:
    """Well enough for a trail, which would otherwise show just the noise on its distance."""
    nearest_m, furthest_m = path.distance_range_m
    return furthest_m < _WIDEST_INTERVAL * nearest_m or not nearest_m


def _from_above(angles: Any, elevations: Any, distances_m: Any) -> np.ndarray:
    return distances_m * np.cos(np.nan_to_num(elevations)) * 1j * np.exp(-1j * np.asarray(angles))


def _in_degrees(paths: Sequence[Path]) -> np.ndarray:
    angles = [complex(path.angle_rad, path.elevation_rad) for path in paths]
    return np.nan_to_num(angles) * (180 / math.pi) + 0j


class TopView(Panel):
    """Boresight points up, and so y to the left."""

    def __init__(self, config: SystemConfig) -> None:
        super().__init__("Paths from above", "y (m)", "x, boresight (m)")
        self.widget.setAspectLocked(True)
        self.widget.invertX(True)
        points = np.unique(positions_m(config)[:, :2].round(6), axis=0)
        points = points[:: math.ceil(len(points) / 64)]
        self.widget.addItem(
            pyqtgraph.ScatterPlotItem(*points.T[::-1], size=6, symbol="s", pen=None, brush=INK)
        )
        self.widget.addItem(pyqtgraph.TextItem("array", INK, anchor=(0.5, -0.1)))
        self.legend = pyqtgraph.TextItem("", INK, fill=(255, 255, 255, 200))
        self.legend.setParentItem(self.widget.getViewBox())
        self._least_m = self.reach_m = 1.5 * array_of(config).aperture_m
        self._sees_behind = not array_of(config).shallow

    def _draw(self, users: Sequence[Summary], chosen: Summary, now_s: float) -> None:
        kinds = [(each, *kind) for each in users for kind in _drawn(each)]
        self._fit([path.distance_m for _, _, paths, _ in kinds for path in paths])
        has_bearings = False
        for user, name, paths, sizes in kinds:
            near = np.array([path.distance_m <= self.reach_m for path in paths], bool)
            self._dots(name, user.user, self._places(paths)[near], sizes[near])
            far = [path for path, is_near in zip(paths, near, strict=True) if not is_near]
            ends = np.ravel([self._bearing(path) for path in far]) + 0j
            style, has_bearings = DOTTED if name == "true" else DASHED, has_bearings or bool(far)
            self._line(f"{name} bearings", user.user, ends.real, ends.imag, "pairs", style=style)
            if name == "estimated":
                placed = [path for path, is_near in zip(paths, near, strict=True) if is_near]
                self._curves("errors", user.user, list(map(self._ellipse, placed)), 170)
                trails = [
                    self._places(list(filter(_has_known_distance, each)))
                    for each in _trails(user, placed)
                ]
                self._curves("trails", user.user, trails, 100)
        self._aim(chosen, list(map(self._bearing, chosen.latest.aimed_at)), alpha=50, width=6)
        shown = {
            "Rings are true.": any(each.true_paths for each in users),
            "Dashes are bearings.": has_bearings,
            "Grey is the pilots' aim.": chosen.latest.aimed_at,
        }
        text = " ".join(key for key, is_shown in shown.items() if is_shown)
        if text != self.legend.toPlainText():
            self.legend.setText(text)

    def _places(self, paths: Sequence[Path]) -> np.ndarray:
        seen = [(path.angle_rad, path.elevation_rad, path.distance_m) for path in paths]
        angles, elevations, distances_m = np.reshape(seen, (-1, 3)).T
        return _from_above(
            angles, elevations, np.where(distances_m > self.reach_m, np.nan, distances_m)
        )

    def _bearing(self, path: Path) -> np.ndarray:
        """From as near as it can be."""
        start_m = min(path.distance_range_m[0], 0.8 * self.reach_m)
        return _from_above(path.angle_rad, 0.0, np.array([start_m, 4 * self.reach_m]))

    def _ellipse(self, path: Path) -> np.ndarray:
        """Through the ends of its 95% intervals. It is one in angle and inverse distance."""
        if not path.distance_range_m[0]:
            return np.empty(0)
        most, least = (1 / min(each, 8 * self.reach_m) for each in path.distance_range_m)
        inverse = (most + least + (most - least) * _UNIT_CIRCLE.real) / 2
        angles = path.angle_rad + Z_95 * path.angle_sd_rad * _UNIT_CIRCLE.imag
        return _from_above(angles, path.elevation_rad, 1 / inverse)

    def _fit(self, distances_m: list[float]) -> None:
        """It grows at once, and shrinks only when a third is empty."""
        known = [each for each in distances_m if math.isfinite(each)] or [self.reach_m / 1.2]
        furthest = max(each for each in known if each <= _OUTLYING * np.median(known))
        if not 0.65 * self.reach_m < furthest < self.reach_m:
            self.reach_m = max(1.2 * furthest, self._least_m)
        reach = self.reach_m
        back = reach if self._sees_behind else 0.15 * reach
        self.widget.setRange(xRange=(-reach, reach), yRange=(-back, reach), padding=0)


class Directions(Panel):
    def __init__(self, config: SystemConfig) -> None:
        super().__init__("Directions", "Azimuth (degrees)", "Elevation (degrees)")
        widest = 90 if array_of(config).shallow else 180
        self.widget.invertX(True)  # as seen from the array, like the top view
        self.widget.setRange(xRange=(-widest, widest), yRange=(-90, 90), padding=0.02)

    def _draw(self, users: Sequence[Summary], chosen: Summary, now_s: float) -> None:
        for each in users:
            for name, paths, sizes in _drawn(each):
                self._dots(name, each.user, _in_degrees(paths), sizes)
                if name == "estimated":
                    self._curves("errors", each.user, list(map(self._ellipse, paths)), 255)
                    self._curves(
                        "trails", each.user, list(map(_in_degrees, _trails(each, paths))), 100
                    )
        rings = _in_degrees(chosen.latest.aimed_at)[:, None] + 6 * _UNIT_CIRCLE
        self._aim(chosen, list(rings), alpha=110, width=3)

    def _ellipse(self, path: Path) -> np.ndarray:
        reach = (
            path.angle_sd_rad * _UNIT_CIRCLE.real + 1j * path.elevation_sd_rad * _UNIT_CIRCLE.imag
        )
        return _in_degrees([path]) + math.degrees(Z_95) * reach


class DelayAndAngle(Panel):
    """Another thread computes it, so it shows the estimate of the redraw before."""

    def __init__(self, config: SystemConfig) -> None:
        super().__init__("Channel", "Angle from broadside (degrees)", "Delay modulo M / B (ns)")
        self._spectrum, self._worker = DelayAngle(config), ThreadPoolExecutor(1)
        self._coming: Future[np.ndarray] | None = None
        self._source: object = None
        self.image = pyqtgraph.ImageItem(axisOrder="row-major")
        scale = pyqtgraph.ColorBarItem(
            (-_RANGE_DB, 0), 10, pyqtgraph.colormap.get("viridis"), interactive=False, pen=GREY
        )
        self.widget.addItem(self.image)
        scale.setImageItem(self.image, insert_in=self.widget.getPlotItem())
        scale.getAxis("right").setTextPen(INK)
        scale.getAxis("right").setWidth(38)
        self._tap_ns, self.taps = 1e9 / config.bandwidth_hz, self._spectrum.window([])
        self.widget.showGrid(x=False, y=False)
        self.widget.invertX(True)
        self.widget.setRange(self._area(), padding=0)
        self.widget.getAxis("bottom").setTickSpacing(levels=[(30, 0)])

    def _area(self, rows: float = math.inf) -> Any:
        first, count = self.taps.start - len(self.taps) / rows / 2, len(self.taps)
        return QtCore.QRectF(-90.5, first * self._tap_ns, 181, count * self._tap_ns)

    def wait(self) -> None:
        if self._coming:
            self._coming.result()

    def _draw(self, users: Sequence[Summary], chosen: Summary, now_s: float) -> None:
        if self._coming and self._coming.done():
            self.image.setImage(self._coming.result(), levels=(-_RANGE_DB, 0))
            self.image.setRect(area := self._area(len(self.image.image)))
            self.widget.setRange(area, padding=0)
            self._coming = None
        if not self._coming and chosen.latest is not self._source and chosen.latest.channel.size:
            self._source = chosen.latest
            _, paths, _ = _drawn(chosen)[0]
            self.taps = self._spectrum.window([path.delay_s for path in paths], self.taps)
            picture = self._spectrum.levels_db, chosen.latest.channel, self.taps
            self._coming = self._worker.submit(*picture)
            set_title(self.widget, f"Channel of user {chosen.user} (dB)")


class History(Panel):
    """`field` of each point is a line. The axis covers all of them, in steps of 5 dB."""

    def __init__(self, title: str, field: str, true_field: str = "") -> None:
        super().__init__(title, "Time (s)", "dB")
        self._title, self._fields = title, (field, true_field)[: 1 + bool(true_field)]
        self.widget.setXRange(-_LEAST_S, 0, padding=0.03)

    def _draw(self, users: Sequence[Summary], chosen: Summary, now_s: float) -> None:
        ends, has_truth = [], False
        for each in users:
            for is_true, field in enumerate(self._fields):
                points = np.array(
                    [(p.time_s, getattr(p, field)) for p in each.history] or [(0, np.nan)]
                )
                times, levels = points[np.isfinite(points[:, 1])].T
                style = DOTTED if is_true else QtCore.Qt.SolidLine
                self._line(field, each.user, times - now_s, levels, "all", style=style)
                ends += [levels.min(), levels.max()] if len(levels) else []
                has_truth |= bool(is_true and len(levels))
        if ends:
            low, high = 5 * math.floor(min(ends) / 5 - 0.1), 5 * math.ceil(max(ends) / 5 + 0.1)
            self.widget.setYRange(low, high, padding=0.08)
            self.widget.getAxis("left").setTickSpacing(
                levels=[(5 * math.ceil((high - low) / 20), 0)]
            )
        first_s = min((each.history[0].time_s for each in users if each.history), default=now_s)
        self.widget.setXRange(min(first_s - now_s, -_LEAST_S), 0, padding=0.03)
        set_title(self.widget, self._title + "; dotted is true" * has_truth)


class Constellation(Panel):
    def __init__(self) -> None:
        super().__init__("Symbols", "I", "Q")
        self.widget.setAspectLocked(True)
        self.widget.setRange(xRange=(-1.5, 1.5), yRange=(-1.5, 1.5), padding=0)

    def _draw(self, users: Sequence[Summary], chosen: Summary, now_s: float) -> None:
        self._dots("symbols", chosen.user, chosen.symbols, 3)
        for (_, number), item in self.items.items():
            item.setVisible(number == chosen.user)
        set_title(self.widget, f"Symbols of user {chosen.user}")
