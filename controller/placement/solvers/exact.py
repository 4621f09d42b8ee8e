"""The least delay, with a proof of how far from optimal it can be.

Every price gives a lower bound, and boundaries to try. Where the best price leaves a gap, the search
splits by the number of coded sub-libraries, then by where one boundary lies, and drops every place
for a boundary that no better placement can use.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from controller.placement.problem import Problem, Solution
from controller.placement.solvers.priced import Cells, Peak, Pricer
from protocol.array_types import IntArray

_ALL_PLACES_UP_TO = 24_000
# With more sub-libraries than this one more or less hardly matters, and the first bound is tight.
_SPLIT_COUNTS_UP_TO = 64
# Work after which a relative gap is good enough.
_PATIENCE = ((2e7, 1e-7), (6e7, 1e-5), (2e8, math.inf))
_PRICES_PER_NODE = 40
# The steps of the grid of places: for a library too large for all of them, and for a rough search.
_FINE_GRID = 5000
_ROUGH_GRID = 100
# Prices are tried until the next could close under this share of the gap.
_WORTHWHILE_SHARE = 0.05


_SAME_DELAY = 1e-9


def solve(problem: Problem, max_coded: int | None = None) -> tuple[Solution, float]:
    """The best placement, and a lower bound on the delay of any."""
    files = problem.files
    best = problem.solve_copies([files])
    if max_coded == 0 or problem.least_mass > 1:
        return best, best.delay
    search = _BranchAndBound(problem, max_coded or files, min(best, problem.solve_copies([0]), key=lambda s: s.delay))
    if files <= _ALL_PLACES_UP_TO:
        places = np.arange(files + 1)
        bound = search.run(Cells(places, places))
    else:
        grid = _grid(problem, _FINE_GRID)
        search.run(Cells(grid, grid), gap=1e-6)
        nearby = _places_near(grid, search.best.boundaries)
        search.run(Cells(nearby, nearby), gap=1e-8)
        bound = search.run(Cells(grid, np.append(grid[1:] - 1, files)), gap=2e-3)
        bound = max(bound, search.file_by_file_bound())
    return search.best, min(search.best.delay, bound)


def solve_roughly(problem: Problem) -> Solution:
    """The same search on a few hundred places, and with no proof. Its delay is some hundredths of a percent higher."""
    best = problem.solve_copies([problem.files])
    if problem.least_mass > 1:
        return best
    search = _BranchAndBound(problem, problem.files, min(best, problem.solve_copies([0]), key=lambda s: s.delay))
    grid = _grid(problem, _ROUGH_GRID)
    search.run(Cells(grid, grid), gap=5e-4)
    return search.best


def _grid(problem: Problem, steps: int) -> IntArray:
    """Places that cut the library into cells of little mass, little storage and little cost."""
    root = np.concatenate([[0.0], np.cumsum(np.sqrt(np.diff(problem.mass) * np.diff(problem.size)))])
    shares = np.linspace(0, 1, steps)
    places = [np.searchsorted(sums, shares * sums[-1]) for sums in (problem.mass, problem.size, root)]
    spread = np.geomspace(1, problem.files, steps * 3 // 5).astype(np.int64)
    return np.unique(np.concatenate([*places, spread, [0, problem.files]]).clip(0, problem.files))


def _places_near(grid: IntArray, boundaries: tuple[int, ...]) -> IntArray:
    at = np.searchsorted(grid, boundaries)
    low = grid[np.maximum(at - 3, 0)]
    high = grid[np.minimum(at + 3, len(grid) - 1)]
    around = np.linspace(low, high, max(7, _ALL_PLACES_UP_TO // 2 // len(at))).round().astype(np.int64)
    return np.unique(np.concatenate([around.ravel(), boundaries, grid[-1:]]))


@dataclass(order=True)
class _Node:
    """The placements whose k-th boundary lies in `layers[k]`."""

    bound: float
    layers: list[Cells] = field(compare=False)
    price: float = field(compare=False)


class _BranchAndBound:
    def __init__(self, problem: Problem, max_coded: int, start: Solution) -> None:
        self.problem = problem
        self.max_coded = max_coded
        self.best = start
        # A tiny charge per sub-library breaks ties toward fewer.
        self.pricer = Pricer(problem, count_penalty=1e-9 * start.delay)
        self.price = self.pricer.peak([Cells(np.array([0]), np.array([0]))]).price
        self.gap = 0.0

    @property
    def cutoff(self) -> float:
        """The score at or above which nothing is worth finding."""
        return self._score(self.best) * (1 - self.gap) - self.pricer.count_penalty / 4

    def run(self, cells: Cells, gap: float = 0.0) -> float:
        """Improve `best` with boundaries in `cells`, and return a lower bound on all of those."""
        self.gap = gap
        self.pricer.work = 0
        floor = self.problem.network.pass_delay
        bound, count = self._price_any_count(cells)
        most = min(self.max_coded, int(self.best.delay / floor) + 1)
        if bound < self.cutoff and (count <= _SPLIT_COUNTS_UP_TO or count > most):
            tried = most if count > most else min(most, _SPLIT_COUNTS_UP_TO + 8)
            untried = max(bound, (tried + 1) * floor) if tried < most else math.inf
            bound = min(untried, self._branch(self._nodes_by_count(cells, tried, bound)))
        return min(bound, self.cutoff) - self.pricer.count_penalty * min(most, self.problem.files)

    def file_by_file_bound(self) -> float:
        """The bound if each file chose its own copies. It is tight where sub-libraries are many."""
        problem = self.problem
        price = self.price
        mass = np.diff(problem.mass)
        size = np.diff(problem.size)
        single = problem.network.single_antenna_delay
        copies = np.sqrt(single * mass / (price * size)).clip(problem.least_copies, problem.most_copies)
        coded = single * mass / copies + price * copies * size
        broadcast = size * (1 + price * problem.least_copies)
        return float(np.minimum(coded, broadcast).sum() - price * problem.budget) * (1 - 1e-9)

    def _score(self, solution: Solution) -> float:
        return solution.delay + self.pricer.count_penalty * len(solution.copies)

    def _offer(self, path: Cells) -> None:
        if len(path) <= self.max_coded:
            self.best = min(self.best, self.problem.solve_copies(path.low.tolist()), key=self._score)

    def _is_settled(self, bound: float, peak: Peak) -> bool:
        """Whether further prices would raise the bound by too little to matter."""
        worthwhile = max(_WORTHWHILE_SHARE * (self.cutoff - peak.value), self.pricer.count_penalty / 16)
        return peak.value - bound <= worthwhile

    def _price_any_count(self, cells: Cells) -> tuple[float, int]:
        pricer = self.pricer
        last = len(cells) - 1
        successor = np.full(len(cells), last)
        paths: list[Cells] = []
        bound = -math.inf
        price = self.price
        count = 1
        for _ in range(_PRICES_PER_NODE):
            onward, successor = pricer.any_count(cells, price, successor)
            values = (pricer.broadcast_cost(cells, price) + onward)[:last]
            visited = [int(values.argmin())]
            while (following := int(successor[visited[-1]])) != last:
                visited.append(following)
            if values[visited[0]] > bound:
                bound = float(values[visited[0]])
                self.price = price
                count = len(visited)
            paths.append(cells[np.array(visited)])
            self._offer(paths[-1])
            peak = pricer.peak(paths)
            if bound >= self.cutoff or self._is_settled(bound, peak) or self._has_done_enough(bound):
                break
            price = peak.price
        return bound, count

    def _nodes_by_count(self, cells: Cells, most: int, bound: float) -> list[_Node]:
        pricer = self.pricer
        floor = self.problem.network.pass_delay
        cells = cells[:-1]
        ends = pricer.end
        onward = np.zeros(1)
        nodes = []
        for count in range(1, most + 1):
            onward, _ = pricer.step_back(cells, ends, onward, self.price)
            ends = cells
            values = np.maximum(
                pricer.broadcast_cost(cells, self.price) + onward,
                self.problem.size[cells.low] + count * (floor + pricer.count_penalty),
            )
            promising = values < self.cutoff
            if promising.any():
                layers = [cells[promising]] + [cells] * (count - 1)
                nodes.append(_Node(max(bound, float(values.min())), layers, self.price))
        return nodes

    def _has_done_enough(self, bound: float) -> bool:
        return any(self.pricer.work > work and 1 - bound / self.cutoff < gap for work, gap in _PATIENCE)

    def _branch(self, nodes: list[_Node]) -> float:
        heapq.heapify(nodes)
        stuck = math.inf
        while nodes and nodes[0].bound < self.cutoff and not self._has_done_enough(nodes[0].bound):
            node = heapq.heappop(nodes)
            if (peak := self._tighten(node)) is None:
                continue
            halves = _halves(node, peak)
            if not halves:
                stuck = min(stuck, node.bound)
            for half in halves:
                heapq.heappush(nodes, half)
        return min(stuck, nodes[0].bound if nodes else math.inf)

    def _tighten(self, node: _Node) -> Peak | None:
        """Raise the node's bound and thin its layers. Returns None once it holds nothing better."""
        paths: list[Cells] = []
        for _ in range(_PRICES_PER_NODE):
            path = self._price_node(node)
            if path is None:
                return None
            paths = [old for old in paths if all(map(_contains, node.layers, old.low))] + [path]
            peak = self.pricer.peak(paths)
            node.price = peak.price
            if self._is_settled(node.bound, peak) or self._has_done_enough(node.bound):
                break
        return peak

    def _price_node(self, node: _Node) -> Cells | None:
        pricer = self.pricer
        price = node.price
        layers = node.layers
        onwards = [np.zeros(1)]
        choices = []
        for starts, ends in reversed(list(itertools.pairwise([*layers, pricer.end]))):
            onward, choice = pricer.step_back(starts, ends, onwards[-1], price)
            onwards.append(onward)
            choices.append(choice)
        so_far = pricer.broadcast_cost(layers[0], price)
        at = int((so_far + onwards[-1]).argmin())
        node.bound = max(node.bound, float(so_far[at] + onwards[-1][at]))
        if math.isinf(node.bound):
            return None
        steps = []
        for layer, choice in zip(layers, reversed(choices), strict=True):
            steps.append((layer.low[at], layer.high[at]))
            at = int(choice[at])
        path = Cells(*np.array(steps).T)
        self._offer(path)
        if node.bound >= self.cutoff:
            return None
        for index, layer in enumerate(layers):
            if index:
                so_far = pricer.step_on(layers[index - 1], layer, so_far, price)
            useful = so_far + onwards[-1 - index] < self.cutoff
            if not useful.any():
                return None
            layers[index] = layer[useful]
            so_far = so_far[useful]
        return path


def _contains(layer: Cells, low: int) -> bool:
    at = np.searchsorted(layer.low, low)
    return bool(at < len(layer) and layer.low[at] == low)


def _halves(node: _Node, peak: Peak) -> list[_Node]:
    """Part the two paths that tie at the best price, by the boundary on which they differ most."""
    one = peak.over_budget.low
    other = peak.within_budget.low
    if (one == other).all():
        return []
    index = int((np.abs(one - other) / (one + other + 1)).argmax())
    layer = node.layers[index]
    lower = layer.low <= (one[index] + other[index]) // 2
    return [
        _Node(node.bound, [*node.layers[:index], layer[side], *node.layers[index + 1 :]], node.price)
        for side in (lower, ~lower)
        if side.any()
    ]


def or_uniform(problem: Problem, solution: Solution) -> Solution:
    """The solution, or uniform placement if that has less delay.

    With fewer users than states, the paper's constraints allow no coded sub-library, though one is often best.
    """
    uniform = problem.uniform()
    return uniform if uniform.delay < solution.delay * (1 - _SAME_DELAY) else solution
