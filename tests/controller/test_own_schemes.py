"""A user's scheme can do whatever a built-in one does."""

import numpy as np
import pytest

import cachecast
from controller.schemes.fingerprint import fingerprint_of
from tests.helpers import SMALL

NETWORK = cachecast.Network(users=48, transmitters=8, tx_cache=0.25, rx_cache=0.25, states=4)
POPULARITY = cachecast.zipf(60, 1.4)
TOWN = cachecast.Topology.standard(NETWORK, side=600, seed=7)


class Borrowed(cachecast.Scheme):
    def __init__(self, source, delivery):
        self.source = source
        self.delivery = delivery

    def copies(self, network, popularity):
        return cachecast.scheme(self.source).copies(network, popularity)

    def caches(self, network, popularity):
        return cachecast.scheme(self.source).caches(network, popularity)


class Power(cachecast.Scheme):
    def __init__(self, exponent):
        self.exponent = exponent

    def copies(self, network, popularity):
        weights = popularity.weights**self.exponent
        return (1 + (network.mean_copies - 1) * weights / weights.mean()).clip(max=network.transmitters)


@pytest.mark.parametrize("name", ["fastest", "hybrid"])
def test_our_copies_and_our_delivery_are_as_fast_in_a_users_scheme(name):
    ours = cachecast.plan(NETWORK, POPULARITY, scheme=name, topology=TOWN, rounds=100)
    theirs = cachecast.plan(NETWORK, POPULARITY, scheme=Borrowed(name, "fastest"), topology=TOWN, rounds=100)
    assert theirs.copies_by_rank() == pytest.approx(ours.copies_by_rank())
    assert theirs.seconds.mean == pytest.approx(ours.seconds.mean, rel=0.03)
    assert theirs.delivery_gains == {}


def test_a_scheme_is_told_of_a_delivery_that_would_be_much_faster(caplog):
    slow = Borrowed("merged", "paper")
    plan = cachecast.plan(NETWORK, POPULARITY, scheme=slow, rounds=400)
    quick = cachecast.plan(NETWORK, POPULARITY, scheme=Borrowed("merged", "merged"), rounds=400)
    assert plan.delivery_gains["merged"] == pytest.approx(plan.airtime.mean / quick.airtime.mean, rel=0.05)
    assert any('delivery = "merged"' in note for note in plan.notes)
    assert not any("delivery =" in note for note in quick.notes)
    cachecast.compare(NETWORK, {"zipf": [1.4]}, files=60, schemes=[slow], rounds=20)
    assert 'delivery = "merged"' in caplog.text
    with cachecast.Testbed(NETWORK, POPULARITY, scheme=slow, clock="virtual") as bed:
        assert any('delivery = "merged"' in note for note in bed.deliver().notes)


def test_a_saved_plan_keeps_its_delivery_on_a_fleet_without_its_code(tmp_path):
    plan = cachecast.plan(NETWORK, POPULARITY, scheme=Borrowed("uniform", "paper"))
    cachecast.save_plan(plan, tmp_path / "plan.json")
    with cachecast.Testbed(NETWORK, POPULARITY, scheme="merged", clock="virtual") as bed:
        bed.pin(tmp_path / "plan.json")
        # 48 users · 3/4 uncached, over 2 copies · 2 states at once.
        assert bed.status().plan.airtime == pytest.approx(9)


def test_a_class_can_build_on_a_built_in_one():
    class Slower(type(cachecast.scheme("merged"))):
        delivery = "paper"

    plan = cachecast.plan(NETWORK, POPULARITY, scheme=Slower)
    ours = cachecast.plan(NETWORK, POPULARITY, scheme=cachecast.scheme("merged"))
    assert plan.scheme == "Slower"
    assert ours.scheme == "merged"
    assert plan.copies == ours.copies
    assert plan.airtime.mean > ours.airtime.mean


def test_a_round_says_what_a_choice_would_cost():
    network = cachecast.Network(users=4, transmitters=2, tx_cache=1, rx_cache=0, states=1)
    seen = []

    class Asking(Power):
        def serve(self, round):
            seen.append((len(set(round.ranks)), round.cost([0] * 4), round.cost([1] * 4), round.cost([1, 2, 3, 4])))
            return min([[0] * 4, [1] * 4], key=round.cost)

    plan = cachecast.plan(network, cachecast.zipf(3, 2), scheme=Asking(0), rounds=30)
    distinct, as_broadcasts, in_one_pass, in_four_passes = np.array(seen).T
    assert as_broadcasts == pytest.approx(distinct)
    assert in_one_pass == pytest.approx(2)
    assert in_four_passes == pytest.approx(4)
    assert plan.airtime.mean == pytest.approx(np.minimum(distinct, 2).mean())


@pytest.mark.parametrize("delivery", ["hybrid", "", None])
def test_an_unknown_delivery_is_refused(delivery):
    with pytest.raises(cachecast.InputError, match=r"Borrowed.*paper, merged, fastest"):
        cachecast.plan(NETWORK, POPULARITY, scheme=Borrowed("merged", delivery))


def test_a_fleet_follows_a_scheme_whose_attribute_has_changed(tmp_path):
    def started_with(scheme):
        with cachecast.Testbed(SMALL, POPULARITY, scheme=scheme, state=tmp_path, clock="virtual") as bed:
            return bed.status().epoch, bed.where("1").copies

    assert started_with(Power(0)) == (1, 2)
    assert started_with(Power(0)) == (1, 2)
    assert started_with(Power(1)) == (2, 4)


def holding(value):
    scheme = Power(0)
    scheme.value = value
    return scheme


@pytest.mark.parametrize(
    "make",
    [
        lambda n: np.append(np.zeros(5000), n)[::-1],
        lambda n: {"a": [1, (2, n)]},
        lambda n: lambda: n,
        lambda n: {"x", str(n)},
        Power,
    ],
)
def test_a_fingerprint_follows_the_values_in_a_scheme(make):
    assert fingerprint_of(holding(make(1))) == fingerprint_of(holding(make(1)))
    assert fingerprint_of(holding(make(1))) != fingerprint_of(holding(make(2)))
