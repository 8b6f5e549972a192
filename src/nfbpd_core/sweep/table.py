"""A sweep's results as rows, CSV and a figure."""

import csv
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..files.plots import new_figure, plain, save_figure
from ..metrics import decibels
from .experiments import AIMED, BOUND, EXPERIMENTS, LMMSE, ORACLE, TRACKED

BAND_DRAWS = 10  # with fewer, the intervals are so wide that they hide the curves
_STYLES: dict[str, dict[str, Any]] = {
    "bpd-refined": {"color": "#D55E00", "marker": "o", "linewidth": 2.2},
    "bpd": {"color": "#0072B2", "marker": "s", "linewidth": 2.2},
    "bspd": {"color": "#009E73", "marker": "D"},
    "polar-somp": {"color": "#CC79A7", "marker": "^"},
    "polar-omp": {"color": "#E69F00", "marker": "v"},
    "angle-somp": {"color": "#7B3294", "marker": "x", "linestyle": "--"},
    "angle-omp": {"color": "#56B4E9", "marker": "+", "linestyle": "--"},
    "ls": {"color": "#888888", "marker": "."},
    LMMSE: {"color": "#8C510A", "marker": "p"},
    TRACKED: {"color": "#009E73", "marker": "^", "linewidth": 2.2},
    AIMED: {"color": "#7B3294", "marker": "D", "linewidth": 2.2},
    ORACLE: {"color": "black", "linestyle": ":"},
    BOUND: {"color": "black", "linestyle": "--"},
}
_OWN_COLOURS = "#E7298A", "#66A61E", "#17BECF", "#BCBD22"


class Row(NamedTuple):
    """One method at one point: the mean NMSE, and its 95% confidence interval."""

    point: float
    method: str
    nmse_db: float
    ci_low_db: float
    ci_high_db: float
    trials: int


def summarise(point: float, method: str, ratios: Sequence[float], alike: int = 1) -> Row:
    """Student's interval for the mean ratio, carried to decibels to first order.

    So many ratios in a row are `alike`, and count as one draw.
    """
    draws = [np.mean(ratios[at : at + alike]) for at in range(0, len(ratios), alike)]
    count, mean = len(draws), float(np.mean(ratios))
    margin = math.nan
    if count > 1 and 0 < mean < math.inf:
        error = float(np.std(draws, ddof=1)) / math.sqrt(count) / mean
        margin = 10 / math.log(10) * float(scipy.special.stdtrit(count - 1, 0.975)) * error
    return Row(
        point, method, decibels(mean), decibels(mean) - margin, decibels(mean) + margin, len(ratios)
    )


def write_csv(path: Path, experiment: str, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([EXPERIMENTS[experiment].column, *Row._fields[1:]])
        for point, method, *levels, trials in rows:
            # A spreadsheet would run a name that starts like a formula.
            name = f"'{method}" if method.startswith(tuple("=+-@\t\r")) else method
            writer.writerow([f"{point:.12g}", name, *(f"{db:.3f}" for db in levels), trials])


def draw(axes: Any, experiment: str, rows: Sequence[Row], alike: int = 1) -> None:
    _, label, unit, _ = EXPERIMENTS[experiment]
    others = itertools.cycle(_OWN_COLOURS)
    for method in dict.fromkeys(row.method for row in rows):
        points, _, means, lows, highs, trials = zip(
            *(r for r in rows if r.method == method), strict=True
        )
        x = np.array(points) / unit
        style = _STYLES.get(method) or {"color": next(others), "marker": "*", "linewidth": 2.2}
        (line,) = axes.plot(x, means, label=plain(method), markersize=5, **style)
        if min(trials) >= BAND_DRAWS * alike:
            axes.fill_between(x, lows, highs, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(xlabel=label, ylabel="NMSE (dB)")
    axes.grid(alpha=0.3)


def write_png(path: Path, experiment: str, rows: Sequence[Row], title: str, alike: int) -> None:
    figure = new_figure(7.5, 4.6)
    axes = figure.subplots()
    draw(axes, experiment, rows, alike)
    figure.suptitle(plain(title), fontsize=10)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save_figure(figure, path)
