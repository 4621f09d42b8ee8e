"""Turns requests into ticks: stretches of a slot in which the same streams are on the air.

Every slot of a pass follows the same timetable. A state's users are cut into runs, and a run's subfiles
are laid end to end and wrapped over as many lanes as its scarcest file has holders.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from controller.delivery.airtime import pass_airtime
from controller.delivery.link import Link
from controller.delivery.runs import RunCosts, cheapest_runs
from controller.network import Network


class Part(NamedTuple):
    """Bytes `start..stop` of the file that a user wants, and the transmitters that hold them now."""

    user: int
    digest: bytes
    start: int
    stop: int
    holders: tuple[int, ...]


# The parts that one user is sent in one pass.
Job: TypeAlias = Sequence[Part]


class Lane(NamedTuple):
    """A part on the air, from the `offset`-th byte of each of its subfiles."""

    part: Part
    offset: int


@dataclass(frozen=True)
class Tick:
    """The lanes of every state, for `length` bytes' time."""

    length: int
    lanes: list[list[Lane]]


class _LaneTime(NamedTuple):
    begin: int
    end: int
    lane: Lane


def predicted_airtime(network: Network, jobs: Sequence[Job]) -> float:
    """The closed form for one pass, in bytes' time. It knows no rounding to whole bytes."""
    loads = [_cut(queue, RunCosts.in_airtime)[0] for queue in by_state(network, jobs)]
    return float(pass_airtime(network, np.array(loads)))


def ideal_symbols(network: Network, jobs: Sequence[Job], link: Link) -> float:
    """The closed form for one pass at a finite SNR."""
    loads = [8 * _cut(queue, partial(link.run_costs, network))[0] for queue in by_state(network, jobs)]
    return float(pass_airtime(network, np.array(loads)))


def by_state(network: Network, jobs: Sequence[Job]) -> list[list[Job]]:
    queues: list[list[Job]] = [[] for _ in range(network.states)]
    for job in sorted(jobs, key=lambda job: (-lanes_of(job), -size_of(job))):
        queues[network.state_of(job[0].user)].append(job)
    return queues


def ticks_of(network: Network, jobs: Sequence[Job]) -> list[Tick]:
    """The timetable of one pass."""
    timetables: list[list[_LaneTime]] = [[] for _ in range(network.states)]
    for state, queue in enumerate(by_state(network, jobs)):
        for run in _cut(queue, RunCosts.in_airtime)[1]:
            begin = max((stretch.end for stretch in timetables[state]), default=0)
            timetables[state] += _wrap(queue[run], network.subfiles, begin)
    edges = sorted({edge for timetable in timetables for stretch in timetable for edge in stretch[:2]})
    ticks = [Tick(end - begin, [[] for _ in timetables]) for begin, end in pairwise(edges)]
    tick_at = {edge: index for index, edge in enumerate(edges)}
    for state, timetable in enumerate(timetables):
        for begin, end, (part, offset) in timetable:
            for index in range(tick_at[begin], tick_at[end]):
                ticks[index].lanes[state].append(Lane(part, offset + edges[index] - begin))
    return ticks


def lanes_of(job: Job) -> int:
    """The most streams that can share the air with this job.

    With m holders, a stream can be nulled at m − 1 other users and no more.
    """
    return min(len(part.holders) for part in job)


def size_of(job: Job) -> int:
    return sum(part.stop - part.start for part in job)


def _cut(queue: list[Job], costs_of: Callable[[list[int]], RunCosts]) -> tuple[float, list[slice]]:
    """A state's load in bytes' time, and its runs. `costs_of` gives the costs for levels with so many lanes."""
    negated, levels = np.unique(np.array([-lanes_of(job) for job in queue], dtype=np.int64), return_inverse=True)
    sizes = np.array([size_of(job) for job in queue], dtype=float)
    return cheapest_runs(levels, sizes, costs_of((-negated).tolist()))


def _wrap(run: list[Job], subfiles: int, begin: int) -> Iterator[_LaneTime]:
    """Lays jobs end to end along a run's lanes.

    No job is longer than the run, so one that wraps onto the next lane never overlaps itself.
    """

    def depth(part: Part) -> int:
        return -(-(part.stop - part.start) // subfiles)

    depths = [sum(map(depth, job)) for job in run]
    duration = max(*depths, -(-sum(depths) // lanes_of(run[-1])))
    laid = 0
    for part in (part for job in run for part in job):
        done = 0
        while done < depth(part):
            at = laid % duration
            step = min(depth(part) - done, duration - at)
            yield _LaneTime(begin + at, begin + at + step, Lane(part, done))
            done += step
            laid += step
