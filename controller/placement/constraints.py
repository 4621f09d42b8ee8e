"""Checks a placement that a researcher gives against the constraints."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from controller.delivery.placement import Placement
from controller.network import Network, is_share_allowed
from controller.placement.problem import MASS_SLACK, Problem
from protocol.array_types import FloatArray
from protocol.errors import InputError
from protocol.messages import agent_name

# Copies printed to four decimals, as in the paper's table, must pass.
_ROUNDING = 1e-4
_SHARE_SLACK = 2e-6


def checked_placement(
    problem: Problem,
    boundaries: Sequence[int],
    copies: Sequence[float] | None,
    cached: Sequence[float] = (),
    *,
    has_paper_caps: bool,
) -> Placement:
    """The placement with these boundaries, and these copies or else the best. An error names all that it breaks."""
    files = problem.files
    boundaries = list(boundaries[:-1] if len(boundaries) > 1 and boundaries[-1] == files else boundaries)
    rising = all(a < b for a, b in pairwise(boundaries))
    if not boundaries or not rising or boundaries[0] < 0 or boundaries[-1] > files:
        raise InputError(f"--boundaries must rise, from 0 or more to at most {files}, not {boundaries}.")
    masses, sizes = problem.split(boundaries)
    if copies is None and not problem.holds_library:
        raise InputError("The caches cannot hold the library, so --boundaries needs its --copies, some of them 0.")
    if copies is not None and len(copies) != len(masses):
        raise InputError(f"--copies needs {len(masses)} values, one per coded sub-library, not {len(copies)}.")
    broken = _broken_caps(problem, masses, copies, has_paper_caps)
    coded = math.fsum(count * size for count, size in zip(copies or (), sizes, strict=False))
    stored = problem.size.item(boundaries[0]) * problem.least_copies + coded
    if stored > problem.budget * (1 + _ROUNDING):
        broken.append(f"it stores {stored:,.1f} files, over the budget of {problem.budget:,.1f}")
    if cached and (trouble := trouble_with_caches(problem.network, cached, sizes)):
        broken.append(trouble)
    if broken:
        raise InputError(f"This placement breaks the constraints: {'; '.join(broken)}. Change it.")
    if copies is None:
        return problem.placement(problem.solve_copies(boundaries))
    return problem.placement(problem.with_copies(boundaries, [float(count) for count in copies], cached))


def _broken_caps(
    problem: Problem, masses: Sequence[float], copies: Sequence[float] | None, has_paper_caps: bool
) -> list[str]:
    # Sub-libraries are numbered from 2, since the first is the one that is broadcast.
    capped = copies is None or has_paper_caps
    broken = [
        f"sub-library {q} has mass {mass:.4g}, under states/users = {problem.least_mass:.4g}, so its cap is "
        "below one copy"
        for q, mass in enumerate(masses, 2)
        if capped and mass < problem.least_mass - MASS_SLACK
    ]
    for q, (mass, count) in enumerate(zip(masses, copies or (), strict=False), 2):
        cap = problem.cap(mass) if has_paper_caps else problem.most_copies
        if count == 0 and problem.allows_misses:
            continue
        if not count >= problem.least_copies:
            broken.append(f"sub-library {q} has {count:g} copies, under the least of {problem.least_copies}")
        elif count > min(cap * (1 + _ROUNDING), problem.most_copies):
            rule = "the transmitters" if cap == problem.most_copies else "users × mass / states"
            broken.append(f"sub-library {q} has {count:g} copies, over its cap of {cap:.4f} ({rule})")
    return broken


def check_holders(holders: Sequence[Sequence[int]], copies: FloatArray, transmitters: Collection[int]) -> None:
    """Refuses a plan's holders, if it has any, unless they are its copies on these transmitters."""
    if holders and [len(set(its_holders)) for its_holders in holders] != copies.tolist():
        raise InputError("The plan's holders and copies do not belong together. Make it again.")
    if strangers := {tx for its_holders in holders for tx in its_holders}.difference(transmitters):
        raise InputError(f"The plan gives files to {agent_name(min(strangers))}, which takes no copies. Plan again.")


def trouble_with_caches(network: Network, shares: Sequence[float], sizes: Sequence[float]) -> str | None:
    """Why receivers cannot cache these shares of files of these sizes, if they cannot."""
    if len(shares) != len(sizes) or not all(0 <= share <= 1 for share in shares):
        return "receivers need a share from 0 to 1 of each"
    for share in set(shares) - {1.0}:
        if not is_share_allowed(network, share):
            most = network.max_subfiles or network.subfiles
            return f"a share of {share:g} needs more subfiles than the network's {most:,}, which --max-subfiles raises"
    mean = float(np.average(shares, weights=sizes))
    if mean > network.rx_cache + _SHARE_SLACK:
        return f"receivers would hold {mean:.6g} of the library, over their budget of {network.rx_cache:.6g}"
    return None
