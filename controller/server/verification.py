"""Checks what agents find on their disks against the library, the target and their capacities."""

import asyncio
from functools import partial

from controller.fleet.state import Target
from controller.placement.holders import by_file, by_tx
from controller.server.library import Library
from controller.server.links import Links
from protocol import ranges
from protocol.control import Verdict
from protocol.messages import Audit, Findings, agent_name

_AUDIT_SECONDS = 3600
_NAMES_SHOWN = 3


async def verify(links: Links, library: Library, repair: bool) -> Verdict:
    fleet = links.fleet
    target, capacities = fleet.target, fleet.capacities(fleet.target.default_capacity)
    audit = partial(Audit, repair=repair)
    answers = await asyncio.gather(*(links.ask(tx, audit, _AUDIT_SECONDS) for tx in capacities))
    found = {tx: a if isinstance(a, Findings) else None for tx, a in zip(capacities, answers, strict=True)}
    return await asyncio.to_thread(_verdict, found, capacities, target, library)


def _verdict(
    found: dict[int, Findings | None], capacities: dict[int, int], target: Target, library: Library
) -> Verdict:
    def names(digests: list[bytes]) -> str:
        shown = [repr(library.by_digest[d][0].name) for d in digests[:_NAMES_SHOWN] if d in library.by_digest]
        return f"{len(digests):,} file(s), such as {', '.join(shown)}"

    problems, sound = [], {}
    for tx, findings in found.items():
        name = agent_name(tx)
        if findings is None:
            problems.append(f"{name} is offline or did not answer")
            continue
        problems += [f"{name}: {problem}" for problem in findings.problems]
        rows = [((digest, start, stop), stored_hash) for digest, start, stop, stored_hash in findings.intact]
        wrong = {span for span, own in rows if span[0] in library.by_digest and library.hash_of(span) != own}
        sound[tx] = ranges.add({}, (span for span, _ in rows if span not in wrong and span[1] < span[2]))
        used = sum(stop - start for (_, start, stop), _ in rows)
        if wrong:
            problems.append(f"{name} has bytes that differ from the library's in {names([s[0] for s in wrong])}")
        elif used > ranges.total(sound[tx]):
            problems.append(f"{name} holds some bytes twice")
        if used > capacities[tx]:
            problems.append(f"{name} holds {used:,} bytes, over its capacity of {capacities[tx]:,}")
    for tx, wanted in by_tx(target.assignment, target.capacities).items():
        if tx in sound and (lacking := ranges.difference(wanted, sound[tx])):
            problems.append(f"{agent_name(tx)} lacks its copy of {names(list(lacking))}")
    held = by_file(sound)
    bare = [
        digest
        for digest, size in zip(library.digests, library.sizes.tolist(), strict=True)
        if ranges.without(((0, size),), ranges.merged(p for part in held.get(digest, {}).values() for p in part))
    ]
    if bare:
        problems.append(f"no transmitter has a sound copy of all of {names(bare)}")
    problems += library.problems()
    return Verdict(not problems, problems, sum(map(ranges.total, sound.values())))
