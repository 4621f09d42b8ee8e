"""The paper's Table II and Figures 1 to 4, drawn from our own results."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from cachecast.studies.drawing import COLOURS, GREY, Rows, grouped, legend, line, panels

_ZIPF = "Zipf exponent α"


def _table2(rows: Rows) -> Figure:
    groups = grouped(rows, "users")
    figure = Figure(figsize=(10.4, 3.1), layout="constrained")
    for axes, ((users,), group) in zip(figure.subplots(1, len(groups)), groups.items(), strict=True):
        delays = np.column_stack([group["published_delay"], group["algorithm1_delay"], group["delay"]])
        text = [
            [f"{zipf:.1f}", *(f"{delay:.2f}" for delay in row)] for zipf, row in zip(group["zipf"], delays, strict=True)
        ]
        table = axes.table(text, colLabels=["α", "published", "Alg. 1", "ours"], bbox=(0, 0, 1, 1), cellLoc="center")
        table.auto_set_font_size(False)
        for (row, column), cell in table.get_celld().items():
            cell.visible_edges = {0: "TB", len(text): "B"}.get(row, "")
            worse = row > 0 and column > 0 and delays[row - 1, column - 1] > delays[row - 1, 2] + 0.005
            cell.set_text_props(fontsize=8, color=COLOURS[1] if worse else "black")
        axes.set_title(f"Delay with K = {users}", fontsize=10)
        axes.axis("off")
    return figure


def _figure1(rows: Rows) -> Figure:
    figure, ((axes,),) = panels(1, 1)
    for index, ((scenario, files), group) in enumerate(grouped(rows, "scenario", "files").items()):
        line(axes, group["zipf"], group["gain_bound"], index, f"{scenario}, N = {files}")
    axes.set(xlabel=_ZIPF, ylabel="bound on the gain", yscale="log")
    legend(axes)
    return figure


def _gains(rows: Rows) -> Figure:
    figure, ((axes,),) = panels(1, 1)
    for index, ((users,), group) in enumerate(grouped(rows, "users").items()):
        line(axes, group["zipf"], group["gain"], index, f"K = {users}")
        axes.plot(group["zipf"], group["algorithm1_gain"], color=COLOURS[index], linestyle=":", linewidth=1)
    axes.plot(group["zipf"], group["gain_bound"], color=GREY, linestyle="--", linewidth=1, label="bound (36)")
    axes.set(xlabel=_ZIPF, ylabel="gain over uniform placement", ylim=(0.8, 1.1 * max(row["gain"] for row in rows)))
    legend(axes, **{"Algorithm 1": ":"})
    return figure


def _figure3(rows: Rows) -> Figure:
    figure, ((axes,),) = panels(1, 1)
    for index, ((users,), group) in enumerate(grouped(rows, "users").items()):
        x = group["zipf"]
        mean = group["dof_mean"]
        deviation = group["dof_std"]
        line(axes, x, mean, index, f"K = {users}")
        axes.fill_between(x, mean - deviation, mean + deviation, color=COLOURS[index], alpha=0.2, linewidth=0)
        axes.plot(x, group["expected_demand_dof"], color=COLOURS[index], linestyle=":", linewidth=1)
    axes.set(xlabel=_ZIPF, ylabel="degrees of freedom, mean ± deviation", ylim=(0, None))
    legend(axes, **{"for the expected demand": ":"})
    return figure


PAPER_FIGURES: dict[str, Callable[[Rows], Figure]] = {
    "table2": _table2,
    "figure1": _figure1,
    "figure2": _gains,
    "figure3": _figure3,
    "figure4": _gains,
}
