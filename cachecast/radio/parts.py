"""Sorts a round's requests into the passes and broadcasts that serve them, from who holds what now."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from controller.delivery.link import Link
from controller.delivery.repeats import NOTHING, Requests, coded_cost
from controller.delivery.schedule import Part, ideal_symbols, predicted_airtime
from controller.network import Network
from controller.placement.holders import least_copies, segments, stored_bytes
from protocol.control import Location


@dataclass
class Parts:
    """Each pass is a list of jobs, and a job is the parts that one user is sent. `lost` users have no live holder."""

    passes: list[list[list[Part]]] = field(default_factory=list)
    broadcasts: dict[Part, list[int]] = field(default_factory=dict)
    lost: set[int] = field(default_factory=set)

    @property
    def coded(self) -> list[Part]:
        return [part for jobs in self.passes for job in jobs for part in job]

    @property
    def broadcast_bytes(self) -> int:
        return sum(part.stop - part.start for part in self.broadcasts)

    def airtime(self, network: Network) -> float:
        """The closed form, in bytes' time."""
        return sum(predicted_airtime(network, jobs) for jobs in self.passes) + self.broadcast_bytes

    def ideal_symbols(self, network: Network, link: Link) -> float:
        return (
            sum(ideal_symbols(network, jobs, link) for jobs in self.passes)
            + 8 * self.broadcast_bytes * link.broadcast_cost
        )


def divide(
    files: Sequence[Location | None],
    start: int,
    stop: int,
    repeated: Collection[bytes] = (),
    shunned: Collection[int] = (),
) -> Parts:
    """Bytes `start..stop` of each user's file. `repeated` files are broadcast, and `shunned` holders not asked."""
    passes: dict[tuple[int, bool], dict[int, list[Part]]] = {}
    parts = Parts()
    for user, file in enumerate(files):
        if file is None or (end := min(stop, file.size)) <= start:
            continue
        holders = {tx: held for tx, held in file.holders.items() if tx not in shunned}
        stretches = [s for s in segments(holders, (start, file.cut, end)) if start <= s[0] < end]
        if not all(txs for _, _, txs in stretches):
            parts.lost.add(user)
            continue
        for low, high, txs in stretches:
            part = Part(user, file.digest, low, high, tuple(sorted(txs)))
            if file.group == 0 or file.digest in repeated:
                parts.broadcasts.setdefault(part._replace(user=0), []).append(user)
            else:
                passes.setdefault((file.group, low < file.cut), {}).setdefault(user, []).append(part)
    parts.passes = [list(jobs.values()) for jobs in passes.values()]
    return parts


def repeats_to_broadcast(network: Network, files: Sequence[Location | None], one_pass: bool) -> set[bytes]:
    """The closed form's choice takes files to be equal, so it is checked against their real sizes and holders."""
    coded = {f.digest: f for f in files if f and f.size and f.group and least_copies(f.holders, f.size)}
    numbers = {digest: number for number, digest in enumerate(coded)}
    asked = np.array([[numbers.get(file.digest, NOTHING) if file else NOTHING for file in files]])
    counts = np.bincount(asked[asked != NOTHING], minlength=len(coded))
    if not (counts > 1).any():
        return set()
    copies = np.array(
        [least_copies(f.holders, f.size) if one_pass else stored_bytes(f.holders) / f.size for f in coded.values()]
    )
    levels, groups = np.unique(copies.round(2), return_inverse=True)
    chosen = Requests(network, asked).repeats_once(groups + 1, levels.tolist(), one_pass)[1]
    worthwhile = np.flatnonzero((counts > 1) & (counts * coded_cost(network, copies) > 1))
    digests, longest = list(coded), max(file.size for file in coded.values())
    choices = dict.fromkeys(
        frozenset(digests[file] for file in own) for own in ([], chosen.tolist(), worthwhile.tolist())
    )
    return (
        set(min(choices, key=lambda own: divide(files, 0, longest, own).airtime(network)))
        if len(choices) > 1
        else set()
    )
