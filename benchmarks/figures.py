"""Draws the manual's figures into docs/images, the sweeps from the CSV files in docs/sweeps."""

import csv

import common
import literal
import numpy as np
from helpers import TABLE_2, db, frames

from nfbpd_core import beamforming_weights, make_estimator
from nfbpd_core.beamforming.weights import relative_gain
from nfbpd_core.files.plots import new_figure, save_figure
from nfbpd_core.sweep.experiments import BOUND, EXPERIMENTS, ORACLE
from nfbpd_core.sweep.table import Row, draw

DOCS = common.ROOT / "docs"
OFFSETS_GHZ = (TABLE_2.frequencies_hz - TABLE_2.carrier_hz) / 1e9


def read(experiment, grid):
    with open(DOCS / f"sweeps/{experiment}-{grid}.csv") as file:
        lines = list(csv.reader(file))[1:]
    return [Row(float(point), name, *map(float, rest)) for point, name, *rest in lines]


def sweep(experiment):
    figure = new_figure(10, 4.8)
    panels = figure.subplots(1, 2, sharey=True)
    default = read(experiment, "default")
    gridless = [row for row in default if row.method in ("bpd-refined", ORACLE, BOUND)]
    for axes, rows, title in zip(
        panels,
        (read(experiment, "paper") + gridless, default),
        ("The paper's grid", "Default grid"),
        strict=True,
    ):
        draw(axes, experiment, rows)
        axes.set_title(title)
    panels[1].set_ylabel("")
    panels[1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save_figure(figure, DOCS / f"images/{experiment}.png")


def one_panel(name, experiment, shown):
    figure = new_figure(7, 3.1)
    axes = figure.subplots()
    draw(axes, experiment, [row for row in read(experiment, "default") if row.method in shown])
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save_figure(figure, DOCS / f"images/{name}.png")


def pattern(sine=0.6, distance_m=3.0):
    """Where one path's coherence with the carrier's atoms peaks, at each frequency."""
    alpha, ratio = (1 - sine**2) / 2 / distance_m, TABLE_2.frequencies_hz / TABLE_2.carrier_hz
    wave = literal.spherical(TABLE_2, np.arcsin(sine), distance_m) / 16
    thetas, alphas = np.linspace(0.55, 0.65, 400), np.linspace(0.9 * alpha, 1.1 * alpha, 400)

    def coherence(response, *place):
        return np.abs(
            response @ literal.fresnel(TABLE_2, *np.broadcast_arrays(*place), 100e9).conj()
        )

    figure = new_figure(10, 3.8)
    maps = (
        (
            [coherence(w, thetas, alpha * r) for w, r in zip(wave, ratio, strict=True)],
            thetas,
            sine,
            r"Angle $\theta$",
        ),
        (
            [coherence(w, sine * r, alphas) for w, r in zip(wave, ratio, strict=True)],
            alphas,
            alpha,
            r"Curvature $\alpha$ (1/m)",
        ),
    )
    for axes, (values, samples, centre, label) in zip(figure.subplots(1, 2), maps, strict=True):
        image = axes.pcolormesh(OFFSETS_GHZ, samples, np.transpose(values))
        axes.plot(OFFSETS_GHZ, centre * ratio, "r--", label="Lemma 2")
        axes.set(xlabel="Offset from the carrier (GHz)", ylabel=label)
        axes.legend(loc="upper left")
        figure.colorbar(image, label="Coherence")
    save_figure(figure, DOCS / "images/pattern.png")


def beam_split():
    (frame,) = frames(TABLE_2, 1, trace=literal.spherical(TABLE_2, np.radians(40), 10))
    estimate = make_estimator("bpd-refined", TABLE_2).estimate(frame.observations)
    figure = new_figure(7.5, 3.4)
    axes = figure.subplots()
    for mode, lines in (("phase-only", 1), ("delay-phase", 8), ("delay-phase", 32)):
        weights = beamforming_weights(mode, TABLE_2, [estimate], lines)[0]
        label = mode if lines == 1 else f"{mode}, {lines} lines"
        axes.plot(OFFSETS_GHZ, db(relative_gain(weights, frame.channel)), label=label)
    axes.set(
        xlabel="Offset from the carrier (GHz)", ylabel="Gain against perfect (dB)", ylim=(-40, 2)
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save_figure(figure, DOCS / "images/beam-split.png")


if __name__ == "__main__":
    for name in EXPERIMENTS.keys() - {"tracking"}:
        sweep(name)
    one_panel("headline", "snr", ("bpd-refined", "bpd", "bspd", "polar-omp", "ls", BOUND))
    one_panel("tracking", "tracking", ("bpd", "bpd-refined", "tracked", "aimed"))
    pattern()
    beam_split()
