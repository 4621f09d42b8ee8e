"""Time under path loss, with each user at its own rate.

A state's requests take the sum of their costs, each at the number of streams that is best for it, but no less than the
slowest would take alone. With equal losses this is the closed form of `Link`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from controller.delivery import reach
from controller.delivery.airtime import memory_sharing
from controller.delivery.backhaul import Backhaul
from controller.delivery.link import Link, run_cost
from controller.delivery.medium import NoisyMedium, PassLoads
from controller.delivery.placement import ChosenSets, HolderSet, Placement
from controller.delivery.power_control import usual_shares
from controller.delivery.request_costs import RequestCosts
from controller.delivery.served import Level, Pass, ServedRounds
from controller.network import Network
from protocol.array_types import BoolArray, FloatArray, IntArray

# For a number of copies, the sets of transmitters that such files are dealt to.
HolderSets: TypeAlias = Callable[[int], Sequence[HolderSet]]

_ROUGH_PAIRS = 2000
_CROWD_SIZES = 24
# A rate is scaled to another power along its curve for a beam with this gain, over these SNRs.
_TYPICAL_SHAPE = 2
_SCALING_SNRS = np.geomspace(1e-3, 1e6, 181)


class _Load(NamedTuple):
    """The load of a share of some files by [round, state]: all at their best streams, and the slowest alone."""

    share: float
    holders: int
    together: FloatArray
    alone: FloatArray
    # By round.
    left_out: IntArray


class _Tables:
    """What has been worked out for one list of holder sets of each size."""

    def __init__(self, sets_of: HolderSets, *, are_chosen: bool) -> None:
        self.sets_of = sets_of
        self.are_chosen = are_chosen
        # By the states that are served at once, and the size.
        self.costs: dict[tuple[int, int], RequestCosts] = {}
        self.broadcast_snrs: dict[int, FloatArray] = {}


class PathLoss(NoisyMedium):
    power: FloatArray
    tells_users_apart = True

    def __init__(
        self,
        power: FloatArray,
        link: Link,
        holder_sets: HolderSets,
        network: Network,
        *,
        limits_each: bool = False,
        backhaul: Backhaul | None = None,
    ) -> None:
        super().__init__(backhaul)
        self._network = network
        self.link = link
        self.power = power
        # Agents that are added or retired change the columns of `power`, but not what each transmitter may radiate.
        self.power_shares = network.transmitters if limits_each else None
        # A user who is left out is charged as two at the very edge of reach.
        edge = np.array([10 ** (reach.LEAST_SINR_DB / 10)])
        self.penalty = 2 / link.rate.mean(edge, np.ones(1, dtype=np.int64)).item()
        self._dealt = _Tables(holder_sets, are_chosen=False)
        self._alone = _Tables(lambda size: [(tx,) for tx in range(power.shape[1])], are_chosen=True)
        self._chosen: WeakKeyDictionary[ChosenSets, _Tables] = WeakKeyDictionary()
        self._broadcast_tables: dict[int, FloatArray] = {}

    @cached_property
    def with_real_codes(self) -> "PathLoss":
        if self.link.fec:
            return self
        link = dataclasses.replace(self.link, fec=True)
        return PathLoss(
            self.power, link, self._dealt.sets_of, self._network, limits_each=self._limits_each, backhaul=self.backhaul
        )

    @property
    def _limits_each(self) -> bool:
        return self.power_shares is not None

    @cached_property
    def _snr(self) -> FloatArray:
        return self.power * self.link.snr

    def loads(self, served: ServedRounds) -> tuple[list[PassLoads], FloatArray]:
        passes = []
        unreachable = np.zeros(len(served.requests))
        turns = self._turns(served)
        for its_pass, asked in served.request_counts.passes():
            users = asked.sum(axis=0)
            parts = [part for number in its_pass.levels for part in self._loads(served, number, users, turns)]
            unreachable += sum(part.share * part.left_out for part in parts)
            if len(its_pass.levels) == 1:
                passes += [PassLoads(its_pass, p.share, p.holders, np.maximum(p.together, p.alone)) for p in parts]
                continue
            together = np.sum([part.together for part in parts], axis=0) * self._lost_in_mixed_runs(its_pass, asked)
            alone = np.max([part.alone for part in parts], axis=0)
            passes.append(PassLoads(its_pass, 1.0, None, np.maximum(together, alone)))
        return passes, unreachable

    def holders(self, served: ServedRounds, its_round: int, users: IntArray, count: int) -> list[HolderSet]:
        tables = self._tables(served.placement, count)
        costs = self._costs(tables, served.levels[served.level_of[its_round, users[0]]].network, count)
        choices = costs.choices(users, self._turns(served.in_rounds(slice(its_round, its_round + 1)))[0, users])
        sets = tables.sets_of(count)
        return [sets[number] for number in costs.set_of[users, choices].tolist()]

    def _tables(self, placement: Placement, size: int) -> _Tables:
        """The tables in which this placement's files with so many senders have their turns."""
        chosen = placement.chosen_sets
        if size == 1 and (chosen or placement.has_misses):
            return self._alone
        if not chosen or size not in chosen.by_size:
            return self._dealt
        return self._chosen.setdefault(chosen, _Tables(chosen.by_size.__getitem__, are_chosen=True))

    def _turns(self, served: ServedRounds) -> IntArray:
        """Each request's position among the sets of holders, by [round, user]. That of a miss is its fetcher."""
        placement = served.placement
        requests = served.requests
        if not placement.has_misses:
            return placement.turns[requests.files]
        turns = placement.turns[requests.files]
        if not placement.chosen_sets:
            members = self.backhaul.fetchers(self.power.shape[1])
            is_single = np.array(placement.copies)[placement.groups[requests.files]] == 1
            turns[is_single] = members[turns[is_single] % len(members)]
        fetches = self.backhaul.fetches(requests, placement)
        owners, places = requests.distinct.requests_of(fetches.distinct)
        turns.ravel()[places] = fetches.fetchers[owners]
        return turns

    def left_out(self, served: ServedRounds) -> BoolArray:
        found = np.zeros(served.pass_numbers.shape, dtype=bool)
        for rounds, users, costs, choices in self._coded_requests(served):
            found[rounds, users] = costs.is_unreachable[users, choices]
        rounds, _, users = served.broadcasts
        found[rounds, users] = self.listener_snr(served, rounds, users) == 0
        return found

    def request_cost(self, network: Network, copies: float) -> float:
        """The mean load of a request on its state, which is the yardstick for holders too."""
        most_streams = _most_streams(network)
        tables = ((share, self._costs(self._dealt, network, holders)) for share, holders in memory_sharing(copies))
        return sum(share * float(costs.means[:most_streams].min()) for share, costs in tables)

    def rough_cost(self, network: Network, copies: int) -> float:
        """A quick mean load, with the penalty.

        For other receiver caches than its own network's, it scales each SINR to their share of the power.
        """
        return self._rough_cost_in(self._costs(self._dealt, self._network, copies), network)

    def fetched_cost(self, network: Network) -> float:
        costs = self._costs(self._alone, self._network, 1)
        members = self.backhaul.fetchers(self.power.shape[1])
        users = np.arange(len(self.power))
        best = (users[:, None], costs.choices(users, members[self.power[:, members].argmax(axis=1)])[:, None])
        from_best = RequestCosts(costs.table[best], costs.is_unreachable[best], costs.set_of[best], sets=1)
        return self._rough_cost_in(from_best, network)

    def _rough_cost_in(self, costs: RequestCosts, network: Network) -> float:
        at_once = network.states_per_subfile + 1
        own_at_once = self._network.states_per_subfile + 1
        left_out = costs.is_unreachable.mean()
        if at_once == own_at_once:
            return float(costs.means_among[: _most_streams(network)][-1] + self.penalty * left_out)
        streams = np.arange(1, len(costs.means) + 1)[: _most_streams(network)]
        sample = costs.table[~costs.is_unreachable][:_ROUGH_PAIRS, : len(streams)]
        snr = np.interp(1 / (streams * sample), self._rate_curve, _SCALING_SNRS) * own_at_once / at_once
        rates = np.interp(snr, _SCALING_SNRS, self._rate_curve)
        cost = (1 / (streams * rates)).min(axis=1).sum() / max(1, len(sample))
        return float(cost * (1 - left_out) + self.penalty * left_out)

    @cached_property
    def _rate_curve(self) -> FloatArray:
        return self.link.rate.mean(_SCALING_SNRS, np.full(len(_SCALING_SNRS), _TYPICAL_SHAPE))

    def crowd_cost(self, copies: int, crowds: FloatArray) -> FloatArray:
        """The mean time of a broadcast to so many random users, which goes at the rate of the weakest."""
        snr = self._broadcast_snr(self._dealt, copies)
        if copies not in self._broadcast_tables:
            alone = self.link.broadcast_costs(snr, np.ones(snr.shape, dtype=np.int64)) * (snr > 0)
            self._broadcast_tables[copies] = np.sort(alone, axis=1).mean(axis=0)
        costs = self._broadcast_tables[copies]
        ranks = np.linspace(0, 1, len(costs) + 1)
        sizes = np.geomspace(1, max(2, crowds.max()), _CROWD_SIZES)
        slowest = np.interp(crowds, sizes, [np.diff(ranks**size) @ costs for size in sizes])
        found: FloatArray = slowest + self.penalty * (snr == 0).mean() * crowds
        return found

    def request_costs(self, served: ServedRounds) -> FloatArray:
        found = np.zeros(served.pass_numbers.shape)
        for level, (rounds, users, costs, choices) in zip(served.levels, self._coded_requests(served), strict=True):
            column = min(_most_streams(level.network), len(costs.means)) - 1
            found[rounds, users] = costs.among[users, choices, column]
        return found

    def _coded_requests(self, served: ServedRounds) -> Iterator[tuple[IntArray, IntArray, RequestCosts, IntArray]]:
        """For each level: its requests' rounds and users, the costs for its fewest holders, and their columns there."""
        turns = self._turns(served)
        for number, level in enumerate(served.levels):
            rounds, users = np.nonzero(served.level_of == number)
            fewest = math.floor(level.copies)
            costs = self._costs(self._tables(served.placement, fewest), level.network, fewest)
            yield rounds, users, costs, costs.choices(users, turns[rounds, users])

    def broadcast_costs(self, served: ServedRounds, repeats: IntArray) -> FloatArray:
        if not len(repeats):
            return np.zeros(0)
        snr, first = self._snr_of_repeats(served, repeats)
        return np.where(np.minimum.reduceat(snr, first) > 0, self._costs_to_all(snr, first), np.inf)

    def may_broadcast(self, served: ServedRounds, repeats: IntArray) -> BoolArray:
        snr, first = self._snr_of_repeats(served, repeats)
        return np.minimum.reduceat(snr, first) > 0

    def _snr_of_repeats(self, served: ServedRounds, repeats: IntArray) -> tuple[FloatArray, IntArray]:
        """The SNR of each listener if these distinct requests were broadcast, and where each one's listeners begin."""
        distinct = served.requests.distinct
        owners, places = distinct.requests_of(repeats)
        snr = self.listener_snr(served, *np.divmod(places, served.pass_numbers.shape[1]))
        return snr, np.flatnonzero(np.diff(owners, prepend=-1))

    def listener_snr(self, served: ServedRounds, rounds: IntArray, users: IntArray) -> FloatArray:
        placement = served.placement
        groups = placement.groups[served.requests.files[rounds, users]]
        senders = np.array(placement.senders).astype(np.int64)[groups]
        turns = self._turns(served)[rounds, users]
        snr = np.empty(len(users))
        for count in np.flatnonzero(np.bincount(senders)).tolist():
            table = self._broadcast_snr(self._tables(placement, count), count)
            has_count = senders == count
            snr[has_count] = table[turns[has_count] % len(table), users[has_count]]
        return snr

    def _costs(self, tables: _Tables, network: Network, holders: int) -> RequestCosts:
        at_once = network.states_per_subfile + 1
        if (at_once, holders) not in tables.costs:
            sets = tables.sets_of(holders)
            if self.power_shares:
                shares = usual_shares(self._snr, sets, at_once, self.power_shares)
            else:
                shares = 1 / (at_once * np.arange(1, holders + 1))
            tables.costs[at_once, holders] = RequestCosts.sample(
                self.link.rate,
                self._snr,
                sets,
                shares,
                power_shares=self.power_shares or 1,
                limits_each=self._limits_each,
                are_chosen=tables.are_chosen,
            )
        return tables.costs[at_once, holders]

    def _loads(self, served: ServedRounds, number: int, counts: IntArray, turns: IntArray) -> Iterator[_Load]:
        """The loads for each part of a level's files. `counts` is the users of each state in the whole pass."""
        level: Level = served.levels[number]
        rounds, users = np.nonzero(served.level_of == number)
        files = served.requests.files[rounds, users]
        sizes = 1.0 if served.requests.own_sizes is None else served.requests.own_sizes[files]
        cells = rounds * level.network.states + served.state_of[rounds, users]
        for share, holders in memory_sharing(level.copies):
            costs = self._costs(self._tables(served.placement, holders), level.network, holders)
            choices = costs.choices(users, turns[rounds, users])
            columns = (counts.ravel() - 1).clip(0, len(costs.means) - 1)[cells]
            in_company = costs.among[users, choices, columns] * sizes
            by_itself = costs.table[users, choices, 0] * sizes
            loads = np.bincount(cells, in_company, counts.size).astype(float)
            alone = np.zeros(counts.size)
            np.maximum.at(alone, cells, by_itself)
            left_out = np.bincount(rounds[costs.is_unreachable[users, choices]], minlength=len(counts))
            yield _Load(share, holders, loads.reshape(counts.shape), alone.reshape(counts.shape), left_out)

    @cached_property
    def _typical_link(self) -> Link:
        return dataclasses.replace(typical_link(self._snr), fec=self.link.fec)

    def _lost_in_mixed_runs(self, its_pass: Pass, asked: IntArray) -> FloatArray:
        """The factor by [round, state] that it costs to have too few users of a level for a run, with equal losses."""
        link = self._typical_link
        network, _, copies = its_pass
        users = asked.sum(axis=0).clip(1)
        by_level = [own * run_cost(link, network, int(count), users) for own, count in zip(asked, copies, strict=True)]
        among_equals = sum(by_level) / users
        factors: FloatArray = link.merged_loads(network, asked, copies) / np.maximum(among_equals, np.finfo(float).tiny)
        return factors

    def _broadcast_snr(self, tables: _Tables, holders: int) -> FloatArray:
        """The mean SNR of a broadcast by [set of holders, user]. It is 0 for a user whom it cannot reach."""
        if holders not in tables.broadcast_snrs:
            sets = tables.sets_of(holders)
            is_member = np.zeros((len(sets), self._snr.shape[1]))
            np.put_along_axis(is_member, np.array(sets), 1, axis=1)
            summed = is_member @ self._snr.T
            snr = reach.broadcast_snr(summed, holders, self.power_shares or 1, limits_each=self._limits_each)
            tables.broadcast_snrs[holders] = snr * reach.is_reached(snr, reach.LEAST_BROADCAST_DB)
        return tables.broadcast_snrs[holders]


def _most_streams(network: Network) -> int:
    return -(-network.users // network.states)


def typical_link(snr: FloatArray) -> Link:
    """The equal losses that are most like these."""
    heard = snr.mean(axis=1)
    decibels = 10 * np.log10(heard[heard > 0]).mean() if heard.any() else 0.0
    return Link(float(np.clip(decibels, -100, 300)))
