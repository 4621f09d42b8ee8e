"""Checks what agents find on their disks against the library, the target and their capacities."""

import asyncio
from functools import partial

from controller.fleet.target import Target
from controller.placement.holders import by_file, by_tx, least_copies
from controller.server.library import Library
from controller.server.links import Links
from protocol import ranges
from protocol.host.process import in_daemon_thread
from protocol.messages import Audit, Findings, agent_name
from protocol.results import Verdict

_AUDIT_SECONDS = 3600


async def verify(links: Links, library: Library, min_copies: int, repair: bool) -> Verdict:
    fleet, target = links.fleet, links.fleet.target
    present = [tx for tx in fleet.transmitters if tx.online or not (tx.out or tx.drained)]
    capacities = {tx.number: target.default_capacity if tx.own_capacity is None else tx.own_capacity for tx in present}
    audit = partial(Audit, repair=repair)
    answers = await asyncio.gather(*(links.ask(tx, audit, _AUDIT_SECONDS) for tx in capacities))
    found = {tx: a if isinstance(a, Findings) else None for tx, a in zip(capacities, answers, strict=True)}
    return await in_daemon_thread(partial(_verdict, found, capacities, target, library, min_copies))


def _verdict(
    found: dict[int, Findings | None], capacities: dict[int, int], target: Target, library: Library, min_copies: int
) -> Verdict:
    catalog, names = library.catalog, library.catalog.some_of
    problems, sound = [], {}
    for tx, findings in found.items():
        name = agent_name(tx)
        if findings is None:
            problems.append(f"{name} is offline or did not answer")
            continue
        problems += [f"{name}: {problem}" for problem in findings.problems]
        rows = [((digest, start, stop), stored_hash) for digest, start, stop, stored_hash in findings.intact]
        # What the library cannot vouch for now is its own fault, which it reports below.
        wrong = {span for span, own in rows if library.hash_of(span) not in (own, None)}
        sound[tx] = ranges.add({}, (span for span, _ in rows if span not in wrong and span[1] < span[2]))
        used = sum(stop - start for (_, start, stop), _ in rows)
        if wrong:
            problems.append(f"{name} has bytes that differ from the library's in {names([s[0] for s in wrong])}")
        elif used > ranges.total(sound[tx]):
            problems.append(f"{name} holds some bytes twice")
        if used > capacities[tx] and tx not in target.full:
            problems.append(f"{name} holds {used:,} bytes, over its capacity of {capacities[tx]:,}")
    for tx, wanted in by_tx(target.assignment, [*target.capacities, *target.full]).items():
        if tx in sound and (lacking := ranges.difference(wanted, sound[tx])):
            problems.append(f"{agent_name(tx)} lacks its copy of {names(list(lacking))}")
    held = by_file(sound)
    sizes = zip(catalog.digests, catalog.sizes.tolist(), strict=True)
    copies = {digest: least_copies(held.get(digest, {}), size) for digest, size in sizes}
    if bare := [digest for digest, count in copies.items() if not count]:
        problems.append(f"no transmitter has a sound copy of all of {names(bare)}")
    if scarce := [digest for digest, count in copies.items() if 0 < count < min_copies]:
        problems.append(f"fewer than --min-copies {min_copies} transmitters have a sound copy of {names(scarce)}")
    problems += library.problems()
    return Verdict(not problems, problems, sum(map(ranges.total, sound.values())))
