"""Time under path loss, with each user at its own rate.

A state's requests take the sum of their costs, each at the number of streams that is best for it, but no less than the
slowest would take alone. With equal losses this is the closed form of `Link`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from controller.delivery import reach
from controller.delivery.airtime import memory_sharing, pass_airtime
from controller.delivery.link import Link, run_cost
from controller.delivery.medium import Medium, Timed
from controller.delivery.placed import Placement
from controller.delivery.power_control import usual_shares
from controller.delivery.request_costs import RequestCosts, broadcast_costs, unevenness_of
from controller.delivery.service import Level, Pass, Service
from controller.network import Network
from protocol.array_types import FloatArray, IntArray

# For a number of copies, the sets of transmitters that such files are dealt to.
HolderSets: TypeAlias = Callable[[int], Sequence[tuple[int, ...]]]

# A user who is left out is charged as two at the very edge of reach.
_PENALTY = 2 / math.log2(1 + 10 ** (reach.LEAST_SINR_DB / 10))


# Where users differ and a level has more of them than lanes, a scheduler chooses who shares the air. This is the most
# that it saves. Both numbers are fitted to the radio, on other topologies than the benchmark that checks them.
_SAVED_BY_CHOICE = 0.15
_SAVED_BY_CHOICE_UNDER_EACH = 0.22
# A stream's rate follows its fading, but a broadcast needs a margin for it. On the radio it falls so much further short
# of its ideal rate than a stream does. It is fitted in the same way.
_BROADCAST_SHORTFALL = 0.2
# To a weak user a broadcast repeats its symbols, so its cost a bit is this over the SNR: four times the ideal.
_REPEATED_AT_0_DB = 3.0
_FAINTEST_SNR = 1e-12
_ROUGH_PAIRS = 2000
_CROWD_SIZES = 24


class _Load(NamedTuple):
    """Of a share of some files, by [round, state]: all its requests at their best streams, and the slowest alone."""

    share: float
    together: FloatArray
    alone: FloatArray
    # By round.
    left_out: IntArray


class PathLoss(Medium):
    link: Link
    tells_users_apart = True
    penalty = _PENALTY

    def __init__(
        self, power: FloatArray, link: Link, holder_sets: HolderSets, network: Network, *, limits_each: bool = False
    ) -> None:
        self._network = network
        self.link = link
        self.limits_each = limits_each
        self._saved_by_choice = _SAVED_BY_CHOICE_UNDER_EACH if limits_each else _SAVED_BY_CHOICE
        self._snr = power * link.snr
        self._holder_sets = holder_sets
        self._costs: dict[tuple[int, int], RequestCosts] = {}
        self._broadcast_tables: dict[int, FloatArray] = {}

    def time(self, service: Service) -> Timed:
        time, unreachable = self._broadcasts(service)
        turns = _turns(service.placement)
        for its_pass, asked in service.headcount.passes():
            time += self._of_pass(service, its_pass, asked, turns, unreachable)
        return Timed(time, unreachable)

    def _of_pass(
        self, service: Service, its_pass: Pass, asked: IntArray, turns: IntArray, unreachable: FloatArray
    ) -> FloatArray:
        """It adds those who are left out to `unreachable`."""
        network = its_pass.network
        users = asked.sum(axis=0)
        parts = [part for number in its_pass.levels for part in self._loads(service, number, users, turns)]
        unreachable += sum(part.share * part.left_out for part in parts)
        if len(its_pass.levels) == 1:
            apart: FloatArray = np.sum(
                [part.share * pass_airtime(network, np.maximum(part.together, part.alone)) for part in parts], axis=0
            )
            return apart
        together = np.sum([part.together for part in parts], axis=0) * self._lost_in_mixed_runs(its_pass, asked)
        return pass_airtime(network, np.maximum(together, np.max([part.alone for part in parts], axis=0)))

    def request_cost(self, network: Network, copies: float) -> float:
        """It is the yardstick for holders too."""
        most_streams = _most_streams(network)
        parts = memory_sharing(copies)
        return sum(share * float(self._table(network, holders).means[:most_streams].min()) for share, holders in parts)

    def rough_cost(self, network: Network, copies: int) -> float:
        """For other receiver caches than its own network's, it scales each SINR to their share of the power."""
        at_once = network.states_per_subfile + 1
        own_at_once = self._network.states_per_subfile + 1
        costs = self._table(self._network, copies)
        if at_once == own_at_once:
            return float(costs.means_among[: _most_streams(network)][-1] + self.penalty * costs.is_unreachable.mean())
        streams = np.arange(1, len(costs.means) + 1)[: _most_streams(network)]
        sample = costs.table[~costs.is_unreachable][:_ROUGH_PAIRS, : len(streams)]
        sinr = np.expm1(np.log(2) / (streams * sample)) * own_at_once / at_once
        cost = (np.log(2) / (streams * np.log1p(sinr))).min(axis=1).sum() / max(1, len(sample))
        left_out = costs.is_unreachable.mean()
        return float(cost * (1 - left_out) + self.penalty * left_out)

    def crowd_cost(self, copies: int, crowds: FloatArray) -> FloatArray:
        """A broadcast goes at the rate of its weakest user."""
        table = self._broadcast_table(copies)
        costs = np.sort(np.where(np.isfinite(table), table, 0), axis=1).mean(axis=0)
        ranks = np.linspace(0, 1, len(costs) + 1)
        sizes = np.geomspace(1, max(2, crowds.max()), _CROWD_SIZES)
        slowest = np.interp(crowds, sizes, [np.diff(ranks**size) @ costs for size in sizes])
        found: FloatArray = slowest + self.penalty * np.isinf(table).mean() * crowds
        return found

    def request_costs(self, service: Service) -> FloatArray:
        found = np.zeros(service.ways.shape)
        turns = _turns(service.placement)
        for number, level in enumerate(service.levels):
            rounds, users = np.nonzero(service.level_of == number)
            costs = self._table(level.network, math.floor(level.copies))
            column = min(_most_streams(level.network), len(costs.means)) - 1
            choices = costs.choices(users, turns[service.requests.files[rounds, users]])
            found[rounds, users] = costs.among[users, choices, column]
        return found

    def broadcast_costs(self, service: Service, wishes: IntArray) -> FloatArray:
        all_wishes = service.requests.wishes
        owners, places = all_wishes.requests_of(wishes)
        users = places % service.ways.shape[1]
        costs = self._listener_costs(service.placement, all_wishes.files[wishes][owners], users)
        return np.maximum.reduceat(costs, np.flatnonzero(np.diff(owners, prepend=-1))) if len(wishes) else costs

    def _table(self, network: Network, holders: int) -> RequestCosts:
        at_once = network.states_per_subfile + 1
        if (at_once, holders) not in self._costs:
            sets = self._holder_sets(holders)
            if self.limits_each:
                shares = usual_shares(self._snr, sets, at_once)
            else:
                shares = 1 / (at_once * np.arange(1, holders + 1))
            self._costs[at_once, holders] = RequestCosts.sample(self._snr, sets, shares, limits_each=self.limits_each)
        return self._costs[at_once, holders]

    def _loads(self, service: Service, number: int, counts: IntArray, turns: IntArray) -> Iterator[_Load]:
        """For each part of a level's files. `counts` is the users of each state in the whole pass."""
        level: Level = service.levels[number]
        rounds, users = np.nonzero(service.level_of == number)
        files = service.requests.files[rounds, users]
        sizes = 1.0 if service.requests.own_sizes is None else service.requests.own_sizes[files]
        cells = rounds * level.network.states + service.state_of[rounds, users]
        for share, holders in memory_sharing(level.copies):
            costs = self._table(level.network, holders)
            choices = costs.choices(users, turns[files])
            columns = (counts.ravel() - 1).clip(0, len(costs.means) - 1)[cells]
            in_company = costs.among[users, choices, columns] * sizes
            by_itself = costs.table[users, choices, 0] * sizes
            loads = np.bincount(cells, in_company, counts.size).astype(float)
            spare_users = (1 - holders / np.bincount(cells, minlength=counts.size).clip(1)).clip(0)
            loads *= 1 - self._saved_by_choice * costs.unevenness * spare_users
            alone = np.zeros(counts.size)
            np.maximum.at(alone, cells, by_itself)
            left_out = np.bincount(rounds[costs.is_unreachable[users, choices]], minlength=len(counts))
            yield _Load(share, loads.reshape(counts.shape), alone.reshape(counts.shape), left_out)

    @cached_property
    def _typical_link(self) -> Link:
        return typical_link(self._snr)

    def _lost_in_mixed_runs(self, its_pass: Pass, asked: IntArray) -> FloatArray:
        """By [round, state], the factor that it costs to have too few users of a level for a run, with equal losses."""
        link = self._typical_link
        network, _, copies = its_pass
        users = asked.sum(axis=0).clip(1)
        by_level = [own * run_cost(link, network, int(count), users) for own, count in zip(asked, copies, strict=True)]
        among_equals = sum(by_level) / users
        factors: FloatArray = link.merged_loads(network, asked, copies) / np.maximum(among_equals, np.finfo(float).tiny)
        return factors

    def _broadcasts(self, service: Service) -> Timed:
        rounds, files, users = service.broadcasts
        count = len(service.requests)
        if not len(rounds):
            return Timed(np.zeros(count), np.zeros(count))
        costs = self._listener_costs(service.placement, files, users)
        is_left_out = np.isinf(costs)
        first = service.first_listeners
        slowest = np.maximum.reduceat(np.where(is_left_out, 0, costs), first)
        time = np.bincount(rounds[first], slowest * service.requests.sizes_of(files[first]), count)
        return Timed(time.astype(float), np.bincount(rounds, is_left_out, count).astype(float))

    def _listener_costs(self, placement: Placement, files: IntArray, users: IntArray) -> FloatArray:
        copies = placement.file_copies()[files].astype(np.int64)
        turns = _turns(placement)[files]
        costs = np.empty(len(files))
        for count in np.unique(copies).tolist():
            table = self._broadcast_table(count)
            has_count = copies == count
            costs[has_count] = table[turns[has_count] % len(table), users[has_count]]
        return costs

    def _broadcast_table(self, holders: int) -> FloatArray:
        """By [set of holders, user]. It is infinite for a user whom a broadcast cannot reach."""
        if holders not in self._broadcast_tables:
            transmitters = self._snr.shape[1]
            sets = self._holder_sets(holders)
            is_member = np.zeros((len(sets), transmitters))
            np.put_along_axis(is_member, np.array(sets), 1, axis=1)
            snr = reach.broadcast_snr(is_member @ self._snr.T, holders, transmitters, limits_each=self.limits_each)
            is_reached = reach.is_reached(snr, reach.LEAST_BROADCAST_DB)
            costs = broadcast_costs(snr)
            on_the_radio = np.maximum(costs * (1 + _BROADCAST_SHORTFALL), _REPEATED_AT_0_DB / snr.clip(_FAINTEST_SNR))
            costs = costs + (on_the_radio - costs) * unevenness_of(costs[is_reached])
            self._broadcast_tables[holders] = np.where(is_reached, costs, np.inf)
        return self._broadcast_tables[holders]


def _most_streams(network: Network) -> int:
    return -(-network.users // network.states)


def _turns(placement: Placement) -> IntArray:
    """By file, its place in its group. Files are dealt to the sets of holders in that order."""
    ranks = placement.ranks()
    firsts = np.full(len(placement.copies), ranks.max())
    np.minimum.at(firsts, placement.groups, ranks)
    found: IntArray = ranks - firsts[placement.groups]
    return found


def typical_link(snr: FloatArray) -> Link:
    """The equal losses that are most like these."""
    heard = snr.mean(axis=1)
    decibels = 10 * np.log10(heard[heard > 0]).mean() if heard.any() else 0.0
    return Link(float(np.clip(decibels, -100, 300)))
