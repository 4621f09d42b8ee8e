import dataclasses
from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cachecast
from cachecast import Network
from controller.network import SCENARIOS, most_states
from controller.placement.problem import Problem
from controller.placement.solvers import exact
from tests.helpers import TV


def brute_force(network, weights, sizes, max_coded, least):
    """The model as written, sharing no code with the solver: (delay, coded sub-libraries) of every placement."""
    sizes = sizes / np.average(sizes, weights=weights)
    p, files, t = weights * sizes / (weights @ sizes), len(weights), round(network.states * network.rx_cache)
    found = [(sizes.sum(), 0)]
    for coded in range(1, min(files, max_coded) + 1):
        for starts in combinations(range(files), coded):
            mass, size = (np.array([x[a:b].sum() for a, b in pairwise([*starts, files])]) for x in (p, sizes))
            cap = np.minimum(network.transmitters, network.users * mass / network.states)
            if cap.min() < 1 - 1e-9:
                continue
            broadcast, low, high = sizes[: starts[0]].sum(), 0, 1e5
            for _ in range(60):
                copies = np.maximum(least, np.minimum(cap, (low + high) / 2 * np.sqrt(mass / size)))
                fits = least * broadcast + copies @ size <= network.mean_copies * sizes.sum() + 1e-12
                low, high = ((low + high) / 2, high) if fits else (low, (low + high) / 2)
            scale = network.users * (1 - network.rx_cache) / (1 + t)
            found.append((broadcast + scale * (mass / np.minimum(copies, cap)).sum(), coded))
    return found


@st.composite
def small_cases(draw):
    transmitters, states = draw(st.integers(1, 8)), draw(st.integers(1, 5))
    network = Network(
        users=draw(st.integers(1, 80)),
        transmitters=transmitters,
        tx_cache=draw(st.integers(4, 4 * transmitters)) / 4 / transmitters,
        rx_cache=draw(st.integers(0, states - 1)) / states,
        states=states,
    )
    weights = np.array(sorted(draw(st.lists(st.integers(0, 30), min_size=1, max_size=8).filter(any)))[::-1], float)
    sizes = draw(st.lists(st.sampled_from(draw(st.sampled_from([[1.0], [1.0, 2.0, 7.0]]))), min_size=8, max_size=8))
    least = draw(st.sampled_from([1, 1, min(2, int(network.mean_copies))]))
    return network, weights, np.array(sizes[: len(weights)]), draw(st.sampled_from([1, 2, 8, 8])), least


@pytest.mark.slow
@settings(max_examples=250)
@given(small_cases())
def test_exact_equals_brute_force_with_a_true_bound_and_the_fewest_sub_libraries(case):
    network, weights, sizes, max_coded, least = case
    solution, bound = exact.solve(Problem.of(network, weights, sizes, least_copies=least), max_coded)
    everything = brute_force(*case)
    best = min(everything)[0]
    assert solution.delay == pytest.approx(best, rel=1e-7)
    assert best * (1 - 1e-5) <= bound <= best * (1 + 1e-12)
    assert len(solution.copies) == min(coded for delay, coded in everything if delay <= best * (1 + 1e-10))


@pytest.mark.parametrize(
    ("exponent", "users", "best_known"),
    [
        (0.2, 2000, 71.2140),
        (0.6, 1000, 31.1660),
        (0.8, 2000, 49.0281),
        (1.0, 300, 10.6345),
        (1.2, 2000, 21.6),
        (1.4, 2000, 14.5502),
        (2.0, 2000, 12.9249),
    ],
)
def test_exact_reaches_the_best_known_delays(exponent, users, best_known):
    plan = cachecast.plan(dataclasses.replace(TV, users=users), cachecast.zipf(6000, exponent), rounds=0)
    assert round(plan.delay, 4) <= best_known
    assert plan.copies_by_rank().sum() <= 30_000 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_the_bound_is_within_a_fifth_of_a_percent_in_the_papers_scenarios(scenario):
    for users in scenario.users_in_paper:
        for exponent in np.linspace(0.2, 2, 10):
            network = dataclasses.replace(scenario.network, users=users)
            plan = cachecast.plan(network, cachecast.zipf(scenario.files, exponent), rounds=0)
            assert 0.998 * plan.delay <= plan.lower_bound <= plan.delay


@pytest.mark.parametrize("exponent", [0.5, 1.0, 1.4])
def test_the_bound_from_a_coarse_grid_never_passes_the_true_optimum(exponent, monkeypatch):
    problem = Problem.of(TV, cachecast.zipf(3000, exponent).weights)
    optimum = exact.solve(problem)[0].delay
    monkeypatch.setattr(exact, "_ALL_PLACES_UP_TO", 2000)
    monkeypatch.setattr(exact, "_grid", lambda *_: np.unique([0, *np.geomspace(1, 3000, 60).round().astype(int)]))
    solution, bound = exact.solve(problem)
    assert 0.7 * optimum < bound <= optimum <= solution.delay + 1e-9


def test_a_large_library_is_proved_within_one_percent():
    plan = cachecast.plan(TV, cachecast.zipf(200_000, 0.9), rounds=0)
    assert plan.lower_bound > 0.99 * plan.delay


@pytest.mark.parametrize(
    ("changes", "weights", "boundaries", "delay"),
    [
        ({}, [1] * 50, [0], 200 * 0.8 / 2 / 3),
        ({}, [7], [1], 1),
        ({}, [0] * 49 + [5], [0], 200 * 0.8 / 2 / 3),
        ({"users": 4}, [3, 2, 1], [0], 5 * 0.8 / 2),
        ({"tx_cache": 0.1}, [1] * 100, [0], 80),
        ({"tx_cache": 1}, [1] * 100, [0], 8),
        ({"rx_cache": 0}, [1] * 1000, [0], 200 / 3),
    ],
    ids=["flat", "one file", "one hit", "fewer users than states", "one copy", "every copy", "no user caches"],
)
def test_corner_cases_by_hand(changes, weights, boundaries, delay):
    network = Network(**{"users": 200, "transmitters": 10, "tx_cache": 0.3, "rx_cache": 0.2, "states": 5} | changes)
    plan = cachecast.plan(network, weights)
    assert plan.boundaries == boundaries
    assert plan.delay == pytest.approx(delay)
    for scheme in "merged", "uniform":
        assert cachecast.plan(network, weights, scheme=scheme).airtime.mean > 0


def test_order_of_the_input_does_not_matter():
    weights = cachecast.zipf(300, 0.9).weights
    shuffled = np.random.default_rng(0).permutation(weights)
    assert cachecast.plan(TV, shuffled).delay == cachecast.plan(TV, weights).delay


def test_table_two_boundaries_give_the_published_copies():
    plan = cachecast.plan(TV, cachecast.zipf(6000, 1.0), boundaries=[0, 157, 1278], rounds=0)
    assert plan.copies == pytest.approx([30.3803, 8.1446, 3.4096], abs=1e-3)


def test_algorithm_one_finds_the_papers_single_sub_library_and_never_beats_exact():
    few_users = dataclasses.replace(TV, users=300)
    assert cachecast.plan(few_users, cachecast.zipf(6000, 1.0), solver="bisection").boundaries == [1]
    theirs = cachecast.plan(TV, cachecast.zipf(6000, 0.8), solver="bisection", max_coded=3, rounds=0)
    assert len(theirs.copies) <= 3
    assert 49.0281 < theirs.lower_bound <= theirs.delay < 72


@pytest.mark.parametrize(
    ("placement", "named"),
    [
        ({"boundaries": [0, 1], "copies": [9, 4]}, "sub-library 2 has 9 copies, over its cap"),
        ({"boundaries": [0, 3000], "copies": [9, 4]}, "over the budget of 30,000"),
        ({"boundaries": [0, 3000], "copies": [5, 0.5]}, "under the least of 1"),
        ({"boundaries": [0, 5990]}, "sub-library 3 has mass"),
        ({"boundaries": [9, 3]}, "must rise"),
        ({"boundaries": [0, 3], "copies": [5]}, "needs 2 values"),
    ],
)
def test_a_broken_constraint_is_named(placement, named):
    with pytest.raises(cachecast.InputError, match=named):
        cachecast.plan(TV, cachecast.zipf(6000, 0.8), **placement)


def test_max_subfiles_gives_the_papers_states():
    assert most_states(0.1, 10**5) == 40
    assert most_states(0.02, 10**6) == 150
    assert most_states(0.1, 91_389) == 30
