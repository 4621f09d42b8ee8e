"""Figures over time: a fleet's history, and an experiment's rounds."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cachecast.studies.drawing import COLOURS, GREY, Rows, grouped, legend, line, panels
from cachecast.studies.experiments.experiment import EVERY_AGENT
from cachecast.studies.experiments.outcome import Fault
from protocol.results import History

_UNITS = (("hours", 3600), ("minutes", 60), ("seconds", 1))
_MOST_AGENTS_NAMED = 20
# A sweep draws the first two of these that it has.
_SWEPT_FIGURES = ("stall_share", "latency_mean", "air_busy", "seconds", "airtime", "moved_bytes")
_CONTROLLER = "controller"
_LIBRARY = "library"
_FAULT_MARKERS = {"kill": "X", "restart": "^", "link": "s", "fill_disk": "D", "pause": "P", "corrupt": "*", "edit": "o"}


def history_figure(history: History) -> Figure:
    figure, grid = panels(3, 1, 7.5, 2.1)
    (above,), (middle,), (below,) = grid
    moves = history.replacements
    end = max([*(event.time for event in history.events), *(move.time for move in moves)], default=0.0)
    times = [datetime.fromtimestamp(move.time) for move in moves]
    in_seconds = any(move.round_seconds for move in moves)
    costs = [move.round_seconds if in_seconds else move.airtime for move in moves]
    if moves:
        above.step([*times, datetime.fromtimestamp(end)], np.array([*costs, costs[-1]], dtype=float), where="post")
    above.set_ylabel("predicted seconds" if in_seconds else "predicted airtime, in each\nepoch's mean request")
    for colour, kind, marker in (0, "predicted", "o"), (1, "realised", "x"):
        gains = np.array([getattr(move, f"{kind}_gain") for move in moves], dtype=float)
        middle.plot(times, 100 * gains, marker, color=COLOURS[colour], label=kind, markersize=4)
    middle.set_ylabel("gain of a move, %")
    legend(middle)
    _draw_outages(below, outages(history, end), [], datetime.fromtimestamp)
    for axes in middle, below:
        axes.sharex(above)
    figure.autofmt_xdate()
    return figure


def outages(history: History, end: float) -> list[tuple[str, float, float]]:
    """Each agent's absences, with their start and end."""
    found = []
    away: dict[str, float] = {}
    for event in history.events:
        if event.agent and event.kind in ("offline", "out"):
            away.setdefault(event.agent, event.time)
        elif event.agent and event.agent in away and event.kind in ("online", "retired"):
            found.append((event.agent, away.pop(event.agent), event.time))
    return found + [(agent, start, end) for agent, start in away.items()]


def controller_outages(faults: Sequence[Fault], end: float) -> list[tuple[str, float, float]]:
    """The controller's absences, of which its own history has only the ends."""
    found = []
    killed_at = None
    for fault in (fault for fault in faults if fault.subject == _CONTROLLER and fault.action != "edit"):
        if fault.action == "kill" and killed_at is None:
            killed_at = fault.time
        elif fault.action == "restart" and killed_at is not None:
            found.append((_CONTROLLER, killed_at, fault.time))
            killed_at = None
    return found if killed_at is None else [*found, (_CONTROLLER, killed_at, end)]


def _draw_outages(
    axes: Axes, absences: list[tuple[str, float, float]], faults: Sequence[Fault], placed: Callable[[float], Any]
) -> None:
    """Draws a row for each member, with a bar for each absence and a mark for each fault. An undoing is hollow."""
    names = {name for name, _, _ in absences} | set(map(_row_of, faults))
    ordered = sorted(names, key=lambda name: (not name.startswith("tx-"), len(name), name))
    rows = {name: row for row, name in enumerate(ordered)}
    for name, start, stop in absences:
        axes.hlines(rows[name], placed(start), placed(stop), color=COLOURS[1], linewidth=4)
    for action, marker in _FAULT_MARKERS.items():
        if own := [fault for fault in faults if fault.action == action]:
            axes.scatter(
                [placed(fault.time) for fault in own],
                [rows[_row_of(fault)] for fault in own],
                c=["white" if fault.mends else "black" for fault in own],
                marker=marker,
                s=22,
                linewidths=0.8,
                zorder=3,
                label=action.replace("_", "-"),
                edgecolors="black",
            )
    if faults:
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.45), ncols=len(_FAULT_MARKERS), fontsize=8, frameon=False
        )
    agents = [name for name in ordered if name.startswith("tx-")]
    shown = agents[:: len(agents) // _MOST_AGENTS_NAMED + 1] + ordered[len(agents) :]
    axes.set_yticks([rows[name] for name in shown], shown)
    axes.margins(y=0.15)
    axes.set_ylabel("outages")


def _row_of(fault: Fault) -> str:
    if fault.action == "edit":
        return _LIBRARY
    return "all agents" if fault.subject == EVERY_AGENT else fault.subject


def rounds_figure(rounds: Rows, history: History, faults: Sequence[Fault]) -> Figure:
    figure, grid = panels(4, 1, 7.5, 1.9)
    drawn = ("time", "failed", "total_moved_bytes", "airtime", "seconds", "uniform_airtime", "uniform_seconds")
    columns = {name: np.array([row.get(name) for row in rounds], dtype=float) for name in drawn}
    end = columns["time"][-1]
    unit, length = next((unit for unit in _UNITS if end >= 3 * unit[1]), _UNITS[-1])
    times = columns["time"] / length
    cost = "airtime" if np.isnan(columns["seconds"]).all() else "seconds"
    series = {cost: columns[cost], "MB moved": columns["total_moved_bytes"] / 1e6, "failed": columns["failed"]}
    for (axes,), (label, values) in zip(grid, series.items(), strict=False):
        axes.plot(times, values, color=COLOURS[0], linewidth=1)
        axes.set_ylabel(label)
    above = grid[0, 0]
    if not np.isnan(columns[f"uniform_{cost}"]).all():
        above.plot(times, columns[f"uniform_{cost}"], color=GREY, linewidth=0.8, label="uniform placement")
    moments = [move.time / length for move in history.replacements]
    above.vlines(moments, 0, 1, transform=above.get_xaxis_transform(), color=GREY, linestyle=":", linewidth=0.8)
    legend(above, **{"re-placement": ":"})
    last = max([end, *(fault.time for fault in faults)])
    absences = outages(history, last) + controller_outages(faults, last)
    _draw_outages(grid[-1, 0], absences, faults, lambda time: time / length)
    grid[-1, 0].set_xlabel(unit)
    for (axes,) in grid[1:]:
        axes.sharex(above)
    return figure


def requests_figure(requests: Rows) -> Figure:
    """Each request's latency over time, their distribution, and any stalls."""
    has_stalls = any("stalled" in row for row in requests)
    figure, grid = panels(1, 2 + has_stalls, 4.4, 3.2)
    times, latencies, stalls, failures = (
        np.array([row.get(name) for row in requests], dtype=float) for name in ("time", "latency", "stalled", "failed")
    )
    label = "start delay, s" if has_stalls else "latency, s"
    over_time, shares, *others = grid[0]
    over_time.plot(times, latencies, ".", color=COLOURS[0], markersize=2)
    over_time.plot(times[failures > 0], 0 * times[failures > 0], "x", color=COLOURS[1], markersize=3)
    over_time.set(xlabel="seconds", ylabel=label, title=f"{failures.sum():,.0f} of {len(times):,} failed")
    known = np.sort(latencies[~np.isnan(latencies)])
    shares.step(known, np.arange(1, len(known) + 1) / max(1, len(times)), where="post", color=COLOURS[0])
    shares.set(xlabel=label, ylabel="share of all requests", ylim=(0, 1.02))
    for axes in others:
        axes.plot(times, stalls, ".", color=COLOURS[1], markersize=2)
        axes.set(xlabel="seconds", ylabel="stalled in each file, s")
    return figure


def sweep_figure(summary: Rows, varied: list[str]) -> Figure:
    """Means over seeds with their 95% intervals. The first key is along the axis, and the others make the lines."""
    along, *others = varied or ["seeds"]
    known = [name for name in _SWEPT_FIGURES if any(row.get(name) is not None for row in summary)]
    shown = [name for name in known if name != "airtime" or "seconds" not in known][:2] + ["failed_share"] * any(
        row["failed_share"] for row in summary
    )
    figure, grid = panels(1, len(shown))
    for axes, name in zip(grid[0], shown, strict=True):
        for index, (values, group) in enumerate(grouped(summary, *others).items()):
            means, lows, highs = (group[name + end].astype(float) for end in ("", "_ci95_low", "_ci95_high"))
            points = list(map(str, group[along].tolist()))
            label = ", ".join(f"{key} {value}" for key, value in zip(others, values, strict=True))
            line(axes, points, means, index, label.replace("_", "-"))
            axes.vlines(points, lows, highs, color=COLOURS[index % len(COLOURS)], linewidth=1.2)
        axes.set(xlabel=along.replace("_", "-"), ylabel=name.replace("_", " "))
    if others:
        legend(grid[0, 0])
    return figure
