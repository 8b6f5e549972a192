"""The Monitor's widget: its plots, a table of the users, and a line of status."""

import math
import time
from collections.abc import Callable
from typing import Any

from PyQt5 import QtCore, QtGui, QtWidgets

from nfbpd_core.estimate import conditions, describe_conditions
from nfbpd_core.model.array import array_of
from nfbpd_core.stream.monitor_state import MonitorState, Summary

from . import panels
from .style import INK, colour

_REDRAW_S = 0.2
_SHARE = 0.04  # of one core, at most: drawing holds the GIL, which the stream needs too
SIZE = 1280, 700  # of a window that has none of its own yet
_ROWS = 4  # of the table, before it scrolls
_COLUMNS: dict[str, tuple[Callable[[Summary], float], str]] = {
    "Estimates": (lambda user: user.estimates, ".0f"),
    "Rate (1/s)": (lambda user: user.estimates_per_s, ".1f"),
    "Latency (ms)": (lambda user: user.latency_s * 1e3, ".1f"),
    "Dropped": (lambda user: user.missing_frames, ".0f"),
    "Poor fits": (lambda user: user.poor_fits, ".0f"),
    "SNR (dB)": (lambda user: user.latest.snr_db, ".1f"),
    "Pred. NMSE (dB)": (lambda user: user.latest.predicted_nmse_db, ".1f"),
    "EVM (dB)": (lambda user: user.evm_db, ".1f"),
    "CFO (Hz)": (
        lambda user: user.iq.get("frequency_offset_hz", math.nan),
        "+.0f",
    ),
    "Clock (ppm)": (lambda user: user.iq.get("clock_offset_ppm", math.nan), "+.2f"),
}
_SILENT_S = 3.0
_IQ_COLUMNS = 2  # the last ones


class Window(QtWidgets.QWidget):
    """`source` says in words where the estimates come from."""

    def __init__(self, state: MonitorState, source: str = "") -> None:
        super().__init__()
        self._monitor_state = state
        self._source = source
        self._is_placed = False
        self.setStyleSheet(f"background: white; color: {INK}; font-size: 9pt")
        self.setAttribute(QtCore.Qt.WA_StyledBackground)
        self.top_view, self.channel = (
            panels.TopView(state.config),
            panels.DelayAndAngle(state.config),
        )
        self.nmse = panels.History("Predicted NMSE", "predicted_nmse_db", "nmse_db")
        self.snr, self.symbols = panels.History("SNR per antenna", "snr_db"), panels.Constellation()
        self.directions = panels.Directions(state.config)
        self._panels = {self.top_view: 5, self.directions: 3, self.channel: 4}
        below = {self.nmse: 3, self.snr: 3, self.symbols: 2}
        self.table, self.status = _new_table(), QtWidgets.QLabel()
        self.status.setTextFormat(QtCore.Qt.PlainText)
        self.status.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Fixed)

        layout = QtWidgets.QVBoxLayout(self)
        for row, height in ((self._panels, 3), (below, 2)):
            layout.addLayout(line := QtWidgets.QHBoxLayout(), height)
            for panel, width in row.items():
                line.addWidget(panel.widget, width)
        layout.addWidget(self.table)
        layout.addWidget(self.status)
        self._panels |= below
        self.directions.widget.setVisible(array_of(state.config).rank > 1)
        self.symbols.widget.hide()
        policy = QtWidgets.QSizePolicy(*[QtWidgets.QSizePolicy.Expanding] * 2)
        policy.setVerticalStretch(255)  # or a flowgraph's sliders would share the height
        self.setSizePolicy(policy)

        self._spent_s = time.thread_time()
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._tick)
        self._timer.start(round(1e3 * _REDRAW_S))

    def set_source(self, source: str) -> None:
        """From any thread."""
        self._source = source

    def showEvent(self, event: Any) -> None:
        """Companion's window is a small scroll area unless it is told otherwise."""
        top = self.window()
        if not self._is_placed and not top.isMaximized():
            room = top.screen().availableGeometry().size() - QtCore.QSize(16, 48)  # for its frame
            is_cramped = top.width() < 0.7 * SIZE[0] or top.height() < 0.7 * SIZE[1]
            if is_cramped or not top.testAttribute(QtCore.Qt.WA_Resized):
                top.resize(top.size().expandedTo(QtCore.QSize(*SIZE)).boundedTo(room))
        self._is_placed = True
        super().showEvent(event)

    def redraw(self) -> None:
        users = self._monitor_state.summaries(now_s := self._monitor_state.time_s(time.monotonic()))
        self._fill_table(users)
        if not users:
            self.status.setText(f"Waiting for estimates. {self._source}")
            return
        chosen = users[max(self.table.currentRow(), 0)]
        self.symbols.widget.setVisible(any(len(each.symbols) for each in users))
        for panel in self._panels:
            if not panel.widget.isHidden():
                panel.redraw(users, chosen, now_s)
        notes = ["poor fit"] * chosen.latest.poor_fit + describe_conditions(
            conditions(chosen.latest)
        )
        held_back = [
            f"user {each.user} (1 frame in {each.frames_per_estimate:.0f})"
            for each in users
            if each.frames_per_estimate >= 2
        ]
        parts = [
            self._source,
            _describe_iq(users),
            f"Held back: {', '.join(held_back)}." * bool(held_back),
            f"User {chosen.user}: {', '.join(notes)}." * bool(notes),
            "Click a user to see its channel." * (len(users) > 1),
        ]
        self.status.setText(" ".join(filter(None, parts)))

    def snapshot(self) -> Any:
        """A pixmap that is up to date, for which it waits."""
        for _ in range(3):  # the channel's picture is two redraws behind at most
            self.channel.wait()
            self.redraw()
            QtWidgets.QApplication.processEvents()
        return self.grab()

    def _tick(self) -> None:
        before_s, self._spent_s = self._spent_s, time.thread_time()
        period_s = min(max((self._spent_s - before_s) / _SHARE, _REDRAW_S), 1.0)
        self._timer.setInterval(round(1e3 * period_s))
        if self.isVisible() and not self.window().isMinimized():
            self.redraw()

    def _fill_table(self, users: list[Summary]) -> None:
        table = self.table
        table.setRowCount(len(users))
        rows = min(max(len(users), 1), _ROWS) * table.verticalHeader().defaultSectionSize()
        table.setFixedHeight(table.horizontalHeader().sizeHint().height() + rows + 2)
        for column in range(table.columnCount())[-_IQ_COLUMNS:]:
            table.setColumnHidden(column, not any(each.iq for each in users))
        for row, user in enumerate(users):
            values = ((read(user), form) for read, form in _COLUMNS.values())
            texts = [format(value, form) if math.isfinite(value) else "-" for value, form in values]
            for column, text in enumerate([str(user.user), *texts]):
                if not table.item(row, column):
                    table.setItem(row, column, QtWidgets.QTableWidgetItem())
                    table.item(row, column).setTextAlignment(QtCore.Qt.AlignCenter)
                table.item(row, column).setText(text)
            table.item(row, 0).setData(QtCore.Qt.DecorationRole, QtGui.QColor(colour(user.user)))


def _describe_iq(users: list[Summary]) -> str:
    if not (heard := [each for each in users if each.iq]):
        return ""
    newest = min(heard, key=lambda each: each.iq_age_s)
    if newest.iq_age_s > _SILENT_S:
        causes = "the lock is lost, the switch is out of step, or the samples have stopped"
        return f"IQ: silent for {newest.iq_age_s:.0f} s; {causes}."
    locks, late = (newest.iq.get(key, math.nan) for key in ("locks", "switch_late_samples"))
    switch = f"{abs(late):.0f} samples {'late' if late > 0 else 'early'}" if late else "on time"
    return (
        ("IQ: locked" if newest.iq.get("locked", 1) else "IQ: searching")
        + f" ({locks:.0f} locks so far)" * (locks > 1)
        + f"; the switch is {switch}" * math.isfinite(late)
        + "."
    )


def _new_table() -> Any:
    table = QtWidgets.QTableWidget(0, 1 + len(_COLUMNS))
    table.setHorizontalHeaderLabels(["User", *_COLUMNS])
    table.horizontalHeader().setSectionResizeMode(QtWidgets.QHeaderView.Stretch)
    table.horizontalHeader().setHighlightSections(False)
    table.verticalHeader().hide()
    table.verticalHeader().setDefaultSectionSize(table.fontMetrics().height() + 4)
    table.setSelectionBehavior(table.SelectRows)
    table.setSelectionMode(table.SingleSelection)
    table.setEditTriggers(table.NoEditTriggers)
    table.setFrameShape(table.NoFrame)
    table.setShowGrid(False)
    table.setIconSize(QtCore.QSize(10, 10))
    table.setStyleSheet(f"selection-background-color: #DDE8F0; selection-color: {INK}")
    return table
