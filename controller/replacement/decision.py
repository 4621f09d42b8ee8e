"""Whether an estimate is worth a new deployment, and what the fleet itself calls for. No I/O, but slow."""

import dataclasses
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from msgspec.structs import replace

from controller.catalog import Catalog
from controller.delivery.placement import Placement, refill
from controller.evaluation.gain import NO_GAIN
from controller.fleet.state import ReplanReason
from controller.plan import Plan
from controller.popularity.estimator import Estimate
from controller.replacement import changes
from controller.replacement.deployment import Deployer, Deployment, ReplacedPlacement
from protocol.messages import agent_names
from protocol.results import Decision

# How much more than a nearby placement a search is taken to gain.
_NEARBY_SHORTFALL = 0.003

# A deployment comes only with a decision to re-place.
Outcome: TypeAlias = tuple[Decision, Deployment | None]


@dataclass(frozen=True)
class Situation:
    """All that a decision is made on. `deployment` is in force, and was made for `catalog`."""

    deployer: Deployer
    estimate: Estimate
    deployment: Deployment
    catalog: Catalog
    next_epoch: int
    cooldown_left: float
    # The copies were adopted from the agents, and nothing has been learned since that could improve on them.
    is_uninformed: bool = False

    def stay(self, reason: str, *, gain: float = 0.0, deferred: bool = False, dry_run: bool = False) -> Outcome:
        epoch = self.deployment.target.epoch
        changed = changes.library_changes(self.catalog, self.deployer.catalog)
        details = {"gain": gain, "deferred": deferred, "dry_run": dry_run, "library_changes": changed}
        return replace(Decision(replaced=False, reason=reason, epoch=epoch), **details), None

    def carried_over(self) -> Placement:
        """The placement in force, on the deployer's library. New files join the last group."""
        placement = self.deployment.placement
        digests = self.deployer.catalog.digests
        if digests == self.catalog.digests:
            return placement
        group_of = dict(zip(self.catalog.digests, self.deployment.groups, strict=True))
        groups = np.array([group_of.get(digest, len(placement.copies) - 1) for digest in digests])
        return Placement(groups, placement.copies, placement.cached)

    def move(self, deployment: Deployment, reason: str, gain: float = 0.0) -> Outcome:
        old = self.deployer.current
        new = deployment.target.assignment
        catalog = self.deployer.catalog
        before = self.carried_over()
        made_under = (self.deployment.plan.scheme, self.deployment.delivery)
        deployment = replace(
            deployment, earlier=ReplacedPlacement(*made_under, before.groups.tolist(), before.copies, before.cached)
        )
        decision = replace(
            moved_to(deployment, reason),
            gain=gain,
            refill_bytes=round(refill(self.deployer.settings.network, before, deployment.placement, catalog.sizes)),
            added=changes.gained(old, new, catalog),
            dropped=changes.gained(new, old, self.catalog),
            library_changes=changes.library_changes(self.catalog, catalog),
        )
        return decision, deployment


def moved_to(deployment: Deployment, reason: str) -> Decision:
    moved = deployment.moved_bytes
    least = deployment.min_moved_bytes
    return Decision(
        replaced=True, reason=reason, epoch=deployment.target.epoch, moved_bytes=moved, min_moved_bytes=least
    )


def decide(situation: Situation, force: bool, dry_run: bool, quickly: bool = False) -> Outcome:
    """Decides whether to move.

    `quickly` tries a placement near the one in force first, and searches only if that looks worthwhile.
    """
    deployer = situation.deployer
    estimate = situation.estimate
    pinned = situation.deployment.target.pinned
    if pinned and not dry_run:
        return situation.stay("the placement is pinned, so the estimate is only recorded")
    placer = deployer.placer()
    changed = deployer.catalog.digests != situation.catalog.digests
    current = situation.carried_over()
    threshold = deployer.settings.policy.threshold
    if quickly and (nearby := placer.propose_nearby(estimate.weights, current)):
        nearby = deployer.clipped_to_capacity(nearby)
        enough = threshold - _NEARBY_SHORTFALL
        gain = placer.gain(estimate, current, nearby, enough)
        if gain.assured <= enough:
            return situation.stay(gain.verdict(threshold)[1], gain=max(0.0, gain.apparent))
    proposal = deployer.propose(estimate.weights, current, roughly=quickly)
    gain = placer.gain(estimate, current, proposal, threshold)
    worthwhile, reason = gain.verdict(threshold)
    deferred = False
    if changed:
        worthwhile = True
        reason = "the library changed"
    elif abs(gain.apparent) <= NO_GAIN or (gain.apparent < 0 and not force):
        return situation.stay("the placement is already the best for this estimate", dry_run=dry_run)
    elif pinned:
        worthwhile = False
        reason = f"the placement is pinned, though a move would gain {gain.apparent:.1%}"
    elif force:
        worthwhile = True
        reason = f"forced, for a gain of {gain.apparent:.1%}"
    elif worthwhile and situation.cooldown_left > 0:
        worthwhile = False
        deferred = True
        reason = f"{reason}, but the cooldown has {situation.cooldown_left:.1f} s to run"
    if not (worthwhile or dry_run):
        return situation.stay(reason, gain=gain.apparent, deferred=deferred)
    deployed = deployer.deploy(proposal, estimate.weights, situation.next_epoch)
    decision, deployment = situation.move(deployed, reason, gain.apparent)
    if dry_run:
        reason = f"dry run: it would {'re-place' if worthwhile else 'stay'}, as {reason}"
        epoch = situation.deployment.target.epoch
        return replace(decision, replaced=False, dry_run=True, reason=reason, epoch=epoch), None
    return decision, deployment


def follow_fleet(situation: Situation, reason: ReplanReason) -> Outcome:
    """What the fleet itself calls for is done whatever the gain."""
    deployer = situation.deployer
    weights = situation.estimate.weights
    epoch = situation.next_epoch
    if reason is ReplanReason.STALL:
        dealt = deployer.deploy(situation.deployment.placement, weights, epoch, tidy=False)
        target = dataclasses.replace(dealt.target, stalls=situation.deployment.target.stalls + 1)
        return situation.move(replace(dealt, target=target), reason.value)
    said = reason.value if reason is ReplanReason.ADOPT else _change_of_members(situation)
    adopted = deployer.adopt(weights, epoch) if reason is ReplanReason.ADOPT or situation.is_uninformed else None
    if reason is ReplanReason.ADOPT and not adopted:
        adopted = deployer.adopt_and_complete(weights, epoch)
    return situation.move(adopted, said) if adopted else plan_afresh(situation, said)


def follow_backup(situation: Situation, reason: ReplanReason) -> Outcome:
    """Agents are ahead of a journal that was restored. Its placement goes out again, under an epoch above theirs."""
    deployer = situation.deployer
    old = situation.deployment
    epoch = situation.next_epoch
    if (deployer.capacities, deployer.full) == (old.target.capacities, old.target.full):
        moved, least = deployer.movement(old.target.assignment)
        target = dataclasses.replace(old.target, epoch=epoch)
        again = replace(old, target=target, moved_bytes=moved, min_moved_bytes=least)
    else:
        again = deployer.deploy(old.placement, situation.estimate.weights, epoch)
    return situation.move(again, "the agents were ahead of the backup, and follow it")


def _change_of_members(situation: Situation) -> str:
    deployer = situation.deployer
    target = situation.deployment.target
    before = target.capacities
    after = deployer.capacities
    by_change = {
        "out": sorted({*before, *target.full} - {*after, *deployer.full}),
        "unable to write": sorted({*deployer.full} - {*target.full}),
        "back": sorted(after.keys() - before.keys()),
        "of another capacity": [tx for tx in after if before.get(tx, after[tx]) != after[tx]],
    }
    said = [
        f"{agent_names(txs)} {'is' if len(txs) == 1 else 'are'} {change}" for change, txs in by_change.items() if txs
    ]
    return ", and ".join(said) or ReplanReason.MEMBERSHIP.value


def plan_afresh(situation: Situation, reason: str) -> Outcome:
    deployer = situation.deployer
    weights = situation.estimate.weights
    current = situation.deployment.placement
    proposal = current if situation.is_uninformed else deployer.propose(weights, current)
    return situation.move(deployer.deploy(proposal, weights, situation.next_epoch), reason)


def follow_plan(situation: Situation, plan: Plan) -> Outcome:
    return situation.move(
        situation.deployer.deploy_plan(plan, situation.estimate.weights, situation.next_epoch), "a plan was given"
    )


def place_first(situation: Situation, plan: Plan | None, reason: str) -> Outcome:
    """The first placement, for the capacities that agents are expected to report, if those hold the library."""
    deployer = situation.deployer
    weights = situation.estimate.weights
    if deployer.room < deployer.catalog.distinct_bytes:
        deployer = dataclasses.replace(deployer, usable=situation.deployment.target.capacities)
    if plan:
        deployment = deployer.deploy_plan(plan, weights, situation.next_epoch)
    else:
        deployment = deployer.deploy(deployer.propose(weights), weights, situation.next_epoch)
    return moved_to(deployment, reason), deployment
