"""Mends the times of a file that is in order, where its clock starts again: at midnight, or when summer time ends."""

from datetime import UTC, datetime

import numpy as np

from protocol.array_types import FloatArray, IntArray

_HOUR = 3600
_DAY = 24 * _HOUR
# Parallel writers put rows out of order by up to so many seconds.
_JITTER = 300
# A file counts as in order if at most this share of its steps go back by more.
_RARE = 0.1
_SATURDAY = 5
_MONTHS_OF_CHANGE = (2, 3, 4, 9, 10, 11)
_HOURS_OF_CHANGE = (23, 0, 1, 2, 3)
_KEEP_THE_ROWS = "--time-column none keeps the rows' order"


def mended(times: FloatArray, groups: list[IntArray]) -> tuple[FloatArray, list[str]]:
    """The times, and what was assumed. `groups` has, by row, each thing that the rows could be sorted by instead."""
    steps = np.diff(times)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        backwards, notes = mended(times[::-1], [group[::-1] for group in groups])
        return backwards[::-1], notes
    goes_back = steps < -_JITTER
    if not goes_back.any() or any(_is_sorted_by(group) for group in groups):
        return times, []
    is_in_order = goes_back.sum() <= max(1, _RARE * len(steps))
    if times.max() >= 2 * _DAY or np.ptp(times) >= 2 * _DAY:
        return _past_repeated_hours(times, np.flatnonzero(goes_back).tolist()) if is_in_order else (times, [])
    if not (is_in_order and (steps[goes_back] < -_DAY / 2).all()):
        return times, [f"its clock times have no date, so they were taken as one day's; {_KEEP_THE_ROWS}"]
    days = np.cumsum(goes_back.astype(int) - (steps > _DAY - _JITTER))
    note = "its clock times pass midnight, so those after it were taken for the next day's"
    return times + _DAY * np.append(0, days), [note]


def _is_sorted_by(group: IntArray) -> bool:
    """Whether each of several values has its rows together."""
    runs = 1 + np.count_nonzero(np.diff(group))
    return bool(1 < runs == len(np.unique(group)) < len(group) / 2)


def _past_repeated_hours(times: FloatArray, turns: list[int]) -> tuple[FloatArray, list[str]]:
    """`turns` are the rows after which the clock goes back. Each must look like the end of summer time."""
    if not all(_is_end_of_summer(times[row], times[row + 1]) for row in turns):
        return times, []
    hours = np.searchsorted(turns, np.arange(len(times)))
    date = datetime.fromtimestamp(times[turns[0]], UTC).date()
    return times + _HOUR * hours, [f"took the hour that comes twice on {date} for the end of summer time"]


def _is_end_of_summer(before: float, after: float) -> bool:
    if before // _HOUR != after // _HOUR or before < 0:
        return False
    moment = datetime.fromtimestamp(before, UTC)
    return moment.month in _MONTHS_OF_CHANGE and moment.weekday() >= _SATURDAY and moment.hour in _HOURS_OF_CHANGE
