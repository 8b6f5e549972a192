"""Figures, drawn without a screen and without touching matplotlib's global state."""

from pathlib import Path
from typing import Any


def new_figure(width_in: float, height_in: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width_in, height_in), dpi=110, layout="constrained")


def plain(text: str) -> str:
    """Users' text as a label: matplotlib reads $ as mathematics and hides a leading underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def save_figure(figure: Any, path: Path) -> None:
    figure.savefig(path, format="png", metadata={"Software": None})
