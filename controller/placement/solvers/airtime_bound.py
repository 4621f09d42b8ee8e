"""A lower bound on the mean airtime of every placement under merged delivery, repeats sent once included.

docs/model.md has the proof. In short: a slot is at least as long as the load of any one of its states, so a
rule may pick that state, here the one with the most load under a reference placement. Each file's cost is then
separate from the others', whether or not a round broadcasts it, and a price on storage replaces the budget.
Any reference and any price give a true bound. Nothing is sampled.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.delivery.airtime import users_per_state
from controller.placement.problem import Problem
from protocol.array_types import FloatArray, IntArray

# The rule looks at so many users of each state, and counts their loads in steps of this size.
_USERS_SEEN = 128
_STEPS = 60
_REFERENCES = 5
_CHANCES_A_CLASS = 24
_MOST_HITS = 256
_FILES_SINGLY = 20_000
# Every number of copies up to the first is an option, and above it so many in geometric steps.
_COPIES_SINGLY = 64
_COPY_STEPS = 200
# A file that costs this share of a broadcast is nearly always broadcast, and adds no load to its users' states.
_NEARLY_BROADCAST = 0.7
# Loads are scaled to that below which this share of the requests lie, and each class is so much above the last.
_USUAL_REQUESTS = 0.999
_CLASS_RATIO = 1.15
# With more states in a slot, a closed form takes the place of the sum over ties.
_RIVALS_SUMMED = 100
_PRICE_BISECTIONS = 24
_ROUNDING = 1e-9


def lower_bound(problem: Problem) -> float:
    """A lower bound on the mean airtime, for files of equal size."""
    chances, counts = _grouped(np.diff(problem.mass))
    most = max(1, min(problem.most_copies, int(users_per_state(problem.network)[0])))
    # An option stands for all copies from its `stored` to its `lanes`: it pays for the fewest, and gains by the most.
    steps = np.geomspace(1, most, _COPY_STEPS).round().astype(np.int64)
    lanes = np.unique([*range(1, min(most, _COPIES_SINGLY) + 1), *steps])
    stored = np.append(1, lanes[:-1] + 1)
    best = 0.0
    loads = np.ones(len(chances))
    for attempt in range(_REFERENCES):
        costs = _costs(problem, chances, _classes(loads, chances * counts), lanes)
        bound, choice = _priced(costs, counts, stored, problem.budget)
        usual = np.where(costs[np.arange(len(choice)), choice] > _NEARLY_BROADCAST, 0, 1 / lanes[choice])
        best = max(best, bound)
        loads = usual if attempt == 0 else (loads + usual) / 2
    return best * (1 - _ROUNDING)


def _grouped(chances: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A long tail is cut into bands, each of whose files is taken to be as rare as its rarest."""
    if len(chances) <= _FILES_SINGLY:
        return chances.clip(0), np.ones(len(chances))
    ends = np.unique(np.geomspace(1, len(chances), _FILES_SINGLY).round().astype(np.int64))
    return chances[ends - 1].clip(0), np.diff(ends, prepend=0).astype(float)


def _classes(loads: FloatArray, masses: FloatArray) -> IntArray:
    """Each file's load under the reference, as one of a few whole numbers."""
    ordered = np.argsort(loads)
    last_usual = np.searchsorted(masses[ordered].cumsum(), _USUAL_REQUESTS * masses.sum())
    high = loads[ordered[min(len(loads) - 1, last_usual)]]
    shares = (loads / (high or 1)).clip(_ROUNDING, 1)
    powers = (np.log(shares) / math.log(_CLASS_RATIO)).round()
    steps: IntArray = (_STEPS * _CLASS_RATIO**powers).round().astype(np.int64)
    return steps


@dataclass(frozen=True)
class _Picked:
    """The chance that k of the users seen in the state that the rule picks ask within a class."""

    mass: float
    chances: FloatArray


def _picked_states(problem: Problem, classes: IntArray, seen: int) -> dict[int, _Picked]:
    # The classes of a banded tail follow its bands, so their masses come from the files themselves.
    ends = np.append(0, np.cumsum(_grouped(np.diff(problem.mass))[1])).astype(np.int64)
    masses = np.bincount(classes, np.diff(problem.mass[ends]), _STEPS + 1)
    size = 1 << (seen * _STEPS + 1).bit_length()
    rivals = problem.network.states_per_subfile + 1
    one_user = np.fft.rfft(masses, size)
    load = np.fft.irfft(one_user**seen, size).clip(0)
    # A dot product with this is a sum over loads, in which each frequency but the first and the last counts twice.
    repeats = np.where(np.arange(len(one_user)) % (size // 2), 2, 1)
    against = np.fft.rfft(_favour(load, rivals)).conj() * repeats / size
    pass_numbers = np.array([math.comb(seen, k) for k in range(seen + 1)], dtype=float)
    picked = {}
    for step in np.flatnonzero(masses).tolist():
        of_step = masses[step] * np.exp(-2j * np.pi * step * np.arange(len(one_user)) / size)
        # Products are built up by running them, which is many times faster than powers.
        inside, outside = (
            np.vstack([np.ones(len(of_step)), *[base] * seen]).cumprod(axis=0) for base in (of_step, one_user - of_step)
        )
        chances = (pass_numbers * ((inside * outside[::-1]) @ against).real).clip(0)
        picked[step] = _Picked(float(masses[step]), chances / max(1.0, chances.sum()))
    return picked


def _favour(chances: FloatArray, rivals: int) -> FloatArray:
    """How much likelier than average a state with each load is picked, given each load's chance. Ties are drawn."""
    below = (chances.cumsum() - chances).clip(0, 1)
    up_to = below + chances
    if rivals < _RIVALS_SUMMED:
        return np.asarray(sum(below**k * up_to ** (rivals - 1 - k) for k in range(rivals)))
    favour = np.zeros(len(chances))
    np.divide(up_to**rivals - below**rivals, chances, out=favour, where=chances > _ROUNDING)
    return favour


def _costs(problem: Problem, chances: FloatArray, classes: IntArray, lanes: IntArray) -> FloatArray:
    """A lower bound on each file's mean share of the airtime if it has so many copies, by [file, option]."""
    network = problem.network
    fewest, fuller = divmod(network.users, network.states)
    seen = min(fewest, _USERS_SEEN)
    unseen = np.array([fewest - seen, fewest - seen + 1])
    unseen_chances = np.array([1 - fuller / network.states, fuller / network.states])
    # One request weighs 1 − γ at most, and lumps of that size, or larger, are the worst case for a capped sum.
    lump = max(1 - network.states_per_subfile / network.states, lanes[-1] / _MOST_HITS)
    hits = np.arange(min(_MOST_HITS, math.ceil(lanes[-1] / lump)) + 1)
    log_factorials = np.append(0, np.log(hits[1:]).cumsum())
    capped = np.minimum(1, hits[:, None] * lump / lanes)
    costs = np.zeros((len(chances), len(lanes)))
    for step, picked in _picked_states(problem, classes, seen).items():
        files = np.flatnonzero((classes == step) & (chances > 0))
        if not len(files):
            continue
        grid = np.unique(np.geomspace(chances[files].min(), chances[files].max(), _CHANCES_A_CLASS))
        users = (np.arange(seen + 1)[:, None] / picked.mass + unseen).ravel()
        means = (grid[:, None] * users * (network.pass_delay / lump)).clip(1e-300)[..., None]
        poisson = np.exp(hits * np.log(means) - means - log_factorials)
        poisson[..., -1] = (1 - poisson[..., :-1].sum(axis=-1)).clip(0)
        on_grid = np.outer(picked.chances, unseen_chances).ravel() @ poisson @ capped
        # The cost is concave in the file's chance, so a straight line between grid points stays below it.
        costs[files] = np.column_stack([np.interp(chances[files], grid, column) for column in on_grid.T])
    return costs


def _priced(costs: FloatArray, counts: FloatArray, stored: IntArray, budget: float) -> tuple[float, IntArray]:
    """The best bound that a price on storage gives, and each file's option at that price."""
    low = 1e-12 / budget
    high = 1.0
    best = 0.0
    for _ in range(_PRICE_BISECTIONS):
        price = math.sqrt(low * high)
        priced = costs + price * stored
        choice = priced.argmin(axis=1)
        best = max(best, float(counts @ priced[np.arange(len(choice)), choice]) - price * budget)
        low, high = (price, high) if counts @ stored[choice] > budget else (low, price)
    return best, choice
