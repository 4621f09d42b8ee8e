"""Every figure that cachecast draws."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cachecast.radio.report import DeliveryReport
from controller.delivery.topology import Topology
from controller.placement.plan import Plan
from controller.placement.schemes import scheme_named

if TYPE_CHECKING:
    from cachecast.studies.replay import Replay

Rows = Sequence[Mapping[str, Any]]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
_GREY = "#555555"
_MARKERS = "osD^vP"
_ZIPF = "Zipf exponent α"
_MOST_PANEL_ROWS = 8
_MOST_LABELS = 100
_BASELINE_STYLES = {
    "no_cache": "-.",
    "most_popular": ":",
    "most_popular_planned": (0, (4, 1, 1, 1, 1, 1)),
    "uniform_merged": "--",
}


def save(figure: Figure, path: Path) -> Path:
    # TrueType fonts, as publishers ask.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=200)
    return path


def _panels(rows: int, columns: int, width: float = 5.2, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25, linewidth=0.6)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def _grouped(rows: Rows, *keys: str) -> dict[tuple[Any, ...], dict[str, Any]]:
    """For each combination of the keys' values, its rows as columns."""
    groups: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    names = dict.fromkeys(name for row in rows for name in row)
    return {
        key: {name: np.array([row.get(name, np.nan) for row in group]) for name in names}
        for key, group in groups.items()
    }


def _line(axes: Axes, x: Any, y: Any, index: int, label: str) -> None:
    axes.plot(x, y, color=_COLOURS[index % 6], marker=_MARKERS[index % 6], markersize=3.5, linewidth=1.4, label=label)


def _legend(axes: Axes, **styles: Any) -> None:
    """The axes' own entries, and a grey one for each named line style."""
    extra = [Line2D([], [], color=_GREY, linestyle=style, linewidth=1, label=name) for name, style in styles.items()]
    axes.legend(handles=[*axes.get_legend_handles_labels()[0], *extra], edgecolor="none", framealpha=0.9, fontsize=8)


def plan_figure(plan: Plan) -> Figure:
    figure, grid = _panels(3 if plan.airtime and plan.baselines else 2, 1, 6.4, 2.5)
    (above,), (below,) = grid[:2]
    if len(grid) == 3:
        _time_bars(grid[2, 0], plan)
    ranks = np.unique(np.geomspace(1, plan.files, 2000).round().astype(int))
    shares = plan.popularity.weights[ranks - 1] / plan.popularity.total
    above.loglog(ranks[shares > 0], shares[shares > 0], color=_COLOURS[0], marker="." if plan.files < 50 else "")
    above.set(ylabel="popularity", title=_headline(plan))
    parts = plan.sub_libraries
    edges = [*(part.first for part in parts), plan.files + 1]
    below.stairs([part.copies for part in parts], edges, fill=True, alpha=0.75, color=_COLOURS[1], label="planned")
    below.axhline(plan.network.mean_copies, color=_GREY, linestyle="--", linewidth=1, label="uniform")
    if parts[0].broadcast:
        below.axvspan(1, edges[1], color=_COLOURS[2], alpha=0.15, label="broadcast")
    for axes in above, below:
        axes.set(xscale="log", xlim=(1, plan.files + 1))
    below.set(xlabel="rank", ylabel="copies")
    _legend(below)
    return figure


def _headline(plan: Plan) -> str:
    """Seconds, or else the figure that the plan's scheme minimises."""
    if plan.seconds and plan.uniform_seconds:
        return f"{plan.scheme}: {plan.seconds.mean:.4g} s a round, against {plan.uniform_seconds.mean:.4g} s uniform"
    if scheme_named(plan.scheme).minimises_airtime and plan.airtime and plan.uniform_airtime:
        return f"{plan.scheme}: airtime {plan.airtime.mean:.2f}, against {plan.uniform_airtime.mean:.2f} uniform"
    return f"{plan.scheme}: delay {plan.delay:.2f}, against {plan.uniform_delay:.2f} uniform"


def _time_bars(axes: Axes, plan: Plan) -> None:
    in_seconds = bool(plan.seconds and plan.baseline_seconds)
    plan_time = plan.seconds if in_seconds else plan.airtime
    uniform = plan.uniform_seconds if in_seconds else plan.uniform_airtime
    baselines = plan.baseline_seconds if in_seconds else plan.baselines
    assert plan_time and uniform
    others = {"uniform": uniform.mean} | {name: time for name, time in baselines.items() if time is not None}
    colours = [_COLOURS[1], *[_GREY] * len(others)]
    bars = axes.barh(["this plan", *others], [plan_time.mean, *others.values()], color=colours)
    axes.bar_label(bars, fmt="%.4g" if in_seconds else "%.1f", padding=3, fontsize=8)
    axes.invert_yaxis()
    axes.set(xlabel=f"mean {'seconds' if in_seconds else 'airtime (files)'} of a round; less is better")
    axes.margins(x=0.1)


def topology_figure(topology: Topology) -> Figure:
    assert topology.user_positions is not None and topology.transmitter_positions is not None
    figure, ((axes,),) = _panels(1, 1, 6.0, 5.0)
    best_links = topology.snr_db - topology.loss_db.min(axis=1)
    users = axes.scatter(*topology.user_positions.T[:2], c=best_links, s=12, label="user")
    axes.scatter(*topology.transmitter_positions.T[:2], color=_COLOURS[1], marker="^", s=60, label="transmitter")
    for tx, position in enumerate(topology.transmitter_positions[:_MOST_LABELS]):
        axes.annotate(str(tx), position[:2], xytext=(5, 3), textcoords="offset points", fontsize=7)
    figure.colorbar(users, label="SNR of the best link, with all the power (dB)")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    axes.set(xlabel="metres", ylabel="metres", aspect="equal")
    return figure


def delivery_figure(report: DeliveryReport) -> Figure:
    figure, ((axes,),) = _panels(1, 1)
    seconds = sorted(user.seconds for user in report.users if user.seconds is not None)
    axes.step([0, *seconds], np.arange(len(seconds) + 1) / max(1, report.requests), where="post", color=_COLOURS[0])
    axes.set(xlabel="seconds from the start of the round", ylabel="share of users who have their file")
    axes.set(xlim=(0, None), ylim=(0, 1.02), title=f"{report.decoded:,} of {report.requests:,} files arrived")
    return figure


def _ratio(above: Any, below: Any) -> Any:
    """With no point where both are 0."""
    return above / np.where(below > 0, below, np.nan)


def _delay_panels(delay: Axes, gain: Axes, x: Any, group: dict[str, Any]) -> None:
    _line(delay, x, group["delay"], 0, "paper")
    baselines = ("single_antenna", "(3) one antenna", "-."), ("uniform_formula", "(4) uniform", "--")
    unlimited = (
        ("unlimited_subfiles", "(1) unlimited subfiles, one antenna", ":"),
        (
            "unlimited_subfiles_multi_antenna",
            "unlimited subfiles, L antennas",
            _BASELINE_STYLES["most_popular_planned"],
        ),
    )
    for name, label, style in *baselines, *unlimited:
        delay.plot(x, group[f"{name}_delay"], color=_GREY, linestyle=style, linewidth=1, label=label)
    _line(gain, x, group["gain"], 0, "in delay, paper")
    _line(gain, x, _ratio(group["uniform_airtime"], group["merged_airtime"]), 1, "in airtime, merged")
    gain.plot(x, group["gain_bound"], color=_GREY, linestyle="--", linewidth=1, label="bound (36)")
    delay.set(ylabel="delay (files)")
    gain.set(ylabel="gain over uniform", ylim=(0, 1.5 * np.nanmax(group["gain"])))


def _seconds_panels(time: Axes, gain: Axes, x: Any, group: dict[str, Any]) -> None:
    for index, scheme in enumerate(("paper", "merged", "uniform")):
        _line(time, x, group[f"{scheme}_seconds"], index, scheme)
        if scheme != "uniform":
            _line(gain, x, _ratio(group["uniform_seconds"], group[f"{scheme}_seconds"]), index, scheme)
    for name, style in _BASELINE_STYLES.items():
        time.plot(x, group[f"{name}_seconds"], color=_GREY, linestyle=style, linewidth=1, label=name)
    if "delivered_seconds" in group:
        time.plot(x, group["delivered_seconds"], "*", color=_COLOURS[1], label="merged, delivered")
    gain.axhline(1, color=_GREY, linewidth=1)
    time.set(ylabel="seconds a round")
    gain.set(ylabel="gain over uniform, in seconds", ylim=(0, 1.2 * gain.get_ylim()[1]))


def comparison_figure(rows: Rows, varied: Sequence[str]) -> Figure:
    """The first varied option runs along each panel. The others get a row of panels for each combination."""
    along, *others = varied
    groups = list(_grouped(sorted(rows, key=lambda row: row[along]), *others).items())[:_MOST_PANEL_ROWS]
    figure, grid = _panels(len(groups), 3, 4.4, 3.3)
    for (values, group), (airtime, delay, gain) in zip(groups, grid, strict=True):
        x = group[along]
        for index, scheme in enumerate(("paper", "merged", "uniform")):
            _line(airtime, x, group[f"{scheme}_airtime"], index, scheme)
            band = group[f"{scheme}_airtime_ci95_low"], group[f"{scheme}_airtime_ci95_high"]
            airtime.fill_between(x, *band, color=_COLOURS[index], alpha=0.25, linewidth=0)
        shared = group["memory_sharing"].astype(bool)
        if shared.any():
            marks = {"marker": "o", "markerfacecolor": "white", "linestyle": "", "color": _COLOURS[1]}
            airtime.plot(x[shared], group["merged_airtime"][shared], label="by memory sharing", **marks)
        for name, style in _BASELINE_STYLES.items():
            airtime.plot(x, group[f"{name}_airtime"], color=_GREY, linestyle=style, linewidth=1, label=name)
        airtime.set(ylabel="airtime (files), with 95% interval")
        (_seconds_panels if "merged_seconds" in group else _delay_panels)(delay, gain, x, group)
        for axes in airtime, delay:
            # The field draws time against memory on a plain scale, where the curve can reach 0.
            axes.set(yscale="linear" if along == "rx_cache" else "log")
        for axes in airtime, delay, gain:
            title = ", ".join(f"{name} = {value:g}" for name, value in zip(others, values, strict=True))
            axes.set(xlabel=along, title=title)
            _legend(axes)
    return figure


def replay_figure(replay: "Replay") -> Figure:
    figure, grid = _panels(2, 1, 7.2, 2.8)
    (above,), (below,) = grid
    for (name, track), colour in zip(
        replay.tracks.items(), (_GREY, _COLOURS[1], _COLOURS[0], _COLOURS[2]), strict=False
    ):
        rounds = np.arange(1, len(track.airtime) + 1)
        window = max(1, len(track.airtime) // 25)
        smooth = np.convolve(track.airtime, np.ones(window) / window, "valid")
        above.plot(rounds, track.airtime, color=colour, alpha=0.2, linewidth=0.7)
        above.plot(rounds[window - 1 :] - (window - 1) / 2, smooth, color=colour, label=name)
        below.step(rounds, track.moved_files, where="post", color=colour, label=name)
    for axes in above, below:
        axes.axvspan(0, replay.warm_up, color=_GREY, alpha=0.1, linewidth=0, label="warm-up")
    above.set(ylabel="airtime (files)", ylim=(0, None))
    below.set(xlabel="round", ylabel="files moved so far")
    _legend(below)
    return figure


def _table2(rows: Rows) -> Figure:
    groups = _grouped(rows, "users")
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
            cell.set_text_props(fontsize=8, color=_COLOURS[1] if worse else "black")
        axes.set_title(f"Delay with K = {users}", fontsize=10)
        axes.axis("off")
    return figure


def _figure1(rows: Rows) -> Figure:
    figure, ((axes,),) = _panels(1, 1)
    for index, ((scenario, files), group) in enumerate(_grouped(rows, "scenario", "files").items()):
        _line(axes, group["zipf"], group["gain_bound"], index, f"{scenario}, N = {files}")
    axes.set(xlabel=_ZIPF, ylabel="bound on the gain", yscale="log")
    _legend(axes)
    return figure


def _gains(rows: Rows) -> Figure:
    figure, ((axes,),) = _panels(1, 1)
    for index, ((users,), group) in enumerate(_grouped(rows, "users").items()):
        _line(axes, group["zipf"], group["gain"], index, f"K = {users}")
        axes.plot(group["zipf"], group["algorithm1_gain"], color=_COLOURS[index], linestyle=":", linewidth=1)
    axes.plot(group["zipf"], group["gain_bound"], color=_GREY, linestyle="--", linewidth=1, label="bound (36)")
    axes.set(xlabel=_ZIPF, ylabel="gain over uniform placement", ylim=(0.8, 1.1 * max(row["gain"] for row in rows)))
    _legend(axes, **{"Algorithm 1": ":"})
    return figure


def _figure3(rows: Rows) -> Figure:
    figure, ((axes,),) = _panels(1, 1)
    for index, ((users,), group) in enumerate(_grouped(rows, "users").items()):
        x = group["zipf"]
        mean = group["dof_mean"]
        deviation = group["dof_std"]
        _line(axes, x, mean, index, f"K = {users}")
        axes.fill_between(x, mean - deviation, mean + deviation, color=_COLOURS[index], alpha=0.2, linewidth=0)
        axes.plot(x, group["expected_demand_dof"], color=_COLOURS[index], linestyle=":", linewidth=1)
    axes.set(xlabel=_ZIPF, ylabel="degrees of freedom, mean ± deviation", ylim=(0, None))
    _legend(axes, **{"for the expected demand": ":"})
    return figure


PAPER_FIGURES: dict[str, Callable[[Rows], Figure]] = {
    "table2": _table2,
    "figure1": _figure1,
    "figure2": _gains,
    "figure3": _figure3,
    "figure4": _gains,
}
