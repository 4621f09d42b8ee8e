"""Works out here what a controller of an older release cannot be asked."""

from collections.abc import Sequence

import numpy as np

from controller.delivery.medium import AIRTIME
from controller.delivery.placement import Placement
from controller.delivery.requests import NOTHING
from controller.evaluation.as_held import HeldPlacement
from controller.network import network_of
from controller.placement.holders import least_copies
from controller.schemes.registry import scheme_named
from protocol.control import Location, Served
from protocol.results import Status


def serve_located(status: Status, located: Sequence[Location | None]) -> Served:
    """How a round is served, from what the controller says of each requested file."""
    network = network_of(status)
    distinct = {file.digest: file for file in located if file and file.size}
    if not distinct:
        return Served([NOTHING] * len(located), airtime=0.0, seconds=None, failed=0.0)
    numbers = {digest: number for number, digest in enumerate(distinct)}
    files = np.array([[numbers.get(file.digest, NOTHING) if file else NOTHING for file in located]])
    sizes = np.array([file.size for file in distinct.values()])
    groups = np.array([file.group for file in distinct.values()])
    live = {numbers[digest]: least_copies(file.holders, file.size) for digest, file in distinct.items()}
    copies = [max(1, live[number]) + round(file.cut / file.size, 2) for number, file in enumerate(distinct.values())]
    placement = Placement(groups, (1.0,) * (groups.max() + 1)).as_held(np.array(copies))
    held = HeldPlacement(
        network=network,
        delivery=scheme_named(status.plan.scheme).delivery,
        placement=placement,
        sizes=sizes,
        mean_bytes=status.plan.mean_file_bytes,
        medium=AIRTIME,
    )
    served = held.with_holders(live).serve(files)
    failed = float((served.requests.files != files).sum())
    return Served(served.pass_numbers[0].tolist(), airtime=served.airtime().item(), seconds=None, failed=failed)
