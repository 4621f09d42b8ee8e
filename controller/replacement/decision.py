"""Whether an estimate is worth a new deployment. No I/O, but slow."""

import time
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from controller.fleet.state import ReplanReason
from controller.placement import placer as policy
from controller.placement.placer import Placement
from controller.popularity.estimator import Estimate
from controller.replacement.deployment import Deployer, Deployment
from controller.server.library import Library
from protocol.control import Decision


def stay(epoch: int, reason: str, *, gain: float = 0.0, deferred: bool = False, dry_run: bool = False) -> Decision:
    return Decision(
        replaced=False, reason=reason, epoch=epoch, gain=gain, deferred=deferred, dry_run=dry_run, time=time.time()
    )


@dataclass(frozen=True)
class Judge:
    """The deployment in force, the library that it was made for, and the seconds of cooldown still to run."""

    deployment: Deployment
    library: Library
    next_epoch: int
    cooldown_left: float

    def weigh(
        self, site: Deployer, estimate: Estimate, force: bool, dry_run: bool
    ) -> tuple[Decision, Deployment | None]:
        """A deployment comes only with a decision to re-place."""
        placer, epoch = site.placer(), self.deployment.target.epoch
        changed = (site.library.digests, site.library.total_bytes) != (self.library.digests, self.library.total_bytes)
        current = self._placement_on(site.library) if changed else self.deployment.placement
        proposal = placer.propose(estimate.weights, current)
        gain = placer.gain(estimate, current, proposal)
        worthwhile, reason = policy.verdict(gain, site.settings.policy.threshold)
        deferred = False
        if changed:
            worthwhile, reason = True, "the library changed"
        elif abs(gain.apparent) <= 1e-9 or (gain.apparent < 0 and not force):
            return stay(epoch, "the placement is already the best for this estimate", dry_run=dry_run), None
        elif force:
            worthwhile, reason = True, f"forced, for a gain of {gain.apparent:.1%}"
        elif worthwhile and self.cooldown_left > 0:
            worthwhile, deferred = False, True
            reason = f"{reason}, but the cooldown has {self.cooldown_left:.1f} s to run"
        if not (worthwhile or dry_run):
            return stay(epoch, reason, gain=gain.apparent, deferred=deferred), None
        deployment = site.deploy(proposal, estimate.weights, self.next_epoch)
        decision = deployment.decision(reason, gain.apparent)
        if dry_run:
            reason = f"dry run: it would {'re-place' if worthwhile else 'stay'}, as {reason}"
            return replace(decision, replaced=False, dry_run=True, reason=reason, epoch=epoch), None
        return decision, deployment

    def follow_fleet(self, site: Deployer, estimate: Estimate, reason: ReplanReason) -> tuple[Decision, Deployment]:
        """What the fleet itself calls for is done whatever the gain."""
        weights, current, epoch = estimate.weights, self.deployment.placement, self.next_epoch
        if reason is ReplanReason.STALL:
            deployment = site.deploy(current, weights, epoch, tidy=False)
        else:
            adopted = site.adopt(weights, epoch) if reason is ReplanReason.ADOPT else None
            deployment = adopted or site.deploy(site.placer().propose(weights, current), weights, epoch)
        return deployment.decision(reason.value), deployment

    def _placement_on(self, library: Library) -> Placement:
        """New files join the last group."""
        group_of, copies = dict(zip(self.library.digests, self.deployment.groups, strict=True)), self.deployment.copies
        return Placement(np.array([group_of.get(digest, len(copies) - 1) for digest in library.digests]), copies)
