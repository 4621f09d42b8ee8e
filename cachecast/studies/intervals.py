"""Means over repeated runs, with 95% intervals by Student's t."""

import math
import statistics
from collections.abc import Sequence

_Z = 1.959964
# For 1 to 4 degrees of freedom. From there on a series in the normal quantile is right to three digits.
_T_OF_FEW = (12.706, 4.303, 3.182, 2.776)


def t_quantile(freedom: int) -> float:
    if freedom <= len(_T_OF_FEW):
        return _T_OF_FEW[freedom - 1]
    terms = (
        (_Z**3 + _Z) / 4,
        (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / 96,
        (3 * _Z**7 + 19 * _Z**5 + 17 * _Z**3 - 15 * _Z) / 384,
    )
    return _Z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def mean_columns(name: str, values: Sequence[float]) -> dict[str, float]:
    mean = statistics.fmean(values)
    if len(values) < 2:
        return {name: mean}
    margin = t_quantile(len(values) - 1) * statistics.stdev(values) / math.sqrt(len(values))
    return {name: mean, f"{name}_ci95_low": mean - margin, f"{name}_ci95_high": mean + margin}


def gain_columns(name: str, references: Sequence[float], times: Sequence[float]) -> dict[str, float]:
    """The geometric mean of each run's own ratio, so that the luck which a pair shares drops out."""
    if not all(value > 0 for value in (*references, *times)):
        return {}
    logs = [math.log(reference / time) for reference, time in zip(references, times, strict=True)]
    return {column: math.exp(value) for column, value in mean_columns(name, logs).items()}
