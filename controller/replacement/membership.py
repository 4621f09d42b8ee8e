"""The settings of a fleet that has grown or shrunk: who is in it, and where they stand. No I/O."""

import dataclasses

import numpy as np
from msgspec import Struct

from controller.delivery.topology import Topology, record_of, topology_of
from controller.members import Members
from controller.settings import Settings
from protocol.control import Add, TopologyRecord
from protocol.errors import InputError
from protocol.messages import MAX_AGENTS, agent_name, agent_names


class Membership(Struct, frozen=True):
    """Who is in a fleet whose members have changed, and where they stand."""

    members: Members
    topology: TopologyRecord | None
    # Those that agents have reported as their own. Without them, what is left of a fleet may seem too small to start.
    capacities: dict[int, int] = {}


def undone_by(backup: Members | None, later: Members) -> list[str]:
    """Warnings of the adds and retirements that a restore takes back."""
    before = backup or Members(later.configured, later.configured)
    added = [tx for tx in later.numbers if tx not in before.numbers]
    retired = [tx for tx in before.numbers if tx in later.retired]
    warnings = []
    if added:
        warnings.append(f"the backup is from before {agent_names(added)} was added, so run `cachecast add` again")
    if retired:
        warnings.append(
            f"the backup is from before {agent_names(retired)} was retired, so run `cachecast retire` again"
        )
    return warnings


def with_added(settings: Settings, request: Add) -> Settings:
    members = settings.members
    if members.slots >= MAX_AGENTS:
        raise InputError(f"A fleet can give out at most {MAX_AGENTS:,} names.")
    if request.key and not settings.keys:
        raise InputError("This controller runs without --keys. Leave --key out.")
    if owners := [tx for tx in members.numbers if request.key and members.keys.get(tx) == request.key]:
        raise InputError(f"That is the key of {agent_name(owners[0])}. Give the new agent a key of its own.")
    if not settings.topology and (request.losses or request.position):
        raise InputError("This fleet has no topology. Leave --losses and --position out.")
    topology = settings.topology and record_of(_with_column(topology_of(settings.topology), request))
    return dataclasses.replace(
        settings, changed_members=members.adding(request.capacity, request.key), topology=topology
    )


def _with_column(topology: Topology, request: Add) -> Topology:
    users = topology.user_positions
    losses = np.array(request.losses)
    if not request.losses and request.position and users is not None:
        losses = Topology.from_positions(users=users, transmitters=[request.position]).loss_db[:, 0]
    if len(losses) != len(topology.loss_db):
        other_way = "" if users is None else ", or its --position in metres"
        raise InputError(
            f"This fleet has a topology, so give the new agent's --losses to all {len(topology.loss_db):,} users"
            f"{other_way}."
        )
    positions = topology.transmitter_positions
    if positions is not None:
        # With no position, a map shows it beside the user who hears it best.
        given = request.position or ([] if users is None else users[losses.argmin(), :2].tolist())
        position = positions.mean(axis=0)
        position[: len(given)] = given[: len(position)]
        positions = np.vstack([positions, position])
    return Topology(np.column_stack([topology.loss_db, losses]), topology.snr_db, users, positions, topology.origin)


def topology_for(members: Members, given: TopologyRecord, kept: TopologyRecord | None) -> TopologyRecord:
    """A column for every number, from a topology that was made for --transmitters and perhaps the journal's."""
    if given.transmitters == members.slots and len(members.numbers) != given.transmitters:
        return given
    topology = topology_of(given)
    old = topology_of(kept) if kept and (kept.users, kept.transmitters) == (given.users, members.slots) else None
    first = list(range(given.transmitters))
    is_as_configured = old and np.array_equal(old.loss_db[:, first], topology.loss_db)
    columns = members.numbers if len(members.numbers) == len(first) and not is_as_configured else first
    if not old and (unplaced := sorted(set(members.numbers) - set(columns))):
        raise InputError(
            f"The topology has no losses for {agent_name(unplaced[0])}, which was added. "
            f"Give one for all {len(members.numbers)} transmitters, with --transmitters {len(members.numbers)}."
        )
    losses = old.loss_db.copy() if old else np.full((given.users, members.slots), np.inf)
    losses[:, columns] = topology.loss_db
    positions = topology.transmitter_positions
    if positions is not None:
        everyone = np.tile(positions.mean(axis=0), (members.slots, 1))
        if old and old.transmitter_positions is not None:
            everyone[:, :2] = old.transmitter_positions[:, :2]
        everyone[columns] = positions
        positions = everyone
    return record_of(Topology(losses, topology.snr_db, topology.user_positions, positions, topology.origin))
