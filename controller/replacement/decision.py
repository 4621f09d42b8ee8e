"""Whether an estimate is worth a new deployment, and what the fleet itself calls for. No I/O, but slow."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from msgspec.structs import replace

from controller.catalog import Catalog
from controller.delivery.placement import Placement, refill
from controller.evaluation.gain import NO_GAIN
from controller.fleet.state import ReplanReason
from controller.plan import Plan
from controller.popularity.estimator import Estimate
from controller.replacement import changes, detour
from controller.replacement.deployer import Deployer
from controller.replacement.deployment import Deployment, ReplacedPlacement, as_assignment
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
            deployment,
            earlier=ReplacedPlacement(
                *made_under, before.groups.tolist(), before.copies, before.cached, before.file_holders()
            ),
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


class _Proposal(NamedTuple):
    """A placement to move to, which is None where a quick look showed that no search is needed."""

    placement: Placement | None
    gain: float
    is_worthwhile: bool
    reason: str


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
    changed = deployer.catalog.digests != situation.catalog.digests
    proposal, gain, worthwhile, reason = _proposal(situation, quickly=quickly, wants_the_best=force or changed)
    deferred = False
    if proposal is None:
        return situation.stay(reason, gain=max(0.0, gain))
    if changed:
        worthwhile = True
        reason = "the library changed"
    elif (force or not worthwhile) and (abs(gain) <= NO_GAIN or (gain < 0 and not force)):
        return situation.stay("the placement is already the best for this estimate", dry_run=dry_run)
    elif pinned:
        worthwhile = False
        reason = f"the placement is pinned, though a move would gain {gain:.1%}"
    elif force:
        worthwhile = True
        reason = f"forced, for a gain of {gain:.1%}"
    elif worthwhile and situation.cooldown_left > 0:
        worthwhile = False
        deferred = True
        reason = f"{reason}, but the cooldown has {situation.cooldown_left:.1f} s to run"
    if not (worthwhile or dry_run):
        return situation.stay(reason, gain=gain, deferred=deferred)
    deployed = deployer.deploy(proposal, estimate.weights, situation.next_epoch)
    decision, deployment = situation.move(deployed, reason, gain)
    if dry_run:
        reason = f"dry run: it would {'re-place' if worthwhile else 'stay'}, as {reason}"
        epoch = situation.deployment.target.epoch
        return replace(decision, replaced=False, dry_run=True, reason=reason, epoch=epoch), None
    return decision, deployment


def _proposal(situation: Situation, *, quickly: bool, wants_the_best: bool) -> _Proposal:
    """The scheme's placement, or else only the files that have become popular, if those bring most of its gain."""
    placer = situation.deployer.placer()
    estimate = situation.estimate
    current = situation.carried_over()
    admitted = None if wants_the_best else placer.with_newcomers(estimate, current)
    found = _searched(situation, admitted or current, quickly=quickly)
    if admitted is None:
        return found
    if not found.is_worthwhile:
        newcomers = np.count_nonzero(current.is_missed & ~admitted.is_missed)
        found = _Proposal(admitted, 0.0, True, f"{newcomers:,} file(s) with no copy have become popular")
    assert found.placement
    gain = placer.gain(estimate, current, found.placement, enough=math.inf).apparent
    return found._replace(gain=max(0.0, gain))


def _searched(situation: Situation, current: Placement, *, quickly: bool) -> _Proposal:
    deployer = situation.deployer
    estimate = situation.estimate
    placer = deployer.placer()
    threshold = deployer.settings.policy.threshold
    if quickly and (nearby := placer.propose_nearby(estimate.weights, current)):
        enough = threshold - _NEARBY_SHORTFALL
        gain = placer.gain(estimate, current, deployer.clipped_to_capacity(nearby), enough)
        if gain.assured <= enough:
            return _Proposal(None, gain.apparent, *gain.verdict(threshold))
    proposal = deployer.propose(estimate.weights, current, roughly=quickly)
    gain = placer.gain(estimate, current, proposal, threshold)
    return _Proposal(proposal, gain.apparent, *gain.verdict(threshold))


def follow_fleet(situation: Situation, reason: ReplanReason) -> Outcome:
    """What the fleet itself calls for is done whatever the gain."""
    deployer = situation.deployer
    weights = situation.estimate.weights
    epoch = situation.next_epoch
    if reason is ReplanReason.STALL and situation.deployment.holders:
        return _go_round(situation)
    if reason is ReplanReason.STALL:
        dealt = deployer.deploy(situation.deployment.placement, weights, epoch, tidy=False)
        target = dataclasses.replace(dealt.target, stalls=situation.deployment.target.stalls + 1)
        return situation.move(replace(dealt, target=target), reason.value)
    said = reason.value if reason is ReplanReason.ADOPT else _change_of_members(situation)
    adopted = deployer.adopt(weights, epoch) if reason is ReplanReason.ADOPT or situation.is_uninformed else None
    if reason is ReplanReason.ADOPT and not adopted:
        adopted = deployer.adopt_and_complete(weights, epoch)
    return situation.move(adopted, said) if adopted else plan_afresh(situation, said)


def _go_round(situation: Situation) -> Outcome:
    """Chosen holders cannot be dealt again, so their moves take a detour where they wait on each other."""
    deployer = situation.deployer
    old = situation.deployment
    target, why = detour.next_target(old.target, as_assignment(old.holders, situation.catalog), deployer.held)
    return situation.move(deployer.with_target(old, target, situation.next_epoch), why)


def follow_backup(situation: Situation, reason: ReplanReason) -> Outcome:
    """Agents are ahead of a journal that was restored. Its placement goes out again, under an epoch above theirs."""
    deployer = situation.deployer
    old = situation.deployment
    epoch = situation.next_epoch
    if (deployer.capacities, deployer.full) == (old.target.capacities, old.target.full):
        again = deployer.with_target(old, old.target, epoch)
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
    if deployer.lacking_room:
        deployer = dataclasses.replace(deployer, usable=situation.deployment.target.capacities)
    if plan:
        deployment = deployer.deploy_plan(plan, weights, situation.next_epoch)
    else:
        deployment = deployer.deploy(deployer.propose(weights), weights, situation.next_epoch)
    return moved_to(deployment, reason), deployment
