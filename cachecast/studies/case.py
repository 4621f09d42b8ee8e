"""One case of a comparison: the schemes and the baselines on one network, in one place."""

import dataclasses
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from cachecast.files.topologies import topology_for
from cachecast.studies.measured import Measurement
from cachecast.studies.planning import Conditions, Evaluator
from controller.delivery.airtime import memory_sharing
from controller.delivery.topology import Topology
from controller.evaluation.baselines import UNCODED
from controller.evaluation.timing import Airtime
from controller.network import Network, fields_of
from controller.plan import Plan
from controller.popularity import table
from controller.popularity.table import Popularity
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import MERGED, PAPER, UNIFORM, SchemeLike, scheme_of
from protocol.errors import InputError

Row: TypeAlias = dict[str, Any]

# What a point may have for `deliver` alone.
RADIO_VARIABLES = ("csi_error", "precoder", "pilots")
# Ends a column that is not shown: what makes a ratio of seconds one over the requests that both sides serve.
FAIRNESS = "_fairness"
# Between a user's scheme and a delivery, in the column that says how many times as fast that one would be.
SPEEDUP_WITH = "_speedup_with_"
# The figures that have a column without their scheme's name too, as they had before there were other schemes.
_UNPREFIXED = {MERGED.name: ("delivered_seconds", "delivered_ideal_seconds", "delivered_unreachable")}
# These are the same on both sides of a shared memory, or are ratios that are worked out afterwards.
_NOT_MIXED = ("gain", "gain_bound")
# These are means over the parts that need the air, where a time is a sum over them.
_IS_RATIO = re.compile(f"{FAIRNESS}$|{SPEEDUP_WITH}|_delivered_gain|_hit_ratio$")


def always_planned(min_copies: int) -> tuple[LoadedScheme, ...]:
    """The schemes that have columns in every row, beside uniform placement. They cannot leave files out."""
    return (PAPER, MERGED) if min_copies else ()


@dataclass(frozen=True, kw_only=True)
class Case:
    """One point of a sweep.

    `network` has an rx_cache of 0, since the case's own may give no whole number of states for a subfile.
    """

    point: dict[str, Any]
    network: Network
    rx_cache: float
    # None for Zipf's law, with the files and the exponent of the point.
    popularity: Popularity | None
    # Its topology is shared by all cases, and takes the point's SNR only when a case runs.
    shared_conditions: Conditions
    schemes: Sequence[SchemeLike]
    # The rounds to measure with real bytes, or 0.
    deliver_rounds: int
    # Which draw of the standard topology, where the point has a side.
    draw: int = 0

    def conditions(self) -> Conditions:
        conditions = self.shared_conditions
        topology = conditions.topology
        if "side" in self.point:
            topology = Topology.standard(self.network, self.point["side"], conditions.seed + self.draw)
        topology = topology_for(self.network, topology, conditions.snr_db)
        return dataclasses.replace(conditions, topology=topology, seed=conditions.seed + self.draw)

    def labels(self) -> Row:
        return self.point | fields_of(self.network) | {"rx_cache": self.rx_cache}

    def row(self) -> Row:
        """The case's figures.

        Where t is not whole, each file is cut in two, and the parts are cached for the whole values around it.
        """
        popularity = self.popularity or table.zipf(int(self.point["files"]), self.point["zipf"])
        sides = self._sides()
        figures = [self._figures(network, popularity) for _, network in sides if network]
        shares = [share for share, network in sides if network]
        if not figures:
            # Users hold everything, so every time is 0. A row for no cache says which figures there are.
            figures = [dataclasses.replace(self, deliver_rounds=0)._figures(self.network, popularity)]
            shares = [0.0]
        row = self.labels() | {"files": len(popularity), "subfiles": sum(n.subfiles if n else 1 for _, n in sides)}
        for name in figures[0]:
            values = [of_side.get(name, math.nan) for of_side in figures]
            row[name] = values[0] if name in _NOT_MIXED else sum(map(math.prod, zip(shares, values, strict=True)))
            if _IS_RATIO.search(name):
                row[name] = row[name] / sum(shares) if sum(shares) else values[0]
        row["gain"] = row["uniform_delay"] / row["delay"] if row["delay"] else 1.0
        if shares != [1.0]:
            row |= self._without_coding(popularity)
        return row | self._with_unlimited_subfiles() | {"memory_sharing": len(sides) > 1}

    def _sides(self) -> list[tuple[float, Network | None]]:
        """The networks that memory is shared between, each with its share of every file.

        None is for users who hold all of it.
        """
        try:
            return [(1.0, dataclasses.replace(self.network, rx_cache=self.rx_cache))]
        except InputError:
            states = self.network.states
            return [
                (share, dataclasses.replace(self.network, rx_cache=whole / states) if whole < states else None)
                for share, whole in memory_sharing(round(states * self.rx_cache, 9))
            ]

    def _figures(self, network: Network, popularity: Popularity) -> dict[str, float]:
        conditions = self.conditions()
        evaluator = Evaluator(network, popularity, conditions)
        chosen = [scheme_of(scheme) for scheme in self.schemes]
        schemes = {scheme.name: scheme for scheme in (*always_planned(conditions.min_copies), *chosen)}
        placed = [(scheme, evaluator.place(scheme)) for scheme in schemes.values()]
        evaluation = evaluator.plans(placed)
        plans = dict(zip(schemes, evaluation.plans, strict=True))
        paper, merged = (plans.get(scheme.name, plans[UNIFORM.name]) for scheme in (PAPER, MERGED))
        figures: dict[str, float | None] = {
            "single_antenna_delay": network.single_antenna_delay,
            "uniform_formula_delay": network.single_antenna_delay / max(1.0, network.mean_copies),
            "uniform_delay": paper.uniform_delay,
            "delay": paper.delay,
            "lower_bound": paper.lower_bound,
            "gain": paper.gain,
            "gain_bound": paper.gain_bound,
        }
        figures |= _time_columns(UNIFORM.name, paper.uniform_airtime, paper.uniform_seconds)
        for name, plan in plans.items():
            figures |= _time_columns(name, plan.airtime, plan.seconds)
            figures |= {f"{name}{SPEEDUP_WITH}{rule}": gain for rule, gain in plan.delivery_gains.items()}
        figures |= {f"{name}_airtime": airtime for name, airtime in paper.baselines.items()}
        figures |= {f"{name}_seconds": seconds for name, seconds in paper.baseline_seconds.items()}
        figures["airtime_lower_bound"] = merged.airtime_lower_bound
        if not conditions.min_copies:
            figures |= _miss_columns(plans, paper.baseline_hit_ratios)
        if conditions.topology:
            left_out = {name: plan.unreachable for name, plan in plans.items()} | paper.baseline_unreachable
            figures["unreachable"] = merged.unreachable
            figures[f"{UNIFORM.name}_unreachable"] = paper.uniform_unreachable
            figures |= {f"{name}_unreachable": share for name, share in left_out.items()}
            figures |= {name + FAIRNESS: factor for name, factor in evaluation.fairness.items()}
        if self.deliver_rounds:
            others = [plans[scheme.name] for scheme in chosen if scheme != UNIFORM]
            figures |= self._measured(conditions, self.deliver_rounds, plans[UNIFORM.name], others)
        return {name: value for name, value in figures.items() if value is not None}

    def _measured(self, conditions: Conditions, rounds: int, uniform: Plan, others: list[Plan]) -> dict[str, float]:
        radio = {name: self.point[name] for name in RADIO_VARIABLES if name in self.point}
        figures: dict[str, float] = {}
        for name, measured in Measurement(conditions, rounds, radio).columns(uniform, others).items():
            figures |= {f"{name}_{column}": value for column, value in measured.items()}
            figures |= {column: measured[column] for column in _UNPREFIXED.get(name, ())}
        return figures

    def _without_coding(self, popularity: Popularity) -> Row:
        """The columns of the uncoded baselines.

        They take any rx_cache as it is, and memory sharing would be unfair to them.
        """
        _, baselines = Evaluator(self.network, popularity, self.conditions()).times([], self.rx_cache)
        row = {}
        for name, baseline in ((name, baselines[name]) for name in UNCODED):
            row[f"{name}_airtime"] = baseline.airtime
            if baseline.seconds is not None:
                row[f"{name}_seconds"] = baseline.seconds
        return row

    def _with_unlimited_subfiles(self) -> Row:
        users = self.network.users
        uncached = users * (1 - self.rx_cache)
        served_at_once = min(users, self.network.mean_copies + users * self.rx_cache)
        return {
            "unlimited_subfiles_delay": uncached / (1 + users * self.rx_cache),
            "unlimited_subfiles_multi_antenna_delay": uncached / served_at_once,
        }


def _miss_columns(plans: dict[str, Plan], baseline_hit_ratios: dict[str, float]) -> dict[str, float]:
    hit_ratios = baseline_hit_ratios | {name: plan.hit_ratio for name, plan in plans.items()}
    columns = {f"{name}_hit_ratio": ratio for name, ratio in hit_ratios.items()}
    return columns | {f"{name}_backhaul_bytes": plan.backhaul_bytes for name, plan in plans.items()}


def _time_columns(scheme: str, airtime: Airtime | None, seconds: Airtime | None) -> dict[str, float | None]:
    columns: dict[str, float | None] = {}
    for unit, time in ("airtime", airtime), ("seconds", seconds):
        if time:
            columns[f"{scheme}_{unit}"] = time.mean
            columns[f"{scheme}_{unit}_ci95_low"] = time.mean - time.margin
            columns[f"{scheme}_{unit}_ci95_high"] = time.mean + time.margin
    return columns
