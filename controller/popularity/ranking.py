"""Puts files in order of popularity, with a rule for those that are equal."""

import numpy as np

from protocol.array_types import FloatArray, IntArray


def falling(values: FloatArray, ties: FloatArray) -> IntArray:
    """The order of `lexsort((ties, -values))` where no two `ties` are equal, found several times as fast."""
    order = np.argsort(-values)
    ordered = values[order]
    levels = np.append(0, (ordered[1:] != ordered[:-1]).cumsum())
    return order[np.argsort(levels + ties[order] / (ties.max() * (1 + 1e-6) + 1e-9))]
