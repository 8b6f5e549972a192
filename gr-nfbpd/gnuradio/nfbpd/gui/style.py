"""The one look of all displays."""

import html
from typing import Any

from PyQt5 import QtCore  # first, so that pyqtgraph takes the binding that GNU Radio uses

# isort: split
import pyqtgraph

from . import COLOURS

INK, GREY = "#222222", "#888888"
DASHED, DOTTED = QtCore.Qt.DashLine, QtCore.Qt.DotLine


def colour(user: int) -> str:
    return COLOURS[user % len(COLOURS)]


def new_plot(title: str, x_label: str, y_label: str) -> Any:
    widget = pyqtgraph.PlotWidget(background="w")
    set_title(widget, title)
    for side, label in (("bottom", x_label), ("left", y_label)):
        axis = widget.getAxis(side)
        axis.setTextPen(INK)
        axis.enableAutoSIPrefix(False)
        widget.setLabel(side, html.escape(label))
    widget.showGrid(x=True, y=True, alpha=0.15)
    return widget


def set_title(widget: Any, title: str) -> None:
    label = widget.getPlotItem().titleLabel
    if label.text != html.escape(title):
        widget.setTitle(html.escape(title), color=INK, size="10pt")
        label.setMinimumWidth(0)  # or a long one would push the plot out of its window
