"""The colours, panels, lines and legends that all figures share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

Rows = Sequence[Mapping[str, Any]]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
GREY = "#555555"
_MARKERS = "osD^vP"


def panels(rows: int, columns: int, width: float = 5.2, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25, linewidth=0.6)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def grouped(rows: Rows, *keys: str) -> dict[tuple[Any, ...], dict[str, Any]]:
    """For each combination of the keys' values, its rows as columns."""
    groups: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    names = dict.fromkeys(name for row in rows for name in row)
    return {
        key: {name: np.array([row.get(name, np.nan) for row in group]) for name in names}
        for key, group in groups.items()
    }


def line(axes: Axes, x: Any, y: Any, index: int, label: str) -> None:
    style = index % len(COLOURS)
    axes.plot(x, y, color=COLOURS[style], marker=_MARKERS[style], markersize=3.5, linewidth=1.4, label=label)


def legend(axes: Axes, **styles: Any) -> None:
    """The axes' own entries, and a grey one for each named line style."""
    extra = [Line2D([], [], color=GREY, linestyle=style, linewidth=1, label=name) for name, style in styles.items()]
    axes.legend(handles=[*axes.get_legend_handles_labels()[0], *extra], edgecolor="none", framealpha=0.9, fontsize=8)


def legend_below(axes: Axes) -> None:
    """A legend with many entries, where it covers no data."""
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=2, frameon=False, fontsize=7)
