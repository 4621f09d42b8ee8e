import numpy as np
import pytest

import cachecast
from controller.popularity.estimator import Estimate, Estimator
from controller.replacement.placer import Placer
from controller.schemes.registry import PAPER

NETWORK = cachecast.Network(users=200, transmitters=10, tx_cache=0.3, rx_cache=0.2, states=5)
TRUTH = cachecast.zipf(800, 0.8).weights
PLACER = Placer(NETWORK, PAPER, np.ones(800), 3.0, 10)


def moves(estimate, current):
    proposal = PLACER.propose(estimate.weights, current)
    return (gain := PLACER.gain(estimate, current, proposal)).verdict(0.02)[0], gain, proposal


def test_a_request_counts_half_after_a_half_life_however_it_is_batched():
    whole, single = Estimator(np.ones(2), 100), Estimator(np.ones(2), 100)
    requests = np.array([0] + [1] * 100)
    whole.observe(requests)
    for request in requests:
        single.observe(np.array([request]))
    assert whole.settle()[0] == pytest.approx(0.5)
    assert single.settle() == pytest.approx(whole.settle())


def test_an_unseen_file_keeps_a_small_share_however_long_the_stream():
    estimator = Estimator(np.array([1.0, 1.0, 0.0]), 50)
    estimator.observe(np.tile([0, 1], 200_000))
    weights = estimator.estimate().weights
    assert 0 < weights[2] / weights.sum() < 0.02


@pytest.mark.parametrize("requests", [1000, 5000, 50_000])
def test_fresh_samples_of_one_popularity_do_not_churn_though_they_seem_to_gain(requests):
    random = np.random.default_rng(requests)
    first, *later = random.multinomial(requests, TRUTH, 11).astype(float)
    current = PLACER.propose(first)
    outcomes = [moves(Estimate.of_table(table, first), current) for table in later]
    assert not any(move for move, _, _ in outcomes)
    assert all(gain.apparent > (0.02 if requests < 50_000 else 0) for _, gain, _ in outcomes)


def test_a_steady_stream_moves_nothing_and_a_shift_is_followed():
    random, estimator, current = np.random.default_rng(0), Estimator(TRUTH, 5000), PLACER.propose(TRUTH)
    for _ in range(25):
        estimator.observe(random.choice(800, 1000, p=TRUTH))
        assert not moves(estimator.estimate(), current)[0]
    estimator.observe(random.choice(800, 2000, p=TRUTH[::-1]))
    move, _, proposal = moves(estimator.estimate(), current)
    assert move
    assert proposal.file_copies()[-1] > 2 * current.file_copies()[-1]


def test_a_new_hit_in_an_otherwise_unchanged_table_is_not_taken_for_noise():
    old = np.random.default_rng(0).multinomial(3000, TRUTH).astype(float)
    new, current = old.copy(), PLACER.propose(old)
    new[np.flatnonzero(old == 0)[:2]] = 100
    assert moves(Estimate.of_table(new, placed_on=old), current)[0]


def test_ties_keep_the_order_that_is_in_place():
    current = PLACER.propose(np.concatenate([np.linspace(1, 1.001, 700), np.full(100, 20.0)]))
    proposal = PLACER.propose(np.concatenate([np.ones(700), np.full(100, 20.0)]), current)
    order = np.argsort(current.groups, kind="stable")
    assert all(
        proposal.groups[order][current.groups[order] == g].max() <= proposal.groups[current.groups > g].min()
        for g in range(1, current.groups.max())
    )


def test_a_big_unpopular_file_is_not_broadcast_for_the_sake_of_small_popular_ones():
    """Broadcast costs 100,010 bytes a round. Coding all costs 26.7 requests of about 11 bytes."""
    placer = Placer(NETWORK, PAPER, np.array([10.0, 100_000.0]), 3.0, 10)
    assert placer.propose(np.array([100_000.0, 1.0])).groups[1] > 0
