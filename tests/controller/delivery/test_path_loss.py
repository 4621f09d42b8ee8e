import dataclasses

import numpy as np
import pytest
from scipy.special import exp1

import cachecast
from controller.delivery.rates import mean_rates
from controller.delivery.stream_rate import SHANNON
from tests.helpers import SMALL, TV

DEMO = cachecast.Network(users=200, transmitters=10, tx_cache=0.3, rx_cache=0.2, states=5)


def test_the_standard_topology_has_the_textbooks_grid_losses_and_power():
    network = cachecast.Network(users=2000, transmitters=16, tx_cache=0.25, rx_cache=0, states=1)
    topology = cachecast.Topology.standard(network, side=400, seed=3)
    assert topology.transmitter_positions[[0, 1, 4, 15]].tolist() == [[50, 50], [150, 50], [50, 150], [350, 350]]
    assert topology.snr_db == pytest.approx(23 + 12.04 + 94, abs=0.01)
    flat = np.linalg.norm(topology.user_positions[:, None] - topology.transmitter_positions, axis=-1)
    shadowing = topology.loss_db - (30.5 + 36.7 * np.log10(np.hypot(flat, 10)))
    assert shadowing.mean() == pytest.approx(0, abs=0.06)
    assert shadowing.std() == pytest.approx(4, abs=0.06)
    assert np.array_equal(topology.loss_db, cachecast.Topology.standard(network, side=400, seed=3).loss_db)


@pytest.mark.parametrize("scheme", ["paper", "merged", "uniform"])
@pytest.mark.parametrize("network", [DEMO, dataclasses.replace(SMALL, users=7, tx_cache=0.6)], ids=["demo", "tiny"])
def test_equal_losses_give_the_closed_form(network, scheme):
    options = {"popularity": cachecast.zipf(60, 1.3), "scheme": scheme, "rounds": max(200, 30_000 // network.users)}
    topology = cachecast.Topology(np.full((network.users, network.transmitters), 95), snr_db=107)
    lossy = cachecast.plan(network, topology=topology, **options)
    closed = cachecast.plan(network, snr_db=12, **options)
    assert lossy.seconds.mean == pytest.approx(closed.seconds.mean, rel=0.02)
    assert lossy.uniform_seconds.mean == pytest.approx(closed.uniform_seconds.mean, rel=0.02)
    assert lossy.baseline_seconds == pytest.approx(closed.baseline_seconds, rel=0.02)
    assert lossy.holder_gain == pytest.approx(1, abs=0.01)


def test_one_transmitter_serves_its_users_one_after_another():
    network = cachecast.Network(users=4, transmitters=1, tx_cache=1, rx_cache=0, states=1)
    snr = 10 ** np.array([3.0, 1.0, 0.0, -1.0])
    symbols_a_bit = (np.log(2) / (np.exp(1 / snr) * exp1(1 / snr))).sum()
    topology = cachecast.Topology([[70], [90], [100], [110]], snr_db=100)
    plan = cachecast.plan(network, [1] * 50, scheme="uniform", topology=topology, bandwidth=8, file_size=1)
    assert (plan.seconds.mean, plan.baseline_seconds["no_cache"]) == pytest.approx([symbols_a_bit] * 2, rel=0.005)


def test_rates_under_path_loss_match_plain_zero_forcing_on_many_draws():
    random = np.random.default_rng(0)
    snr = 10 ** random.uniform(0, 3, (30, 3))
    ours = mean_rates(SHANNON, snr, np.array([0]), (0, 1, 2), np.array([1, 1 / 2, 1 / 3]), draws=400)[0]
    for streams in 1, 2, 3:
        users = np.column_stack([np.zeros(20_000, int), random.integers(30, size=(20_000, streams - 1))])
        gains = np.sqrt(snr[users] / 2) * random.standard_normal((*users.shape, 6)).view(complex)
        gain = 1 / (np.abs(np.linalg.pinv(gains)[..., 0]) ** 2).sum(axis=1)
        assert ours[streams - 1] == pytest.approx(np.log2(1 + gain / streams).mean(), rel=0.04)


def test_a_user_with_no_link_is_left_out_with_a_note():
    losses = np.full((24, 4), 90.0)
    losses[0] = np.inf
    plan = cachecast.plan(SMALL, [1] * 40, scheme="uniform", topology=cachecast.Topology(losses, 110))
    assert np.isfinite(plan.seconds.mean)
    assert plan.unreachable == pytest.approx(1 / 24)
    assert any("4.17% of requests" in note for note in plan.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exponent", "snr_db", "no_cache", "most_popular", "planned"),
    [(0.8, 0, 26_501, 11_582, 9960), (1.2, 10, 8176, 890, 700)],
)
def test_baselines_in_seconds_match_the_reference_and_notes_go_by_them(
    exponent, snr_db, no_cache, most_popular, planned
):
    plan = cachecast.plan(
        TV, cachecast.zipf(6000, exponent), scheme="merged", snr_db=snr_db, file_size=10**8, rounds=200
    )
    seconds = plan.summary()["baseline_seconds"]
    assert seconds["no_cache"] == pytest.approx(no_cache, abs=1)
    assert seconds["most_popular"] == pytest.approx(most_popular, abs=1)
    assert seconds["most_popular_planned"] == pytest.approx(planned, rel=0.02)
    assert plan.baselines["most_popular_planned"] > plan.airtime.mean
    assert any("most_popular_planned beats this plan" in note for note in plan.notes)


def test_with_fewer_users_than_states_a_plan_is_no_worse_than_uniform(tmp_path):
    plan = cachecast.plan(dataclasses.replace(TV, users=20), cachecast.zipf(1000, 0.8), rounds=10)
    assert (plan.delay, plan.uniform_delay, plan.lower_bound) == pytest.approx([36 / 5] * 3)
    cachecast.save_plan(plan, tmp_path / "plan.json")
    assert cachecast.load_plan(tmp_path / "plan.json").summary() == plan.summary()


@pytest.mark.parametrize("scheme", ["paper", "merged", "uniform"])
def test_a_plan_says_when_fewer_states_would_be_faster(scheme):
    def notes(states):
        network = cachecast.Network(users=100, transmitters=5, tx_cache=1, rx_cache=0.1, states=states)
        return [note for note in cachecast.plan(network, [1] * 5000, scheme=scheme).notes if "Fewer states" in note]

    assert "--states 20" in notes(40)[0]
    assert "6.00" in notes(40)[0]
    assert notes(20) == []
