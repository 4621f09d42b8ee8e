"""Brings files that have become popular into caches that leave files out, each in the place of the least popular."""

import dataclasses

import numpy as np

from controller.delivery.placement import Placement
from controller.popularity.estimator import Estimate
from protocol.array_types import FloatArray

# A newcomer must surely be so many times as popular as what it pushes out, or files near the edge would trade places.
_LEAST_RATIO = 2.0
_STANDARD_ERRORS = 3
_ROUNDING = 1e-9


def with_newcomers(placement: Placement, estimate: Estimate, sizes: FloatArray) -> Placement | None:
    """The placement in which each such file has joined the group of those that it pushes out, or None if none has."""
    weights = estimate.weights
    copies = placement.file_copies()
    shares = np.array(placement.cached or (0.0,) * len(placement.copies))
    held = np.flatnonzero((copies > 0) & (shares[placement.groups] < 1))
    if not (placement.has_misses and len(held)):
        return None
    leaving = held[np.argsort(weights[held], kind="stable")]
    sure = (weights - _STANDARD_ERRORS * np.sqrt(estimate.sampled)) / _LEAST_RATIO
    coming = np.flatnonzero(placement.is_missed & (sure > weights[leaving[0]]))
    rooms = (copies * sizes)[leaving].cumsum()
    groups = placement.groups.copy()
    turns = placement.turns.copy()
    gone = 0
    used = 0.0
    for file in coming[np.argsort(-sure[coming], kind="stable")].tolist():
        first = leaving[min(gone, len(leaving) - 1)]
        needed = used + copies[first] * sizes[file]
        last = int(np.searchsorted(rooms, needed))
        if last == len(leaving) or sure[file] <= weights[leaving[last]]:
            continue
        groups[leaving[gone : last + 1]] = groups[file]
        groups[file] = placement.groups[first]
        turns[file] = turns[first]
        gone = max(gone, last + 1)
        used = needed
    # Receivers' shares go with the groups, and must still fit.
    if not gone or shares[groups] @ sizes > shares[placement.groups] @ sizes * (1 + _ROUNDING):
        return None
    ranks = np.lexsort((placement.ranks(), groups)).argsort()
    return dataclasses.replace(placement, groups=groups, file_ranks=ranks, dealt_turns=turns)
