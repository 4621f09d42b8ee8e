from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cachecast
from controller.delivery.medium import AIRTIME
from controller.delivery.placement import Placement
from controller.delivery.requests import Requests
from controller.placement.problem import Problem
from controller.placement.solvers.airtime_bound import lower_bound
from controller.popularity.estimator import Estimate
from controller.replacement.placer import Placer
from controller.schemes.registry import MERGED
from tests.helpers import SMALL, TV


def airtimes(network, placement, files):
    return MERGED.delivery.serve(Requests(network, files), placement, AIRTIME).airtime()


def by_hand(network, requests, copies, broadcast):
    """Every slot in turn, with each state's cheapest runs found by trying every cut."""
    loads = []
    for state in range(network.states):
        lanes = sorted((copies[f] for f in requests[state :: network.states] if f not in broadcast), reverse=True)
        cheapest = [0]
        for end, least in enumerate(lanes, 1):
            cheapest.append(min(cheapest[start] + max(1, (end - start) / least) for start in range(end)))
        loads.append(cheapest[-1])
    return len(broadcast) + sum(map(max, combinations(loads, network.states_per_subfile + 1))) / network.subfiles


@given(
    st.lists(st.lists(st.integers(0, 5), min_size=24, max_size=24), min_size=1, max_size=3),
    st.lists(st.integers(1, 4), min_size=6, max_size=6),
)
def test_a_round_takes_the_best_of_the_choices_tried(rounds, copies):
    placement = Placement(np.array(copies), (1.0, 1.0, 2.0, 3.0, 4.0))
    for requests, found in zip(rounds, airtimes(SMALL, placement, np.array(rounds)), strict=True):
        counts = Counter(requests)
        most_asked = sorted(sorted(counts), key=counts.get, reverse=True)
        tried = [by_hand(SMALL, requests, copies, most_asked[:j]) for j in range(7)]
        every = (by_hand(SMALL, requests, copies, own) for size in range(7) for own in combinations(counts, size))
        assert min(every) - 1e-9 <= found <= min(tried) + 1e-9


@pytest.fixture(scope="module")
def tv_plan():
    return cachecast.plan(TV, cachecast.zipf(6000, 0.8), scheme="merged")


def placement_of(plan):
    return Placement(np.searchsorted(plan.boundaries, np.arange(6000), side="right"), (1.0, *plan.copies))


@pytest.mark.parametrize(("crowd", "reference"), [(0.1, 52.6), (0.5, 35.5), (0.9, 13.8)])
def test_a_flash_crowd_takes_the_reference_airtime(tv_plan, crowd, reference):
    weights = (1 - crowd) * tv_plan.popularity.weights + crowd * (np.arange(6000) == 5999)
    requests = np.random.default_rng(0).choice(6000, (100, 2000), p=weights)
    assert 0.9 * reference < airtimes(TV, placement_of(tv_plan), requests).mean() < 1.02 * reference
    (times,) = Placer(TV, MERGED, np.ones(6000), 5.0, 50).times(
        weights, [(MERGED.delivery, placement_of(tv_plan))], rounds=200
    )
    assert times.airtime.mean == pytest.approx(reference, rel=0.03)


def test_a_crowd_that_a_broadcast_serves_is_no_reason_to_move(tv_plan):
    weights, placer = (
        0.7 * tv_plan.popularity.weights + 0.3 * (np.arange(6000) == 5999),
        Placer(TV, MERGED, np.ones(6000), 5.0, 50),
    )
    assert placer.gain(Estimate.of_table(weights), placement_of(tv_plan), placer.propose(weights)).apparent < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exponent", "most_popular", "uniform_merged", "merged"),
    [(0.8, 174.8, 71.8, 55.4), (1.0, 99.3, 64.0, 40.6), (1.2, 43.5, 49.8, 26.9), (1.6, 4.7, 26.8, 14.6)],
)
def test_baselines_match_the_reference_and_a_winner_is_named(exponent, most_popular, uniform_merged, merged):
    plan = cachecast.plan(TV, cachecast.zipf(6000, exponent), scheme="merged", rounds=300)
    assert plan.baselines.pop("most_popular_planned") < most_popular
    assert plan.baselines == pytest.approx(
        {"no_cache": 400, "most_popular": most_popular, "uniform_merged": uniform_merged}, rel=0.01
    )
    assert plan.airtime_lower_bound < plan.airtime.mean < 1.01 * merged
    assert ["know the popularity" in note for note in plan.notes] == [True] * (exponent == 1.6)


def test_the_gap_on_tv_is_proved_under_five_percent(tv_plan):
    assert 0 < tv_plan.airtime_gap < 0.05


@pytest.mark.parametrize("seed", range(10))
def test_no_placement_and_no_choice_of_broadcasts_beats_the_bound(seed):
    random = np.random.default_rng(seed)
    states, per_subfile = [(1, 0), (2, 1), (3, 1), (3, 2), (2, 0)][seed % 5]
    network = cachecast.Network(
        users=4 + seed % 2,
        transmitters=3,
        tx_cache=random.choice([1, 1.4, 2]) / 3,
        rx_cache=per_subfile / states,
        states=states,
    )
    chances = np.sort(random.dirichlet([1.5] * 3))[::-1]
    choices = [own for size in range(4) for own in combinations(range(3), size)]
    best = min(
        sum(
            chances[list(asked)].prod() * min(by_hand(network, asked, copies, own) for own in choices)
            for asked in product(range(3), repeat=network.users)
        )
        for copies in product((1, 2, 3), repeat=3)
        if sum(copies) <= 3 * network.mean_copies + 1e-9
    )
    assert 0.4 * best < lower_bound(Problem.of(network, chances)) <= best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("snr_db", "uniform", "merged", "small"),
    [(0, 372.7, 283.0, 64.38), (10, 80.74, 61.31, 17.02), (20, 28.43, 21.57, 7.536), (30, 14.33, 11.13, 4.043)],
)
def test_seconds_match_the_reference(snr_db, uniform, merged, small):
    link = {"snr_db": snr_db, "bandwidth": 8000, "file_size": 1000, "rounds": 200}
    plan = cachecast.plan(
        TV, cachecast.zipf(6000, 0.8), scheme="merged", boundaries=[0, 210, 957, 2196], copies=[16, 7, 5, 4], **link
    )
    demo = cachecast.Network(users=200, transmitters=10, tx_cache=0.3, rx_cache=0.2, states=5)
    found = plan.uniform_seconds, plan.seconds, cachecast.plan(demo, cachecast.zipf(500, 1), **link).uniform_seconds
    assert [seconds.mean for seconds in found] == pytest.approx([uniform, merged, small], rel=0.005)
