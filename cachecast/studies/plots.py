"""The figures of a plan, a topology, a delivery, a sweep and a replay."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cachecast.radio.report import DeliveryReport
from cachecast.studies.drawing import COLOURS, GREY, Rows, grouped, legend, legend_below, line, panels
from controller.delivery.topology import Topology
from controller.plan import Plan

if TYPE_CHECKING:
    from cachecast.studies.replay import Replay

_MOST_PANEL_ROWS = 8
_MOST_LABELS = 100
_LEAST_FAILURES_SHOWN = 0.0005
_BASELINE_STYLES = {
    "no_cache": "-.",
    "most_popular": ":",
    "most_popular_planned": (0, (4, 1, 1, 1, 1, 1)),
    "uniform_merged": "--",
    "top_everywhere": (0, (1, 3)),
    "all_different": (0, (8, 2)),
}


# The paper's closed forms for the delay, by their column, each with its label and its style.
_FORMULAS = {
    "single_antenna": ("(3) one antenna", "-."),
    "uniform_formula": ("(4) uniform", "--"),
    "unlimited_subfiles": ("(1) unlimited subfiles, one antenna", ":"),
    "unlimited_subfiles_multi_antenna": ("unlimited subfiles, L antennas", _BASELINE_STYLES["most_popular_planned"]),
}


def save(figure: Figure, path: Path) -> Path:
    # TrueType fonts, as publishers ask.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=200)
    return path


def plan_figure(plan: Plan) -> Figure:
    figure, grid = panels(3 if plan.airtime and plan.baselines else 2, 1, 6.4, 2.5)
    (above,), (below,) = grid[:2]
    if len(grid) == 3:
        _time_bars(grid[2, 0], plan)
    ranks = np.unique(np.geomspace(1, plan.files, 2000).round().astype(int))
    shares = plan.popularity.weights[ranks - 1] / plan.popularity.total
    above.loglog(ranks[shares > 0], shares[shares > 0], color=COLOURS[0], marker="." if plan.files < 50 else "")
    above.set(ylabel="popularity", title=_headline(plan))
    parts = plan.sub_libraries
    edges = [*(part.first for part in parts), plan.files + 1]
    below.stairs([part.copies for part in parts], edges, fill=True, alpha=0.75, color=COLOURS[1], label="planned")
    below.axhline(plan.network.mean_copies, color=GREY, linestyle="--", linewidth=1, label="uniform")
    if parts[0].broadcast:
        below.axvspan(1, edges[1], color=COLOURS[2], alpha=0.15, label="broadcast")
    for axes in above, below:
        axes.set(xscale="log", xlim=(1, plan.files + 1))
    below.set(xlabel="rank", ylabel="copies")
    legend(below)
    return figure


def _headline(plan: Plan) -> str:
    """Seconds, or else airtime, or else delay."""
    if plan.seconds and plan.uniform_seconds:
        return f"{plan.scheme}: {plan.seconds.mean:.4g} s a round, against {plan.uniform_seconds.mean:.4g} s uniform"
    if plan.airtime and plan.uniform_airtime:
        return f"{plan.scheme}: airtime {plan.airtime.mean:.2f}, against {plan.uniform_airtime.mean:.2f} uniform"
    return f"{plan.scheme}: delay {plan.delay:.2f}, against {plan.uniform_delay:.2f} uniform"


def _failing(share: float | None) -> str:
    return f", {share:.1%} fail" if share and share >= _LEAST_FAILURES_SHOWN else ""


def _unit_of(plan: Plan) -> str:
    return "seconds" if plan.fec else "ideal seconds"


def _time_bars(axes: Axes, plan: Plan) -> None:
    in_seconds = bool(plan.seconds and plan.baseline_seconds)
    plan_time = plan.seconds if in_seconds else plan.airtime
    uniform = plan.uniform_seconds if in_seconds else plan.uniform_airtime
    baselines = plan.baseline_seconds if in_seconds else plan.baselines
    assert plan_time and uniform
    others = {"uniform": uniform.mean} | {name: time for name, time in baselines.items() if time is not None}
    colours = [COLOURS[1], *[GREY] * len(others)]
    bars = axes.barh(["this plan", *others], [plan_time.mean, *others.values()], color=colours)
    left_out = [plan.unreachable, plan.uniform_unreachable, *map(plan.baseline_unreachable.get, list(others)[1:])]
    labels = [
        f"{time:{'.4g' if in_seconds else '.1f'}}{_failing(share)}"
        for time, share in zip([plan_time.mean, *others.values()], left_out, strict=True)
    ]
    axes.bar_label(bars, labels, padding=3, fontsize=8)
    axes.invert_yaxis()
    axes.set(xlabel=f"mean {_unit_of(plan) if in_seconds else 'airtime (files)'} of a round; less is better")
    axes.margins(x=0.2)


def topology_figure(topology: Topology) -> Figure:
    assert topology.user_positions is not None and topology.transmitter_positions is not None
    figure, ((axes,),) = panels(1, 1, 6.0, 5.0)
    best_links = topology.snr_db - topology.loss_db.min(axis=1)
    users = axes.scatter(*topology.user_positions.T[:2], c=best_links, s=12, label="user")
    axes.scatter(*topology.transmitter_positions.T[:2], color=COLOURS[1], marker="^", s=60, label="transmitter")
    for tx, position in enumerate(topology.transmitter_positions[:_MOST_LABELS]):
        axes.annotate(str(tx), position[:2], xytext=(5, 3), textcoords="offset points", fontsize=7)
    figure.colorbar(users, label="SNR of the best link, with all the power (dB)")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    axes.set(xlabel="metres", ylabel="metres", aspect="equal")
    return figure


def delivery_figure(report: DeliveryReport) -> Figure:
    figure, ((axes,),) = panels(1, 1)
    seconds = sorted(user.seconds for user in report.users if user.seconds is not None)
    axes.step([0, *seconds], np.arange(len(seconds) + 1) / max(1, report.requests), where="post", color=COLOURS[0])
    axes.set(xlabel="seconds from the start of the round", ylabel="share of users who have their file")
    axes.set(xlim=(0, None), ylim=(0, 1.02), title=f"{report.decoded:,} of {report.requests:,} files arrived")
    return figure


def _delay_panels(delay: Axes, gain: Axes, x: Any, group: dict[str, Any], schemes: Sequence[str]) -> None:
    line(delay, x, group["delay"], 0, "paper")
    for name, (label, style) in _FORMULAS.items():
        delay.plot(x, group[f"{name}_delay"], color=GREY, linestyle=style, linewidth=1, label=label)
    gain.plot(x, group["gain"], color=GREY, linewidth=1, label="in delay, paper")
    for index, scheme in enumerate(schemes):
        _banded(gain, x, group, f"{scheme}_gain", index, f"in airtime, {scheme}")
    highest = np.nanmax([group["gain"], *(group[f"{name}_gain"] for name in schemes if f"{name}_gain" in group)])
    gain.plot(x, group["gain_bound"], color=GREY, linestyle="--", linewidth=1, label="bound (36)")
    delay.set(ylabel="delay (files)")
    gain.set(ylabel="gain over uniform", ylim=(0, 1.5 * highest))


def _baseline_styles(group: dict[str, Any]) -> dict[str, Any]:
    return {name: style for name, style in _BASELINE_STYLES.items() if f"{name}_airtime" in group}


def _hit_panels(hits: Axes, fetched: Axes, x: Any, group: dict[str, Any], schemes: Sequence[str]) -> None:
    for index, scheme in enumerate(schemes):
        _banded(hits, x, group, f"{scheme}_hit_ratio", index, scheme)
        _banded(fetched, x, group, f"{scheme}_backhaul_bytes", index, scheme)
    hits.set(ylabel="hit ratio")
    fetched.set(ylabel="bytes of a round's misses")


def _banded(axes: Axes, x: Any, group: dict[str, Any], column: str, index: int, label: str) -> None:
    """A line with its interval, where the rows have them."""
    if column in group:
        line(axes, x, group[column], index, label)
    if f"{column}_ci95_low" in group:
        band = group[f"{column}_ci95_low"], group[f"{column}_ci95_high"]
        axes.fill_between(x, *band, color=COLOURS[index % len(COLOURS)], alpha=0.25, linewidth=0)


def _measured(axes: Axes, x: Any, group: dict[str, Any], column: str, index: int, label: str) -> None:
    if column in group:
        ends = [group.get(f"{column}_ci95_{end}", group[column]) for end in ("low", "high")]
        errors = np.abs(np.array(ends) - group[column])
        axes.errorbar(
            x, group[column], errors, fmt="*", color=COLOURS[index % len(COLOURS)], label=f"{label}, delivered"
        )


def _mark_failures(axes: Axes, x: Any, group: dict[str, Any], name: str, column: str) -> None:
    """Writes beside each point the share of requests that it leaves out."""
    for at, y, share in zip(x, group.get(f"{name}_{column}", ()), group.get(f"{name}_unreachable", ()), strict=False):
        if share >= _LEAST_FAILURES_SHOWN:
            axes.annotate(f"{share:.1%} fail", (at, y), xytext=(3, 3), textcoords="offset points", fontsize=6)


def _seconds_panels(time: Axes, gain: Axes, x: Any, group: dict[str, Any], schemes: Sequence[str]) -> None:
    for index, scheme in enumerate(schemes):
        _banded(time, x, group, f"{scheme}_seconds", index, scheme)
        _banded(gain, x, group, f"{scheme}_gain", index, scheme)
        _measured(time, x, group, f"{scheme}_delivered_seconds", index, scheme)
        _measured(gain, x, group, f"{scheme}_delivered_gain", index, scheme)
        _mark_failures(time, x, group, scheme, "seconds")
        _mark_failures(gain, x, group, scheme, "gain")
    for name, style in _baseline_styles(group).items():
        _mark_failures(time, x, group, name, "seconds")
        time.plot(x, group[f"{name}_seconds"], color=GREY, linestyle=style, linewidth=1, label=name)
    gain.axhline(1, color=GREY, linewidth=1)
    time.set(ylabel="seconds a round")
    gain.set(ylabel="gain over uniform, in seconds", ylim=(0, 1.2 * gain.get_ylim()[1]))


def comparison_figure(rows: Rows, varied: Sequence[str], schemes: Sequence[str]) -> Figure:
    """The first varied option runs along each panel. The others get a row of panels for each combination."""
    along, *others = varied
    groups = list(grouped(sorted(rows, key=lambda row: row[along]), *others).items())[:_MOST_PANEL_ROWS]
    figure, grid = panels(len(groups), 3, 4.4, 4.3)
    for (values, group), (airtime, delay, gain) in zip(groups, grid, strict=True):
        x = group[along]
        for index, scheme in enumerate(schemes):
            _banded(airtime, x, group, f"{scheme}_airtime", index, scheme)
        shared = group["memory_sharing"].astype(bool)
        if shared.any():
            marks = {"marker": "o", "markerfacecolor": "white", "linestyle": "", "color": COLOURS[0]}
            airtime.plot(x[shared], group[f"{schemes[0]}_airtime"][shared], label="by memory sharing", **marks)
        for name, style in _baseline_styles(group).items():
            airtime.plot(x, group[f"{name}_airtime"], color=GREY, linestyle=style, linewidth=1, label=name)
        airtime.set(ylabel="airtime (files), with 95% interval")
        without_seconds = _hit_panels if "uniform_hit_ratio" in group else _delay_panels
        (_seconds_panels if f"{schemes[0]}_seconds" in group else without_seconds)(delay, gain, x, group, schemes)
        for axes in airtime, delay:
            # The field draws time against memory on a plain scale, where the curve can reach 0.
            axes.set(yscale="linear" if along == "rx_cache" else "log")
        for axes in airtime, delay, gain:
            texts = (value if isinstance(value, str) else f"{value:g}" for value in values)
            axes.set(xscale="log" if along == "backhaul" else "linear")
            axes.set(xlabel=along, title=", ".join(map("{} = {}".format, others, texts)))
            legend_below(axes)
    return figure


def replay_figure(replay: "Replay") -> Figure:
    figure, grid = panels(2, 1, 7.2, 2.8)
    (above,), (below,) = grid
    for (name, track), colour in zip(replay.tracks.items(), (GREY, *COLOURS), strict=False):
        times = track.seconds or track.airtime
        rounds = np.arange(1, len(track.airtime) + 1)
        window = max(1, len(track.airtime) // 25)
        smooth = np.convolve(times, np.ones(window) / window, "valid")
        above.plot(rounds, times, color=colour, alpha=0.2, linewidth=0.7)
        above.plot(rounds[window - 1 :] - (window - 1) / 2, smooth, color=colour, label=name)
        below.step(
            rounds,
            track.moved_files,
            where="post",
            color=colour,
            label=name + _failing(float(np.mean(track.unreachable or [0]))),
        )
    for axes in above, below:
        axes.axvspan(0, replay.warm_up, color=GREY, alpha=0.1, linewidth=0, label="warm-up")
    above.set(ylabel="seconds a round" if track.seconds else "airtime (files)", ylim=(0, None))
    below.set(xlabel="round", ylabel="files moved so far")
    legend(below)
    return figure
