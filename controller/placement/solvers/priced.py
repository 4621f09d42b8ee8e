"""The problem with a price on storage in place of the budget: a shortest path over boundaries.

A sub-library's priced cost is a Monge function of its two ends. Its best end therefore never moves
back as its start moves on, and one layer of the path costs N log N by divide and conquer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.placement.problem import MASS_SLACK, Problem
from protocol.array_types import BoolArray, FloatArray, IntArray

_DENSE_ENTRIES = 12_000
_CALL_OVERHEAD = 3_000
# The peak is found by zooming in so many times, on so many prices each time.
_ZOOMS = 8
_PRICES = 33


@dataclass(frozen=True)
class Cells:
    """Rising ranges `low..high` of the places where a boundary may lie.

    A sub-library between two cells is charged for the files that it surely has, so paths over wide
    cells give a lower bound, and paths over single places the exact cost.
    """

    low: IntArray
    high: IntArray

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, which: BoolArray | IntArray | slice) -> "Cells":
        return Cells(self.low[which], self.high[which])


@dataclass(frozen=True)
class _Side:
    """One end of a sub-library: the running sums that it surely reaches, and the mass that it may."""

    mass: FloatArray
    size: FloatArray
    outer_mass: FloatArray

    def mirrored(self) -> "_Side":
        return _Side(-self.mass[::-1], -self.size[::-1], -self.outer_mass[::-1])


@dataclass(frozen=True)
class Peak:
    """The price at which the cheapest known path costs most, and the cheapest path on either side."""

    price: float
    value: float
    over_budget: Cells
    within_budget: Cells


class Pricer:
    """Priced costs for one problem. `work` counts the entries looked at, as a repeatable clock."""

    def __init__(self, problem: Problem, count_penalty: float) -> None:
        self.problem = problem
        self.count_penalty = count_penalty
        self.work = 0
        self.end = Cells(np.array([problem.files]), np.array([problem.files]))
        network = problem.network
        self._single = network.single_antenna_delay
        self._floor = network.pass_delay
        self.lowest_price = 1e-12 * self._floor / problem.budget
        self._highest_price = 2 * self._single * float(problem.mass[1] / problem.size[1])

    def copies(self, mass: FloatArray, size: FloatArray, price: float | FloatArray) -> FloatArray:
        copies: FloatArray = np.sqrt(mass / size * (self._single / price))
        np.minimum(copies, mass * (1 / self.problem.least_mass), out=copies)
        np.minimum(copies, self.problem.most_copies, out=copies)
        return np.maximum(copies, self.problem.least_copies, out=copies)

    def cost(self, mass: FloatArray, size: FloatArray, price: float | FloatArray) -> FloatArray:
        mass = np.maximum(mass, 0)
        size = np.maximum(size, 1e-100)
        copies = self.copies(mass, size, price)
        cost: FloatArray = np.maximum(self._single * mass / copies, self._floor)
        cost += price * copies * size + self.count_penalty
        return cost

    def broadcast_cost(self, cells: Cells, price: float) -> FloatArray:
        """The cost of broadcasting up to each cell, less the worth of the whole budget."""
        problem = self.problem
        return problem.size[cells.low] * (1 + price * problem.least_copies) - price * problem.budget

    def step_back(self, starts: Cells, ends: Cells, onward: FloatArray, price: float) -> tuple[FloatArray, IntArray]:
        """For each start, the least cost of one sub-library plus `onward` from its end, and that end."""
        return self._row_minima(self._as_start(starts), self._as_end(ends), onward, price)

    def step_on(self, starts: Cells, ends: Cells, so_far: FloatArray, price: float) -> FloatArray:
        rows = self._as_end(ends).mirrored()
        columns = self._as_start(starts).mirrored()
        return self._row_minima(rows, columns, so_far[::-1], price)[0][::-1]

    def any_count(self, cells: Cells, price: float, successor: IntArray) -> tuple[FloatArray, IntArray]:
        """The least cost from each cell to the last, in any number of sub-libraries.

        This is policy iteration from `successor`, which needs a few sweeps however long the paths are.
        """
        start = self._as_start(cells)
        end = self._as_end(cells)
        last = len(cells) - 1
        while True:
            onward = self.cost(end.mass[successor] - start.mass, end.size[successor] - start.size, price)
            reach = end.outer_mass[successor] - start.outer_mass
            onward[reach < self.problem.least_mass - MASS_SLACK] = np.inf
            onward[last] = 0
            hop = successor
            while (hop != last).any():
                onward = onward + onward[hop]
                hop = hop[hop]
            best, choice = self._row_minima(start, end, onward, price)
            better = best < onward * (1 - 1e-13)
            if not better.any():
                return onward, successor
            successor = np.where(better, choice, successor)

    def peak(self, paths: Sequence[Cells]) -> Peak:
        """The peak of these paths' bound.

        No price can prove more than the peak's value while these paths are allowed.
        """
        problem = self.problem
        starts = np.concatenate([path.high for path in paths])
        ends = np.concatenate([np.append(path.low[1:], problem.files) for path in paths])
        mass = np.maximum(problem.mass[ends] - problem.mass[starts], 0)
        size = np.maximum(problem.size[ends] - problem.size[starts], 1e-100)
        offsets = np.cumsum([0, *map(len, paths[:-1])])
        broadcast = problem.size[[path.low[0] for path in paths]]
        excess = broadcast * problem.least_copies - problem.budget
        low = self.lowest_price
        high = self._highest_price
        for _ in range(_ZOOMS):
            prices = low * (high / low) ** np.linspace(0, 1, _PRICES)[:, None]
            values = np.add.reduceat(self.cost(mass, size, prices), offsets, axis=1)
            values += broadcast + prices * excess
            slopes = np.add.reduceat(self.copies(mass, size, prices) * size, offsets, axis=1) + excess
            cheapest = values.argmin(axis=1)
            falling = slopes[np.arange(_PRICES), cheapest] <= 1e-13 * problem.budget
            right = int(falling.argmax()) if falling.any() else _PRICES - 1
            left = max(right - 1, 0)
            low = prices[left, 0]
            high = prices[right, 0]
            self.work += _PRICES * len(mass) + _CALL_OVERHEAD
            if left == right:
                break
        return Peak(float(high), float(values[right].min()), paths[cheapest[left]], paths[cheapest[right]])

    def _as_start(self, cells: Cells) -> _Side:
        return _Side(self.problem.mass[cells.high], self.problem.size[cells.high], self.problem.mass[cells.low])

    def _as_end(self, cells: Cells) -> _Side:
        return _Side(self.problem.mass[cells.low], self.problem.size[cells.low], self.problem.mass[cells.high])

    def _row_minima(self, rows: _Side, columns: _Side, onward: FloatArray, price: float) -> tuple[FloatArray, IntArray]:
        best = np.full(len(rows.mass), np.inf)
        choice = np.zeros(len(rows.mass), dtype=np.int64)
        usable = np.flatnonzero(np.isfinite(onward))
        mass = columns.mass[usable]
        size = columns.size[usable]
        onward = onward[usable]
        needed = rows.outer_mass + (self.problem.least_mass - MASS_SLACK)
        first = np.searchsorted(columns.outer_mass[usable], needed)
        count = int(np.searchsorted(first, len(usable)))
        if count == 0:
            return best, choice
        if count * len(usable) <= _DENSE_ENTRIES:
            costs = self.cost(mass - rows.mass[:count, None], size - rows.size[:count, None], price) + onward
            costs[np.arange(len(usable)) < first[:count, None]] = np.inf
            best[:count] = costs.min(axis=1)
            choice[:count] = usable[costs.argmin(axis=1)]
            self.work += costs.size + _CALL_OVERHEAD
            return best, choice
        # Row r is at r + 1, between two sentinels that leave the outermost rows unconfined.
        found = np.zeros(count + 2, dtype=np.int64)
        found[-1] = len(usable) - 1
        for level in reversed(range(count.bit_length())):
            stride = 1 << level
            row = np.arange(stride - 1, count, 2 * stride)
            low = np.maximum(found[row + 1 - stride], first[row])
            widths = found[np.minimum(row + 1 + stride, count + 1)] - low + 1
            offsets = np.cumsum(widths) - widths
            column = np.arange(offsets[-1] + widths[-1]) + np.repeat(low - offsets, widths)
            costs = onward[column] + self.cost(
                mass[column] - np.repeat(rows.mass[row], widths),
                size[column] - np.repeat(rows.size[row], widths),
                price,
            )
            least = np.minimum.reduceat(costs, offsets)
            best[row] = least
            hits = np.flatnonzero(costs == np.repeat(least, widths))
            found[row + 1] = column[hits[np.searchsorted(hits, offsets)]]
            self.work += costs.size + _CALL_OVERHEAD
        choice[:count] = usable[found[1:-1]]
        return best, choice
