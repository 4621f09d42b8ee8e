"""Serves a round with what live agents hold, which may not be what was planned."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from controller.delivery.medium import AIRTIME, Medium
from controller.delivery.placed import Placement
from controller.delivery.requests import NOTHING, Requests
from controller.delivery.service import Service
from controller.network import Network, network_of
from controller.placement.holders import least_copies
from controller.schemes.registry import scheme_named
from controller.schemes.strategy import Strategy
from protocol.array_types import IntArray
from protocol.control import Location, Served
from protocol.results import Status


def serve_as_held(
    scheme: Strategy, requests: Requests, placement: Placement, live: Mapping[int, int], medium: Medium
) -> Service:
    """`live` has the holders of the scarcest byte of each requested file. One with none is left out of the round."""
    planned = placement.file_copies()
    files = np.array(list(live), dtype=np.int64)
    least = np.array(list(live.values()))
    held = planned.copy()
    held[files] = np.where(np.floor(planned[files]) == least, planned[files], least.clip(1))
    is_lost = np.zeros(len(planned) + 1, dtype=bool)
    is_lost[files] = (least == 0) & (placement.file_shares(requests.network)[files] < 1)
    servable = dataclasses.replace(requests, files=np.where(is_lost[requests.files], NOTHING, requests.files))
    return scheme.serve_rounds(servable, placement if (held == planned).all() else placement.as_held(held), medium)


def requests_for(network: Network, files: IntArray, sizes: IntArray, mean_bytes: float) -> Requests:
    """Real rounds, in which each request counts for its file's size."""
    return Requests(network, files, sizes / mean_bytes if np.ptp(sizes) else None)


def serve_located(status: Status, located: Sequence[Location | None]) -> Served:
    """From what an older controller says of each requested file."""
    network = network_of(status)
    distinct = {file.digest: file for file in located if file and file.size}
    if not distinct:
        return Served([NOTHING] * len(located), 0.0, None, 0.0)
    numbers = {digest: number for number, digest in enumerate(distinct)}
    files = np.array([[numbers.get(file.digest, NOTHING) if file else NOTHING for file in located]])
    sizes = np.array([file.size for file in distinct.values()])
    groups = np.array([file.group for file in distinct.values()])
    live = {numbers[digest]: least_copies(file.holders, file.size) for digest, file in distinct.items()}
    copies = [max(1, live[number]) + round(file.cut / file.size, 2) for number, file in enumerate(distinct.values())]
    placement = Placement(groups, (1.0,) * (groups.max() + 1)).as_held(np.array(copies))
    requests = requests_for(network, files, sizes, status.plan.mean_file_bytes)
    service = serve_as_held(scheme_named(status.plan.scheme), requests, placement, live, AIRTIME)
    failed = float((service.requests.files != files).sum())
    return Served(service.ways[0].tolist(), airtime=service.airtime().item(), seconds=None, failed=failed)
