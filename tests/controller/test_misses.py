"""Plans for caches that leave files out, and for holders that a scheme chooses."""

import dataclasses
import itertools
import runpy

import numpy as np
import pytest

import cachecast
from controller.delivery.backhaul import best_heard, least_loaded
from controller.delivery.placement import Placement
from controller.popularity.estimator import Estimate
from controller.replacement.admission import with_newcomers
from tests.helpers import ROOT, SMALL

TABLED = cachecast.Network(users=120, transmitters=16, tx_cache=50 / 2000, rx_cache=0.25, states=4)
TIGHT = dataclasses.replace(SMALL, tx_cache=0.1)
FEMTO = runpy.run_path(str(ROOT / "examples/femtocaching.py"))


def tabled_plan(exponent, backhaul, scheme, rounds):
    options = {"snr_db": 20, "file_size": 10**8, "min_copies": 0, "backhaul": backhaul, "rounds": rounds}
    return cachecast.plan(TABLED, cachecast.zipf(2000, exponent), scheme=scheme, **options)


class TopFiles(cachecast.Scheme):
    """So many copies of the top files, in one pass with no broadcast."""

    def __init__(self, count):
        self.count = count

    def copies(self, network, popularity):
        return self.count * (np.arange(len(popularity)) < 800 // self.count)

    def serve(self, round):
        return np.ones(len(round.ranks))


# The figures in these two tests are from an independent simulation of the same model.
@pytest.mark.parametrize(
    ("exponent", "backhaul", "copies", "seconds", "hit_ratio"),
    [
        (0.8, 250e3, 16, 2305, 0.354),
        (0.8, 1.25e6, 1, 526, 0.792),
        (1.1, 12.5e6, 16, 191, 0.648),
        (1.1, 250e3, 1, 766, 0.924),
    ],
)
def test_a_round_takes_its_air_and_its_busiest_backhaul(exponent, backhaul, copies, seconds, hit_ratio):
    plan = tabled_plan(exponent, backhaul, TopFiles(copies), rounds=600)
    assert plan.seconds.mean == pytest.approx(seconds, rel=0.015)
    assert plan.hit_ratio == pytest.approx(hit_ratio, abs=0.0005)


@pytest.mark.slow
@pytest.mark.parametrize(("exponent", "backhaul", "coarse_best"), [(0.8, 12.5e6, 271), (1.1, 1.25e6, 277)])
def test_fastest_beats_a_coarse_search(exponent, backhaul, coarse_best):
    plan = tabled_plan(exponent, backhaul, "fastest", rounds=1000)
    assert plan.seconds.mean < coarse_best
    assert plan.copies_by_rank().sum() <= 800


@pytest.mark.parametrize(("tx_cache", "exponent"), [(0.1, 0.6), (0.5, 1.4)])
def test_hybrid_is_not_behind_any_baseline_and_keeps_no_copy_of_what_users_hold(tx_cache, exponent):
    network = dataclasses.replace(SMALL, tx_cache=tx_cache)
    options = {"snr_db": 15, "min_copies": 0, "backhaul": 2e6, "rounds": 400}
    plan = cachecast.plan(network, cachecast.zipf(300, exponent), scheme="hybrid", **options)
    assert len(plan.baseline_seconds) == 6
    assert plan.seconds.mean < 1.03 * min(plan.baseline_seconds.values())
    assert [part.copies for part in plan.sub_libraries if part.cached == 1] == [0]


def test_the_hit_ratio_and_the_backhauls_bytes_are_those_of_a_hand_calculation():
    network = cachecast.Network(users=2, transmitters=1, tx_cache=1 / 3, rx_cache=0, states=1)
    plan = cachecast.plan(network, {"a": 5, "b": 3, "c": 2}, scheme="fastest", min_copies=0, file_size=1000)
    assert plan.copies_by_rank().tolist() == [1, 0, 0]
    assert plan.hit_ratio == pytest.approx(0.5)
    assert plan.backhaul_bytes == pytest.approx(1000 * ((1 - 0.7**2) + (1 - 0.8**2)))
    assert any("no --backhaul" in note for note in plan.notes)


def test_with_no_snr_a_backhaul_puts_the_fewest_misses_first():
    plan = cachecast.plan(TIGHT, cachecast.zipf(100, 0.8), scheme="fastest", min_copies=0, backhaul=1e6, rounds=20)
    assert plan.copies_by_rank().tolist() == [1] * 40 + [0] * 60


def test_each_miss_goes_to_the_transmitter_with_least_to_fetch_the_largest_first():
    chosen = least_loaded(np.array([0, 0, 0, 0, 2, 2]), np.array([1.0, 5, 3, 3, 1, 2]), transmitters=2)
    assert chosen.tolist() == [0, 0, 1, 1, 1, 0]
    assert least_loaded(np.array([0, 0, 0, 1]), np.ones(4), transmitters=2).tolist() == [0, 1, 0, 0]


def test_a_miss_goes_to_the_transmitter_that_its_weakest_user_hears_best():
    power = np.array([[9.0, 2, 0], [0, 3, 8], [1, 0, 2]])
    assert best_heard(power, misses=np.array([0, 1, 1, 2]), users=np.array([2, 0, 1, 0])).tolist() == [2, 1, 0]


def test_small_caches_are_refused_with_the_way_out():
    with pytest.raises(cachecast.InputError, match="--min-copies 0"):
        cachecast.plan(TIGHT, cachecast.zipf(40, 1))
    with pytest.raises(cachecast.InputError, match="merged cannot leave files out"):
        cachecast.plan(TIGHT, cachecast.zipf(40, 1), scheme="merged", min_copies=0)
    with pytest.raises(cachecast.InputError, match="paper cannot leave files out"):
        cachecast.Testbed(TIGHT, cachecast.zipf(40, 1), min_copies=0)
    with pytest.raises(cachecast.InputError, match="--backhaul"):
        cachecast.plan(TIGHT, cachecast.zipf(40, 1), scheme="fastest", min_copies=0, backhaul=0)


def test_a_scheme_that_cannot_leave_files_out_keeps_them_all_and_says_so():
    plan = cachecast.plan(SMALL, cachecast.zipf(40, 1), min_copies=0, rounds=20)
    assert plan.copies == cachecast.plan(SMALL, cachecast.zipf(40, 1), rounds=0).copies
    assert any("paper cannot leave files out" in note for note in plan.notes)


def test_a_plan_keeps_a_floor_of_two_copies():
    network = cachecast.Network(users=200, transmitters=10, tx_cache=0.25, rx_cache=0.2, states=5)
    plans = (cachecast.plan(network, cachecast.zipf(400, 1.5), min_copies=floor, rounds=0) for floor in (1, 2))
    assert [plan.copies_by_rank().min() for plan in plans] == [1, 2]


def newcomers(weights, sizes, sampled=None):
    """Files 0 to 2 have one copy, and the others none. It gives the files that are held afterwards."""
    placement = Placement(np.array([1, 1, 1, 2, 2]), (1.0, 1.0, 0.0))
    weights = np.array(weights, dtype=float)
    found = with_newcomers(placement, Estimate(weights, weights * bool(sampled)), np.array(sizes, dtype=float))
    return found and np.flatnonzero(found.file_copies()).tolist()


def test_a_popular_file_pushes_out_as_many_of_the_least_popular_as_it_needs():
    assert newcomers([50, 9, 20, 1, 45], sizes=[1, 1, 1, 1, 1]) == [0, 2, 4]
    assert newcomers([50, 9, 20, 1, 45], sizes=[1, 1, 1, 1, 2]) == [0, 4]
    assert newcomers([50, 9, 20, 44, 45], sizes=[1, 2, 1, 1, 1]) == [0, 2, 3, 4]
    assert newcomers([50, 9, 20, 44, 45], sizes=[1, 1, 1, 1, 1]) == [0, 3, 4]


def test_no_file_comes_in_for_a_small_lead_for_luck_or_at_the_cost_of_a_better_one():
    assert newcomers([50, 9, 20, 1, 17], sizes=[1, 1, 1, 1, 1]) is None
    assert newcomers([50, 9, 20, 1, 30], sizes=[1, 1, 1, 1, 1], sampled=True) is None
    assert newcomers([50, 9, 20, 1, 45], sizes=[1, 1, 1, 1, 3]) is None
    assert newcomers([50, 9, 20, 1, 999], sizes=[1, 1, 1, 1, 4]) is None


class Given(cachecast.Scheme):
    def __init__(self, matrix):
        self.matrix = matrix

    def holders(self, network, popularity, topology):
        return self.matrix


@pytest.mark.parametrize(
    ("matrix", "complaint"),
    [
        (np.eye(4)[[1, 1, 1, 0]], r"'Given' has a `holders` that overfills tx-1: it would hold 0\.75 .* room for 0\.5"),
        (np.eye(4)[:, :3], "4 files by 4 transmitters"),
        (2 * np.eye(4), "other values than true and false"),
        (np.diag([1, 1, 0, 1]), "rank 3 0 holder.*--min-copies 0"),
        ("all", "returned 'all'"),
    ],
)
def test_holders_that_make_no_sense_are_refused(matrix, complaint):
    with pytest.raises(cachecast.InputError, match=complaint):
        cachecast.plan(SMALL, cachecast.zipf(4, 1), scheme=Given(matrix), rounds=0)


def test_times_are_for_the_very_holders():
    """The one user hears tx-0 at 30 dB and tx-1 at 10 dB, so each file takes the time of its own link."""
    network = cachecast.Network(users=1, transmitters=2, tx_cache=0.5, rx_cache=0, states=1)
    place = cachecast.Topology([[0, 20]], snr_db=30)
    fading = -np.log((np.arange(10**5) + 0.5) / 10**5)
    for order, snr in zip(itertools.permutations(range(2)), (1000, 10), strict=True):
        scheme = Given(np.eye(2)[list(order)])
        plan = cachecast.plan(network, {"a": 1, "b": 0}, scheme=scheme, topology=place, file_size=10**6, rounds=5)
        assert plan.holders == [(tx,) for tx in order]
        assert plan.seconds.mean == pytest.approx(8e6 / 20e6 / np.log2(1 + snr * fading).mean(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("backhaul", [2e5, 2e7])
def test_fastest_is_no_slower_than_femtocaching(backhaul):
    network = FEMTO["NETWORK"]
    greedy = FEMTO["FemtoCaching"]()
    greedy.backhaul = backhaul
    options = {"topology": cachecast.Topology.standard(network, 500, seed=3), "min_copies": 0, "backhaul": backhaul}
    ours, theirs = (cachecast.plan(network, cachecast.zipf(200, 0.9), scheme=s, **options) for s in ("fastest", greedy))
    assert ours.seconds.mean < 1.005 * theirs.seconds.mean


def test_a_saved_plan_keeps_its_holders_its_floor_and_its_subfiles(tmp_path):
    network = dataclasses.replace(TIGHT, max_subfiles=10)
    scheme = Given(np.eye(20, 4, dtype=bool) | np.eye(20, 4, k=1, dtype=bool))
    plan = cachecast.plan(network, cachecast.zipf(20, 1), scheme=scheme, min_copies=0, backhaul=5e5, rounds=10)
    cachecast.save_plan(plan, tmp_path / "plan.json")
    loaded = cachecast.load_plan(tmp_path / "plan.json")
    assert loaded.holders == [(0, 1), (1, 2), (2, 3), (3,)] + [()] * 16
    assert loaded.network == network
    assert (loaded.min_copies, loaded.backhaul, loaded.hit_ratio) == (0, 5e5, plan.hit_ratio)
    assert '"version": 4' in (tmp_path / "plan.json").read_text()
