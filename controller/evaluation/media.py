"""The medium of a fleet or a plan, from its topology, its SNR and its power limit."""

import dataclasses
from functools import lru_cache, partial

import numpy as np

from controller.delivery.backhaul import Backhaul
from controller.delivery.link import Link, check_power
from controller.delivery.medium import AIRTIME, EvenMedium, Medium
from controller.delivery.path_loss import PathLoss
from controller.delivery.topology import check_size, topology_of
from controller.network import Network
from controller.placement.spread import sets_in_order, spread_for
from protocol.control import TopologyRecord
from protocol.quantities import DEFAULT_BANDWIDTH

# Airtime is the limit of a very high SNR, beside which any backhaul is slow. So the fewest misses then come first.
_FETCH_IN_AIRTIME = 1e4


@lru_cache(maxsize=4)
def medium_of(
    network: Network,
    topology: TopologyRecord | None,
    snr_db: float | None,
    power: str,
    bandwidth: float = DEFAULT_BANDWIDTH,
    members: tuple[int, ...] | None = None,
    *,
    fec: bool = False,
    backhaul: float | None = None,
) -> Medium:
    """The medium of a place. A topology has an SNR of its own, and `members` are the transmitters that hold copies.

    `backhaul` is the bytes a second at which each of them fetches misses. Without it, that takes no time.

    It is remembered, since it samples its costs as they are needed.
    """
    check_power(power)
    capacities = dict.fromkeys(members or range(network.transmitters), 1)
    # As many symbols pass on the air while one bit crosses a backhaul.
    links = Backhaul(cost=bandwidth / (8 * backhaul) if backhaul else 0.0, members=members)
    if topology:
        holder_sets = partial(spread_for(topology, network).holder_sets, capacities=capacities)
        link = Link(topology.snr_db, bandwidth, fec=fec)
        gains = topology_of(topology).power
        links = dataclasses.replace(links, power=gains)
        return PathLoss(gains, link, holder_sets, network, limits_each=power == "each", backhaul=links)
    if snr_db is None:
        return Medium(dataclasses.replace(links, cost=_FETCH_IN_AIRTIME)) if backhaul else AIRTIME
    if power == "total":
        return EvenMedium(Link(snr_db, bandwidth, fec=fec), links)
    equal = np.broadcast_to(1.0, (network.users, max(capacities) + 1))
    check_size(*equal.shape)
    return PathLoss(
        equal,
        Link(snr_db, bandwidth, fec=fec),
        partial(sets_in_order, capacities=capacities),
        network,
        limits_each=True,
        backhaul=links,
    )
