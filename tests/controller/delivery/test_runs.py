"""The kernels that cut users into runs, beside a plain recursion."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.delivery.runs import RunCosts, cheapest_runs, loads_of_counts, loads_of_requests, merged_load

USERS_BY_COPIES = st.dictionaries(st.integers(1, 12), st.integers(0, 60), min_size=1, max_size=5)


def least_load(requests, run_cost):
    """Requests are pairs of a level and a size."""

    @cache
    def up_to(end):
        return min((up_to(start) + run_cost(requests[start:end]) for start in range(end)), default=0)

    return [up_to(end) for end in range(len(requests) + 1)][-1]


def airtime_over(lanes):
    return lambda run: max(max(size for _, size in run), sum(size for _, size in run) / lanes[run[-1][0]])


def equal_files(users_by_copies):
    copies = sorted(users_by_copies, reverse=True)
    counts = np.array([users_by_copies[count] for count in copies])
    return copies, counts, [(level, 1) for level in np.repeat(range(len(copies)), counts)]


@given(USERS_BY_COPIES)
def test_equal_files_take_the_airtime_of_the_cheapest_runs(users_by_copies):
    copies, counts, requests = equal_files(users_by_copies)
    expected = least_load(requests, airtime_over(copies))
    assert merged_load(counts.cumsum()[:, None], copies)[0] == pytest.approx(expected)
    assert loads_of_counts(counts[:, None], RunCosts.in_airtime(copies))[0] == pytest.approx(expected)


@given(USERS_BY_COPIES)
def test_streams_that_share_the_power_take_the_time_of_the_cheapest_runs(users_by_copies):
    copies, counts, requests = equal_files(users_by_copies)
    costs = [np.arange(1, (count + 1) // 2 + 1) ** -0.6 * count**-0.2 for count in copies]
    expected = least_load(requests, lambda run: len(run) * costs[run[-1][0]][: len(run)][-1])
    assert loads_of_counts(counts[:, None], RunCosts.by_streams(costs))[0] == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 300)), max_size=25))
def test_files_of_any_size_take_the_airtime_of_the_runs_that_are_given(requests):
    lanes = [7, 4, 2, 1]
    costs = RunCosts.in_airtime(lanes)
    ordered = sorted(requests, key=lambda request: (request[0], -request[1]))
    expected = least_load(ordered, airtime_over(lanes))
    levels, sizes = np.array(ordered, dtype=np.int64).reshape(-1, 2).T.copy()
    load, runs = cheapest_runs(levels, sizes.astype(float), costs)
    in_the_second_state = loads_of_requests(np.ones_like(levels), levels[::-1], sizes[::-1], 2, costs)
    assert load == pytest.approx(expected)
    assert sum(airtime_over(lanes)(ordered[run]) for run in runs) == pytest.approx(expected)
    assert in_the_second_state == pytest.approx([0, expected])
