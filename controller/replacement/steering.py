"""An operator's own say in the placement: pins and drains. Each is checked whole before anything changes."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from controller.catalog import Catalog
from controller.delivery.topology import fingerprint
from controller.fleet.state import ReplanReason
from controller.network import fields_of
from controller.placement.constraints import check_holders, trouble_with_caches
from controller.placement.holders import Assignment, by_tx, least_copies
from controller.replacement import detour
from controller.replacement.decision import Outcome, Situation, plan_afresh
from controller.replacement.deployer import ROUNDING, Deployer
from controller.replacement.deployment import Deployment, as_assignment, basis
from controller.replacement.placer import from_copies
from controller.schemes.registry import stored_scheme
from controller.settings import Settings
from protocol import ranges
from protocol.control import Drain, PinFiles, PinPlan, Unpin
from protocol.errors import InputError
from protocol.messages import agent_name


def steer(situation: Situation, request: PinPlan | PinFiles | Unpin | Drain) -> Outcome:
    match request:
        case PinPlan():
            return situation.move(_pin_plan(situation, request), "pinned to a plan")
        case PinFiles(files):
            return situation.move(_pin_files(situation, files), "pinned to the files given for each agent")
        case Unpin() if situation.deployment.target.pinned:
            return plan_afresh(situation, "unpinned")
        case Unpin():
            return situation.stay("nothing is pinned")
        case Drain():
            return _drain(situation, request)


def follow_settings(situation: Situation) -> Outcome:
    """The controller has started with another network, topology, scheme or floor. A pin and drains stay if they fit."""
    deployer = situation.deployer
    if deployer.lacking_room:
        deployer = dataclasses.replace(deployer, drained=())
    situation = dataclasses.replace(situation, deployer=deployer)
    old = situation.deployment
    goal = _chosen_goal(situation) or old.target.assignment
    scheme = old.scheme(deployer.settings)
    if not (old.target.pinned and scheme and _fits(goal, deployer)):
        return plan_afresh(situation, "the settings changed")

    if old.pinned_files is None:
        deployer = deployer.under(scheme)
    else:
        deployer = dataclasses.replace(deployer, full=())
    dealt = {digest: dict(held_by) for digest, held_by in goal.items()}
    described = deployer.describe(old.placement, situation.estimate.weights, situation.next_epoch, dealt)
    kept = _pinned(situation, described, since=old.target.pinned_since)
    return situation.move(replace(kept, pinned_files=old.pinned_files), "the pin goes on under the new settings")


def _fits(goal: Assignment, deployer: Deployer) -> bool:
    holders = {tx for held_by in goal.values() for tx in held_by}
    for tx, held in by_tx(goal, holders).items():
        if tx not in deployer.full and ranges.total(held) > deployer.capacities.get(tx, 0):
            return False
    sizes = zip(deployer.catalog.digests, deployer.catalog.sizes.tolist(), strict=True)
    return all(least_copies(goal[digest], size) >= deployer.settings.min_copies for digest, size in sizes)


def keep_pin(situation: Situation, reason: ReplanReason) -> Outcome:
    """A pinned fleet needs a new epoch if agents are ahead of the journal, or if its moves wait on each other."""
    deployer = situation.deployer
    old = situation.deployment
    epoch = situation.next_epoch
    if reason is not ReplanReason.STALL:
        target = old.target
        why = "the pin goes on, under an epoch that every agent accepts"
    elif goal := _chosen_goal(situation):
        target, why = detour.next_target(old.target, goal, deployer.held)
    else:
        # The pin's holders stay, even if a new topology would choose others.
        deployer = dataclasses.replace(deployer, spread_for=fingerprint(deployer.settings.topology))
        scheme = old.scheme(deployer.settings) or deployer.settings.scheme
        dealt = deployer.under(scheme).deploy(old.placement, situation.estimate.weights, epoch, tidy=False)
        target = _pinned(situation, dealt, since=old.target.pinned_since).target
        why = reason.value
    return situation.move(deployer.with_target(old, target, epoch), why)


def _chosen_goal(situation: Situation) -> Assignment | None:
    """Who is to hold what in the end, where a pin says so."""
    old = situation.deployment
    return as_assignment(old.holders, situation.catalog) if old.holders else old.pinned_files


def _drain(situation: Situation, request: Drain) -> Outcome:
    deployer = situation.deployer
    tx = deployer.settings.members.number_of(request.agent)
    name = agent_name(tx)
    undo = request.undo
    if (tx in deployer.drained) != undo:
        return situation.stay(f"{name} is {'not' if undo else 'already'} drained")
    if situation.deployment.target.pinned:
        raise InputError(f"The placement is pinned, so nothing can move to or from {name}. Unpin it first.")
    deployer = dataclasses.replace(deployer, drained=tuple(sorted({*deployer.drained} ^ {tx})))
    if not undo:
        _check_room_without(name, deployer, request.force)
    reason = f"{name} is {'taken back' if undo else 'drained'}"
    return plan_afresh(dataclasses.replace(situation, deployer=deployer), reason)


def _check_room_without(name: str, deployer: Deployer, force: bool) -> None:
    if deployer.lacking_room:
        raise InputError(
            f"Without {name} the rest cannot hold the library: they have room for {deployer.room:,} of its "
            f"{deployer.catalog.distinct_bytes:,} bytes. Bring other agents back first."
        )
    if deployer.least_copies < deployer.settings.min_copies and not force:
        raise InputError(
            f"Without {name} the rest have no room for --min-copies {deployer.settings.min_copies}. "
            "Bring other agents back first, or give --force to go ahead."
        )


def add(situation: Situation, settings: Settings) -> Outcome:
    """Places for a new agent. `settings` has the new member, as its last."""
    deployer = situation.deployer
    tx = settings.members.slots - 1
    if situation.deployment.target.pinned:
        raise InputError("The placement is pinned, so nothing can move to a new agent. Unpin it first.")
    capacity = settings.members.capacities.get(tx, situation.deployment.target.default_capacity)
    # One more column is no reason to leave the holders that were chosen for this place.
    was_spread = deployer.spread_for == fingerprint(deployer.settings.topology)
    deployer = dataclasses.replace(
        deployer,
        settings=settings,
        usable=deployer.usable | {tx: capacity},
        spread_for=fingerprint(settings.topology) if was_spread else deployer.spread_for,
    )
    grown = dataclasses.replace(situation, deployer=deployer, is_uninformed=False)
    if lacking := deployer.lacking_room:
        reason = f"{agent_name(tx)} is added, but the library needs room for {lacking:,} more bytes, so add another"
        return grown.stay(reason, deferred=True)
    return plan_afresh(grown, f"{agent_name(tx)} is added")


def retire(situation: Situation, settings: Settings, tx: int, force: bool) -> Outcome:
    deployer = situation.deployer
    old = situation.deployment
    name = agent_name(tx)
    deployer = dataclasses.replace(
        deployer,
        settings=settings,
        usable={other: size for other, size in deployer.usable.items() if other != tx},
        drained=tuple(other for other in deployer.drained if other != tx),
        full=tuple(other for other in deployer.full if other != tx),
    )
    situation = dataclasses.replace(situation, deployer=deployer)
    if tx in old.target.drained:
        target = dataclasses.replace(old.target, epoch=situation.next_epoch, drained=deployer.drained)
        return situation.move(replace(old, target=target, moved_bytes=0, min_moved_bytes=0), f"{name} is retired")
    if old.target.pinned:
        raise InputError(f"The placement is pinned, so nothing can move from {name}. Unpin it first.")
    _check_room_without(name, deployer, force)
    return plan_afresh(situation, f"{name} is retired")


def _pin_plan(situation: Situation, plan: PinPlan) -> Deployment:
    deployer = situation.deployer
    catalog = situation.deployer.catalog
    ours = fields_of(deployer.settings.network)
    if plan.network not in (ours, ours | {"transmitters": len(deployer.settings.members.numbers)}):
        raise InputError(f"The plan is for another network. Plan again, with {ours}.")
    coded = len(plan.boundaries) - (plan.boundaries[-1:] == [len(plan.names)])
    if not plan.boundaries or plan.boundaries != sorted(plan.boundaries) or len(plan.copies) != coded:
        raise InputError("The plan's boundaries and copies do not belong together. Make it again.")
    named = set(_numbers(catalog, plan.names))
    if missing := [digest for file, digest in enumerate(catalog.digests) if file not in named]:
        raise InputError(f"The plan does not cover {catalog.some_of(missing)}. Plan for the whole library.")
    least = deployer.settings.min_copies
    most = len(deployer.capacities)
    counts = [*plan.copies, *([1] if plan.boundaries[0] else [])]
    if not all(least <= count <= most and not 0 < count < 1 for count in counts):
        raise InputError(f"The plan's copies must be from {least} (--min-copies) to {most} (the agents that are in).")
    scheme = stored_scheme(plan.scheme, plan.delivery, deployer.settings.scheme)
    if scheme is None:
        raise InputError(
            f"The scheme {plan.scheme!r} serves rounds in its own way, and this controller does not have its code. "
            "Start it with --scheme FILE.py:CLASS."
        )
    if len(plan.cached) not in (0, coded):
        raise InputError("The plan's boundaries and receiver caches do not belong together. Make it again.")
    placement = deployer.placement_of(plan.names, plan.boundaries, plan.copies, plan.cached, plan.holders)
    check_holders(placement.file_holders(), placement.file_copies(), deployer.capacities)
    sizes = np.bincount(placement.groups, catalog.sizes, len(placement.copies)).tolist()
    if plan.cached and (trouble := trouble_with_caches(deployer.settings.network, placement.cached, sizes)):
        raise InputError(f"The plan does not fit: {trouble}. Plan with the files' real sizes.")
    copies = placement.file_copies()
    needed = float(copies @ catalog.sizes)
    deployer = deployer.under(scheme)
    clipped = deployer.clipped_to_capacity(placement)
    if clipped.file_copies() @ catalog.sizes >= needed * (1 - 2 * ROUNDING) and bool(clipped.chosen_sets) == bool(
        plan.holders
    ):
        deployment = deployer.deploy(placement, situation.estimate.weights, situation.next_epoch)
        return _pinned(situation, deployment, since=situation.next_epoch)
    raise InputError(
        f"The plan stores {needed:,.0f} bytes, which do not fit the agents' capacity of {deployer.room:,} in all. "
        "Plan fewer copies, or with the files' real sizes."
    )


def _pin_files(situation: Situation, files: dict[str, list[str]]) -> Deployment:
    deployer = dataclasses.replace(situation.deployer, full=())
    catalog = deployer.catalog
    settings = deployer.settings
    dealt: Assignment = {digest: {} for digest in catalog.digests}
    for agent, names in files.items():
        tx = settings.members.number_of(agent)
        its_files = sorted(set(_numbers(catalog, names)) - {len(catalog)})
        if its_files and tx not in deployer.capacities:
            raise InputError(f"{agent} is out, full or drained, so it can take no files. Bring it back first.")
        if its_files and (size := int(catalog.sizes[its_files].sum())) > deployer.capacities[tx]:
            raise InputError(
                f"{agent} would hold {size:,} bytes, over its capacity of {deployer.capacities[tx]:,}. Give it less."
            )
        for file in its_files:
            dealt[catalog.digests[file]][tx] = ((0, int(catalog.sizes[file])),)
    if bare := [digest for digest, held_by in dealt.items() if len(held_by) < settings.min_copies]:
        lack = "no holder" if settings.min_copies == 1 else f"fewer holders than --min-copies {settings.min_copies}"
        raise InputError(f"The pin does not cover the library: it leaves {catalog.some_of(bare)}, with {lack}.")
    holders = [list(dealt[digest]) for digest in catalog.digests]
    placement = from_copies(list(map(len, holders)), most_groups=len(deployer.capacities) + 1).with_holders(holders)
    deployment = deployer.describe(placement, situation.estimate.weights, situation.next_epoch, dealt)
    return replace(_pinned(situation, deployment, since=situation.next_epoch), pinned_files=dealt)


def _pinned(situation: Situation, deployment: Deployment, *, since: int) -> Deployment:
    """Agents that are out belong to it too, so that one which returns is emptied and does not move the rest."""
    deployer = situation.deployer
    target = deployment.target
    everyone = set(deployer.settings.members.numbers) - {*target.drained, *target.full}
    capacities = dict.fromkeys(sorted(everyone), target.default_capacity) | target.capacities
    pinned = dataclasses.replace(target, capacities=capacities, pinned=True, pinned_since=since)
    return replace(deployment, basis=basis(deployer.settings, deployer.catalog), target=pinned)


def _numbers(catalog: Catalog, names: Sequence[str]) -> list[int]:
    found = [catalog.index.find(name) for name in names]
    if unknown := [name for name, number in zip(names, found, strict=True) if number is None]:
        raise InputError(
            f"{len(unknown):,} name(s) are unknown to the library, such as {', '.join(map(repr, unknown[:3]))}. "
            "Leave them out."
        )
    return [number for number in found if number is not None]
