import dataclasses
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cachecast
from controller.delivery.airtime import pass_airtime
from controller.delivery.schedule import Part, ticks_of
from tests.helpers import TV

FIVE_STATES = cachecast.Network(users=30, transmitters=8, tx_cache=0.5, rx_cache=0.4, states=5)


def test_a_pass_takes_the_sum_over_slots_of_the_slowest_state():
    loads = np.array([3.0, 0, 7, 1, 2])
    assert pass_airtime(FIVE_STATES, loads) == pytest.approx(sum(map(max, combinations(loads, 3))) / 10)


@given(st.lists(st.tuples(st.integers(1, 8), st.integers(1, 300)), min_size=1, max_size=30))
def test_a_schedule_sends_every_byte_once_to_no_more_users_than_a_stream_has_holders(jobs):
    parts = [Part(user, b"", 0, size, tuple(range(holders))) for user, (holders, size) in enumerate(jobs)]
    sent = {part: [] for part in parts}
    for tick in ticks_of(FIVE_STATES, [[part] for part in parts]):
        for lanes in tick.lanes:
            assert len({lane.part.user for lane in lanes}) == len(lanes)
            for part, offset in lanes:
                assert len(lanes) <= len(part.holders)
                sent[part] += range(offset, offset + tick.length)
    assert all(sorted(offsets) == list(range(-(-part.stop // 10))) for part, offsets in sent.items())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exponent", "users", "published", "uniform", "paper", "merged"),
    [
        (0.4, 500, [0, 1923], 18.69, 23.35, 18.69),
        (0.8, 1000, [0, 785], 36.00, 34.27, 30.07),
        (0.8, 2000, [0, 191, 1439], 72.00, 63.37, 55.56),
        (1.6, 300, [1], 11.49, 10.99, 7.67),
    ],
)
def test_airtimes_match_independent_simulations(exponent, users, published, uniform, paper, merged):
    network, popularity = dataclasses.replace(TV, users=users), cachecast.zipf(6000, exponent)
    theirs = cachecast.plan(network, popularity, boundaries=published)
    assert theirs.uniform_airtime.mean == pytest.approx(uniform, rel=0.01)
    assert theirs.airtime.mean == pytest.approx(paper, rel=0.02)
    assert any("Try --scheme merged" in note for note in theirs.notes) == (paper > uniform)
    ours = cachecast.plan(network, popularity, scheme="merged")
    assert ours.airtime.mean <= 1.01 * merged
    assert all(copies.is_integer() for copies in ours.copies)
    assert ours.copies_by_rank().sum() <= 30_000


@pytest.mark.parametrize("seed", range(12))
def test_merged_is_never_worse_than_uniform(seed):
    random = np.random.default_rng(seed)
    network = cachecast.Network(
        users=random.integers(2, 300), transmitters=8, tx_cache=random.uniform(0.125, 1), rx_cache=0.25, states=4
    )
    plan = cachecast.plan(
        network, cachecast.zipf(int(random.integers(1, 400)), random.uniform(0, 1.5)), scheme="merged"
    )
    assert plan.airtime.mean <= plan.uniform_airtime.mean * (1 + 1e-9) + 2 * plan.airtime.margin
    assert plan.copies_by_rank().sum() <= network.mean_copies * plan.files + 1e-6
