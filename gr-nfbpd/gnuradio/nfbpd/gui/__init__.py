"""Widgets. They are imported only when a display is made, so that other blocks need no Qt."""

COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#666666"
