"""Sorts a round's requests into the passes and broadcasts that serve them, from who holds what now."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cachecast.radio.caches.interface import Caches
from controller.delivery.ideal import IdealTime
from controller.delivery.schedule import Job, Part
from controller.delivery.served import BROADCAST
from controller.placement.holders import segments
from protocol.control import Location


class Wanted(NamedTuple):
    """A user's request, and how it is served. `caches` is None where the user holds the whole file."""

    file: Location
    pass_number: int
    caches: Caches | None


@dataclass
class Transmissions:
    """What must be sent for the chunk from byte `start`.

    Each pass is a list of jobs, for receivers with the same caches.
    """

    start: int
    passes: dict[Caches, list[list[Job]]] = field(default_factory=dict)
    broadcasts: dict[Part, list[int]] = field(default_factory=dict)
    # What users take from their own caches, and the users whose bytes have no live holder.
    at_hand: list[Part] = field(default_factory=list)
    uncovered: set[int] = field(default_factory=set)

    def each_pass(self) -> Iterator[tuple[Caches, list[Job]]]:
        return ((caches, jobs) for caches, passes in self.passes.items() for jobs in passes)

    @property
    def jobs(self) -> list[Job]:
        return [job for _, jobs in self.each_pass() for job in jobs]

    @property
    def users(self) -> set[int]:
        """The users who need the air."""
        return {job[0].user for job in self.jobs}.union(*self.broadcasts.values())

    def airtime(self) -> float:
        """The closed form, in bytes' time."""
        in_passes = sum(caches.airtime(jobs) for caches, jobs in self.each_pass())
        return in_passes + sum(part.stop - part.start for part in self.broadcasts)

    def ideal_symbols(self, ideal: IdealTime) -> float:
        in_passes = sum(caches.ideal_symbols(jobs, self.start, ideal) for caches, jobs in self.each_pass())
        return in_passes + sum(ideal.of_broadcast(part, users) for part, users in self.broadcasts.items())

    def without(self, users: Collection[int]) -> "Transmissions":
        rest = Transmissions(self.start, at_hand=self.at_hand, uncovered=self.uncovered)
        for caches, jobs in self.each_pass():
            if kept := [job for job in jobs if job[0].user not in users]:
                rest.passes.setdefault(caches, []).append(kept)
        for part, crowd in self.broadcasts.items():
            if listeners := [user for user in crowd if user not in users]:
                rest.broadcasts[part] = listeners
        return rest


def divide(
    requests: Sequence[Wanted | None],
    start: int,
    stop: int,
    *,
    shunned: Collection[int] = (),
    usable: Callable[[int, list[int]], list[int]] = lambda user, holders: holders,
) -> Transmissions:
    """Bytes `start..stop` of each user's file. `shunned` holders are not asked, and only the `usable` ones beam."""
    passes: dict[tuple[Caches, object], dict[int, list[Part]]] = {}
    transmissions = Transmissions(start)
    for user, wanted in enumerate(requests):
        if wanted is None or wanted.file.size <= start:
            continue
        file, pass_number, caches = wanted
        end = min(stop, file.size)
        if caches is None:
            transmissions.at_hand.append(Part(user, file.digest, start, end, ()))
            continue
        holders = {tx: held for tx, held in file.holders.items() if tx not in shunned}
        stretches = [stretch for stretch in segments(holders, (start, file.cut, end)) if start <= stretch[0] < end]
        if not all(txs for _, _, txs in stretches):
            transmissions.uncovered.add(user)
            continue
        for low, high, txs in stretches:
            if pass_number == BROADCAST:
                transmissions.broadcasts.setdefault(Part(0, file.digest, low, high, tuple(sorted(txs))), []).append(
                    user
                )
            else:
                part = Part(user, file.digest, low, high, tuple(usable(user, sorted(txs))))
                passes.setdefault((caches, caches.pass_of(pass_number, file, low)), {}).setdefault(user, []).append(
                    part
                )
    for (caches, _), jobs in passes.items():
        transmissions.passes.setdefault(caches, []).append(list(jobs.values()))
    return transmissions
