"""Checks what agents find on their disks against the library, the target and their capacities."""

import asyncio
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

from controller.fleet.target import Target
from controller.placement.holders import by_file, by_tx, least_copies
from controller.server import json_files
from controller.server.addresses import controller_folder
from controller.server.connections import Connections
from controller.server.library import Library
from controller.server.loop_runner import LoopRunner
from protocol import ranges
from protocol.host.process import in_daemon_thread
from protocol.messages import Audit, Findings, agent_name
from protocol.ranges import Holdings
from protocol.results import Verdict

_AUDIT_SECONDS = 3600


class Verifier:
    """Remembers the damage that it finds.

    A damaged agent is checked again, unasked, once it has stored something or the controller has restarted.
    """

    def __init__(self, connections: Connections, runner: LoopRunner) -> None:
        self._connections = connections
        self._runner = runner
        self._fleet = connections.fleet
        self._path = controller_folder(runner.loop.settings.state) / "damage"
        saved = json_files.read(self._path, dict[int, str]) or {}
        # By transmitter: what is wrong with its disk, and the state of its holdings when that was found.
        self.damage = {tx: what for tx, what in saved.items() if 0 <= tx < len(self._fleet.transmitters)}
        self._found_at: dict[int, object] = dict.fromkeys(self.damage)
        self._may_be_mended = asyncio.Event()

    async def verify(self, *, repair: bool, patience: float) -> Verdict:
        present = [tx.number for tx in self._fleet.transmitters if tx.online or not (tx.out or tx.drained)]
        return await self._check(present, repair=repair, patience=patience)

    def on_tick(self) -> None:
        if self._changed_since_damage():
            self._may_be_mended.set()

    async def run(self) -> None:
        while True:
            await self._may_be_mended.wait()
            self._may_be_mended.clear()
            if changed := self._changed_since_damage():
                await self._check(changed, repair=False, patience=math.inf)

    def _changed_since_damage(self) -> list[int]:
        ready = (tx for tx in self.damage if self._fleet.transmitters[tx].is_ready)
        return [tx for tx in ready if self._state_of(tx) != self._found_at[tx]]

    def _state_of(self, number: int) -> object:
        tx = self._fleet.transmitters[number]
        return tx.report and tx.report.session, tx.revision

    async def _check(self, numbers: Collection[int], *, repair: bool, patience: float) -> Verdict:
        target = self._fleet.target
        txs = [self._fleet.transmitters[number] for number in numbers]
        check = _Check(
            library=self._runner.library,
            target=target,
            capacities={tx.number: tx.capacity(target.default_capacity) for tx in txs},
            reported={tx.number: tx.safe for tx in txs if not tx.is_ready},
        )
        self._found_at |= {number: self._state_of(number) for number in numbers}
        audit = partial(Audit, repair=repair)
        seconds = min(patience, _AUDIT_SECONDS)
        answers = await asyncio.gather(*(self._connections.ask(number, audit, seconds) for number in numbers))
        found = {tx: a if isinstance(a, Findings) else None for tx, a in zip(numbers, answers, strict=True)}
        verdict = await in_daemon_thread(partial(check.verdict, found, self._runner.loop.settings.min_copies))
        before = self.damage
        self.damage = {tx: what for tx, what in before.items() if not found.get(tx)} | check.damage
        if self.damage != before:
            json_files.write(self._path, self.damage)
        return verdict


@dataclass
class _Check:
    """One check of the agents' disks.

    `reported` is what each agent that has not finished its part had said that it holds.
    """

    library: Library
    target: Target
    capacities: dict[int, int]
    reported: dict[int, Holdings]
    problems: list[str] = field(default_factory=list)
    # By transmitter, the first thing that is wrong with its disk.
    damage: dict[int, str] = field(default_factory=dict)

    def verdict(self, found: dict[int, Findings | None], min_copies: int) -> Verdict:
        sound = {}
        for tx, findings in found.items():
            if findings is None:
                self.problems.append(f"{agent_name(tx)} is offline or did not answer")
            else:
                sound[tx] = self._sound_part(tx, findings)
        self._check_parts(sound)
        self._check_copies(sound, min_copies)
        problems = self.problems + self.library.verified_problems()
        return Verdict(not problems, problems, sum(map(ranges.total, sound.values())), repairable=bool(self.damage))

    def _sound_part(self, tx: int, findings: Findings) -> Holdings:
        name = agent_name(tx)
        first_problem = len(self.problems)
        self.problems += [f"{name}: {problem}" for problem in findings.problems]
        pieces = [((digest, start, stop), stored_hash) for digest, start, stop, stored_hash in findings.intact]
        # What the library cannot vouch for now is its own fault, which it reports.
        wrong = {span for span, stored_hash in pieces if self.library.hash_of(span) not in (stored_hash, None)}
        sound = ranges.add({}, (span for span, _ in pieces if span not in wrong and span[1] < span[2]))
        used = sum(stop - start for (_, start, stop), _ in pieces)
        if wrong:
            files = self.library.catalog.some_of([digest for digest, _, _ in wrong])
            self.problems.append(f"{name} has bytes that differ from the library's in {files}")
        elif used > ranges.total(sound):
            self.problems.append(f"{name} holds some bytes twice")
        if used > self.capacities[tx] and tx not in self.target.full:
            self.problems.append(f"{name} holds {used:,} bytes, over its capacity of {self.capacities[tx]:,}")
        if findings.problems or wrong:
            self.damage[tx] = self.problems[first_problem].removeprefix(name).lstrip(": ")
        return sound

    def _check_parts(self, sound: dict[int, Holdings]) -> None:
        for tx, wanted in by_tx(self.target.assignment, [*self.target.capacities, *self.target.full]).items():
            lacking = ranges.difference(wanted, sound[tx]) if tx in sound else {}
            if not lacking:
                continue
            files = self.library.catalog.some_of(list(lacking))
            if tx in self.reported and not ranges.intersection(lacking, self.reported[tx]):
                self.problems.append(f"{agent_name(tx)} has yet to fetch {files}, as a migration is under way")
            else:
                self.problems.append(f"{agent_name(tx)} lacks its copy of {files}")
                self.damage.setdefault(tx, f"it lacks its copy of {files}")

    def _check_copies(self, sound: dict[int, Holdings], min_copies: int) -> None:
        catalog = self.library.catalog
        held = by_file(sound)
        sizes = zip(catalog.digests, catalog.sizes.tolist(), strict=True)
        copies = {
            digest: least_copies(held.get(digest, {}), size) for digest, size in sizes if digest in self.target.cached
        }
        for version in self.target.earlier_versions:
            earlier = least_copies(held.get(version.digest, {}), version.size)
            copies[version.successor] = max(copies.get(version.successor, 0), earlier)
        if bare := [digest for digest, count in copies.items() if not count]:
            self.problems.append(f"no transmitter has a sound copy of all of {catalog.some_of(bare)}")
        if scarce := [digest for digest, count in copies.items() if 0 < count < min_copies]:
            files = catalog.some_of(scarce)
            self.problems.append(f"fewer than --min-copies {min_copies} transmitters have a sound copy of {files}")
