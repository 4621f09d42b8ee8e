"""Warnings of what a start has dropped or passed over."""

import numpy as np

from controller.placement.holders import stored_bytes
from controller.replacement.deployer import Deployer
from controller.replacement.deployment import Deployment
from controller.replacement.loop import Loop
from controller.replacement.records import Records
from controller.replacement.startup_inputs import StartupInputs
from protocol.messages import agent_name


def of_learning(past: Records) -> list[str]:
    if not past.table:
        return []
    dropped = "the last run's popularity and updates"
    if past.observed and past.observed.seen:
        dropped += f", and its {past.observed.seen:,} reported requests,"
    return [f"this start has another popularity than the last, so {dropped} are dropped"]


def of_plan(given: StartupInputs, loop: Loop) -> list[str]:
    deployment = loop.deployment
    if given.plan:
        planned = Deployer(loop.settings, loop.catalog, usable={}).placement_of_plan(given.plan)
        if not np.array_equal(planned.file_copies(), deployment.placement.file_copies()):
            return [
                f"the fleet resumed where it was, which is no longer {given.plan_name}. "
                "To get the plan back, start with --fresh, or hold it with `cachecast pin`."
            ]
    return ["the placement is still pinned; `cachecast unpin` releases it"] if deployment.target.pinned else []


def of_members(past: Records, fresh: bool) -> list[str]:
    return ["the agents that were added or retired are forgotten"] if fresh and past.members else []


def of_caches(old: Deployment, new: Deployment, fresh: bool) -> list[str]:
    warnings = []
    gone = [held_by for digest, held_by in old.target.assignment.items() if digest not in new.target.assignment]
    if gone:
        size = sum(map(stored_bytes, gone))
        warnings.append(f"the library has changed, so the caches drop {len(gone):,} file(s), {size:,} bytes in all")
    unused = sorted(old.target.capacities.keys() - {*new.target.capacities, *new.target.drained, *new.target.full})
    if unused:
        first = agent_name(unused[0])
        warnings.append(f"the fleet has shrunk, so {len(unused):,} cache(s) from {first} on are left unused")
    if old.target.pinned and not new.target.pinned and not fresh:
        warnings.append("the pin no longer fits these settings or this library, so it is released")
    taken_back = [agent_name(tx) for tx in old.target.drained if tx in new.target.capacities]
    if taken_back:
        warnings.append(f"{', '.join(taken_back)} is no longer drained")
    return warnings
