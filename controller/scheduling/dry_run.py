"""Runs the scheduler over one slot on SINRs alone, to see how long it takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.delivery.medium import NoisyMedium
from controller.delivery.schedule import Part
from controller.scheduling.backlog import Backlog, Seat
from controller.scheduling.channel import Channel
from controller.scheduling.fading import Fading, Rayleigh
from controller.scheduling.link_adaptation import LinkAdaptation
from controller.scheduling.pieces import SubfilePiece
from controller.scheduling.precoders import Precoder
from controller.scheduling.scheduler import Scheduler
from protocol.array_types import BoolArray


class SlotRequest(NamedTuple):
    """So many bytes of a file's subfile, for a user of a state."""

    user: int
    state: int
    file: int
    size: int
    holders: tuple[int, ...]


class _OtherStatesCache:
    """The caches of a slot, in which each state's subfile is numbered as the state is, and all others have it."""

    fixes_runs = False

    def __init__(self, states: Sequence[int]) -> None:
        self._cached: dict[int, BoolArray] = {state: np.array(states) != state for state in set(states)}

    def cached_by(self, subfile: int) -> BoolArray:
        return self._cached[subfile]


def run_slot(
    requests: Sequence[SlotRequest], medium: NoisyMedium, *, coherence: int, random: np.random.Generator
) -> tuple[int, int]:
    """The symbols that the slot takes if no codeword is lost, and the intervals that they come in."""
    power = None if medium.power is None else medium.power[[request.user for request in requests]]
    transmitters = 1 + max(max(request.holders) for request in requests) if power is None else power.shape[1]
    fading = Fading(Rayleigh(transmitters, power), users=len(requests), csi_error=0.0, first=random, later=random)
    rule = "each" if medium.power_shares else "total"
    precoder = Precoder("zf", rule, transmitters, power_shares=medium.power_shares)
    scheduler = Scheduler(Channel(fading=fading, precoder=precoder), LinkAdaptation(medium.link, 0), coherence)
    caches = _OtherStatesCache([request.state for request in requests])
    backlogs = []
    for user, (_, state, file, size, holders) in enumerate(requests):
        piece = SubfilePiece(Part(user, str(file).encode(), 0, size, holders), stride=1, offset=0, size=size)
        backlogs.append(Backlog(Seat(slot=0, user=user, group=state, subfile=state, caches=caches), pieces=[piece]))
    lengths = [interval.length for interval in scheduler.slot(backlogs)]
    return sum(lengths), len(lengths)
