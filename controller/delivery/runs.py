"""Cuts the users of a state into the runs that take the least time, which is the state's load.

Users come with the most holders first. A level is a number of holders, and a run costs what its last user's level does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from protocol.array_types import FloatArray, IntArray
from protocol.kernels import Kernels

_KERNELS = Kernels(__file__)
# The closed form keeps its levels on the stack.
_MOST_LEVELS_OF_THE_CLOSED_FORM = 1000
# Of a level with more users than so many full runs, the rest are sure to be in full runs.
_RUNS_AT_THE_EDGES = 4


@dataclass(frozen=True)
class RunCosts:
    """What a run costs: its total size times `per_size[level, users - 1]`, but at least its longest times `alone`.

    The last column is for longer runs too. No run gains by having more than `streams` users on the air at once.
    """

    per_size: FloatArray
    alone: float
    streams: int

    @classmethod
    def in_airtime(cls, lanes: Sequence[float] | NDArray[Any]) -> Self:
        """The costs for levels with so many lanes, where every stream is equally fast."""
        return cls(1 / np.array(lanes, dtype=float)[:, None], alone=1.0, streams=int(max(lanes, default=1)))

    @classmethod
    def by_streams(cls, costs: Sequence[FloatArray]) -> Self:
        """The costs where each level has one for each number of streams, up to its best."""
        streams = max(map(len, costs), default=1)
        table = np.array([np.pad(of_level, (0, streams - len(of_level)), "edge") for of_level in costs])
        return cls(table.reshape(-1, streams), alone=0.0, streams=streams)


def loads_of_counts(asked: IntArray, costs: RunCosts) -> FloatArray:
    """The load of each state, where `asked[level, ...]` of its users want files of one size."""
    counts = asked.reshape(len(asked), -1).T
    in_full_runs = (counts - _RUNS_AT_THE_EDGES * costs.streams).clip(0)
    rest = counts - in_full_runs
    levels = np.repeat(np.tile(np.arange(len(asked)), len(rest)), rest.ravel())
    # A run of twice the best number of streams is as cheap as its halves, so longer ones need no look.
    loads = _cut(costs, levels, sizes=None, lengths=rest.sum(axis=1), longest_run=2 * costs.streams - 1)
    total: FloatArray = loads + in_full_runs @ costs.per_size[:, -1]
    return total.reshape(asked.shape[1:])


def loads_of_requests(cells: IntArray, levels: IntArray, sizes: FloatArray, count: int, costs: RunCosts) -> FloatArray:
    """The load of each of `count` states, where each request has its state's cell, its level and its size."""
    order = np.lexsort((-sizes, levels, cells))
    lengths = np.bincount(cells, minlength=count)
    return _cut(costs, levels[order], sizes=sizes[order].astype(float), lengths=lengths, longest_run=len(order))


def cheapest_runs(levels: IntArray, sizes: FloatArray, costs: RunCosts) -> tuple[float, list[slice]]:
    """The load of one state whose requests are in order already, and its runs from the last to the first."""
    starts = np.empty(len(levels), dtype=np.int64)
    (load,) = _cut(costs, levels, sizes=sizes, lengths=np.array([len(levels)]), longest_run=len(levels), starts=starts)
    runs = []
    end = len(levels)
    while end:
        runs.append(slice(starts.item(end - 1), end))
        end = runs[-1].start
    return float(load), runs


def _cut(
    costs: RunCosts,
    levels: IntArray,
    *,
    sizes: FloatArray | None,
    lengths: IntArray,
    longest_run: int,
    starts: IntArray | None = None,
) -> FloatArray:
    if len(levels) and not 0 <= levels.min() <= levels.max() < len(costs.per_size):
        raise ValueError("a request has a level with no costs")
    record = _KERNELS.record(
        "Costs", per_size=costs.per_size, columns=costs.per_size.shape[1], alone=costs.alone, longest_run=longest_run
    )
    loads = np.empty(len(lengths))
    _KERNELS.call(
        "cut_into_runs",
        costs=record,
        levels=levels,
        sizes=sizes,
        edges=np.append(0, lengths.cumsum()),
        queues=len(lengths),
        up_to=np.empty(lengths.max(initial=0) + 1),
        starts=starts,
        loads=loads,
    )
    return loads


def merged_load(ends: NDArray[Any], copies: Sequence[float] | NDArray[Any]) -> FloatArray:
    """The airtime of a state's cheapest runs in closed form, where its first `ends[q]` users have `copies[q]` or more.

    Copies fall with q. Going up from the user with the fewest, a best run either takes just as many users
    as it has lanes, or stops at the end of a level: anywhere else its last user is no cheaper in the next.
    Its work does not grow with the users, which a search needs. For many plans at once, `ends` is by
    [level, plan, state] and `copies` by [plan, level].
    """
    lanes = np.array(copies, dtype=float, ndmin=2, order="C")
    plans, levels = lanes.shape
    if not 0 < levels == len(ends) <= _MOST_LEVELS_OF_THE_CLOSED_FORM:
        raise ValueError("the levels of the users are not those of the copies")
    by_plan = np.ascontiguousarray(ends, dtype=np.int32).reshape(levels, plans, -1)
    loads = np.empty(ends.shape[1:])
    _KERNELS.call(
        "merged_load", ends=by_plan, lanes=lanes, levels=levels, plans=plans, states=by_plan.shape[2], loads=loads
    )
    return loads
