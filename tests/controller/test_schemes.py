"""Every scheme, ours or a user's, has one airtime wherever it is asked for."""

import dataclasses
import runpy

import numpy as np
import pytest

import cachecast
from cachecast.studies import replay
from controller.evaluation.media import medium_of
from controller.evaluation.traffic import Traffic
from controller.schemes.registry import SCHEMES
from tests.helpers import ROOT, SMALL, SMALL_FLAGS, reversed_zipf

EXAMPLE = ROOT / "examples/own_scheme.py"
OWN = [f"{EXAMPLE}:SquareRoot", runpy.run_path(EXAMPLE)["TopAtUsers"]()]
POPULARITY = cachecast.zipf(30, 1.1)


@pytest.mark.parametrize("scheme", [*SCHEMES, *OWN], ids=lambda scheme: getattr(scheme, "name", scheme)[-12:])
def test_plan_status_replay_and_real_bytes_agree(scheme, tmp_path):
    rounds = 4
    plan = cachecast.plan(SMALL, POPULARITY, scheme=scheme)
    cachecast.save_plan(plan, tmp_path / "plan.json")
    (drawn,) = Traffic.of(SMALL, POPULARITY.weights, np.ones(30)).drawn(rounds, seed=5)
    names = [POPULARITY.names[file] for file in drawn.files.ravel()]
    with cachecast.Testbed(SMALL, POPULARITY, scheme=scheme, file_size=7200, clock="virtual") as bed:
        assert bed.status().plan.airtime == pytest.approx(plan.airtime.mean)
        bed.pin(tmp_path / "plan.json")
        assert bed.status().plan.airtime == pytest.approx(plan.airtime.mean, rel=0.01)
        report = bed.deliver(requests=names)
        assert bed.deliver(requests=names[:24], fec=True, snr_db=25).ok
    replayed = replay.replay(
        SMALL, names[:24] + names, scheme=scheme, library=POPULARITY.names, warm_up=1, policy=lambda _: plan
    )
    assert report.ok
    # A fleet cuts a fractional copy at a whole byte.
    assert report.predicted_airtime == pytest.approx(replayed.summary()["own"]["airtime"], rel=1 / 7200)
    assert report.airtime == pytest.approx(report.predicted_airtime, rel=0.01)
    assert abs(report.airtime - plan.airtime.mean) <= 3 * plan.airtime.std / rounds**0.5 + 0.01


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [([2, 2], "30"), (["two"] * 30, "number"), ([np.nan] * 30, "nan"), ([0] * 30, "from 1"), ([4] * 30, "budget")],
)
def test_nonsense_is_refused_under_the_schemes_name(answer, complaint):
    class Careless(cachecast.Scheme):
        def copies(self, network, popularity):
            return answer

    with pytest.raises(cachecast.InputError, match=f"Careless.*{complaint}"):
        cachecast.plan(SMALL, POPULARITY, scheme=Careless())


def test_a_scheme_that_raises_leaves_the_fleet_as_it_was():
    class Fussy(cachecast.Scheme):
        def copies(self, network, popularity):
            return [2 / (popularity.names[0] == "1")] * len(popularity)

    with cachecast.Testbed(SMALL, POPULARITY, scheme=Fussy(), clock="virtual") as bed:
        with pytest.raises(cachecast.InputError, match=r"Fussy.*ZeroDivisionError"):
            bed.update(reversed_zipf(30, 1.1))
        assert bed.where("1").rank == 1
        assert bed.status().epoch == 1
        assert bed.status().health == "converged"


def test_compare_and_up_take_a_scheme_from_a_file(cli):
    line = f"compare {SMALL_FLAGS} --files 30 --rounds 20 --vary side=200 --topologies 2 --schemes uniform,{OWN[0]}"
    (row,) = cli.json(line, "--jobs", 1)["rows"]
    alone = cachecast.plan(SMALL, cachecast.zipf(30, 0.8), scheme=OWN[0]).airtime.mean
    assert row["square-root_airtime"] == pytest.approx(alone, rel=0.1)
    assert row["uniform_airtime"] == pytest.approx(4, rel=0.1)
    cli.start(f"up {SMALL_FLAGS} --files 30 --scheme {OWN[0]}")
    assert cli.converged()["plan"]["scheme"] == "square-root"


def test_no_baseline_serves_a_user_in_less_than_a_file():
    network = cachecast.Network(users=4, transmitters=8, tx_cache=1, rx_cache=0, states=1)
    baselines = cachecast.plan(network, cachecast.zipf(100, 0)).baselines
    assert baselines == pytest.approx(dict.fromkeys(baselines, 1))


@pytest.mark.parametrize("power", ["total", "each"])
def test_fastest_beats_the_others_in_a_steep_place_and_real_bytes_confirm_its_gain(power, monkeypatch):
    # By the formula alone, since two samples of the scheduler differ by a few percent even on one placement.
    monkeypatch.setattr("controller.evaluation.slot_sample.SlotSample.learn_from", lambda *_: None)
    network = cachecast.Network(users=48, transmitters=8, tx_cache=0.25, rx_cache=0.25, states=4)
    popularity = cachecast.zipf(60, 1.4)
    options = {"topology": cachecast.Topology.standard(network, side=300, seed=7), "power": power}
    plans = {
        name: cachecast.plan(network, popularity, scheme=name, rounds=200, fec=True, **options)
        for name in ("merged", "fastest")
    }
    rivals = (
        plans["merged"].seconds.mean,
        plans["merged"].uniform_seconds.mean,
        plans["merged"].baseline_seconds["uniform_merged"],
    )
    assert plans["fastest"].seconds.mean <= min(rivals)
    seconds = {}
    for scheme in "uniform", "fastest":
        with cachecast.Testbed(network, popularity, scheme=scheme, clock="virtual", file_size=24_000, **options) as bed:
            report = bed.deliver(rounds=2, fec=True, power=power)
            seconds[scheme] = np.array([report.ideal_seconds, report.seconds])
    predicted, measured = seconds["uniform"] / seconds["fastest"]
    assert measured > 1.2
    assert predicted == pytest.approx(measured, rel=0.15)


def test_a_plan_does_not_depend_on_what_was_planned_before_it():
    options = {"topology": cachecast.Topology.standard(SMALL, side=300, seed=11), "rounds": 20}
    plans = [cachecast.plan(SMALL, POPULARITY, scheme=name, **options) for name in ("fastest", "hybrid", "fastest")]
    medium_of.cache_clear()
    assert plans[0].seconds == plans[2].seconds
    assert plans[1].seconds == cachecast.plan(SMALL, POPULARITY, scheme="hybrid", **options).seconds


def test_hybrid_reports_what_receivers_must_refill():
    with cachecast.Testbed(SMALL, cachecast.zipf(30, 1.5), scheme="hybrid", clock="virtual") as bed:
        assert bed.status().plan.cached[0] == 1
        refill = bed.update(reversed_zipf(30, 1.5)).refill_bytes
    # At least the new top file, and at most a whole cache, for each user.
    assert 24 * 4096 * 2 / 3 <= refill <= 24 * 10 * 4096 * 1.001


def test_a_user_whom_nobody_reaches_is_counted_apart_and_an_unheard_transmitter_does_no_harm():
    losses = np.full((24, 4), 95.0)
    losses[0] = 200
    losses[:, 3] = np.inf
    network = dataclasses.replace(SMALL, tx_cache=0.75)
    plan = cachecast.plan(network, POPULARITY, scheme="fastest", topology=cachecast.Topology(losses, 120), rounds=50)
    assert plan.unreachable == pytest.approx(1 / 24, abs=0.01)
    assert plan.seconds.mean < 0.01


def test_a_slot_precoder_sets_the_beams_and_the_powers():
    def zero_forcing(gains, holds, avoided, noise, power):
        weights = np.zeros(holds.shape, complex)
        for stream, held in enumerate(holds):
            users = [stream, *np.flatnonzero(avoided[stream])]
            beam = np.linalg.pinv(gains[users][:, held])[:, 0]
            weights[stream, held] = beam / np.linalg.norm(beam) * (power / len(holds)) ** 0.5
        return weights

    with cachecast.Testbed(SMALL, POPULARITY, scheme="uniform", file_size=1500, clock="virtual") as bed:
        options = {"fec": True, "bandwidth": np.float32(1e6)}
        ours = bed.deliver(snr_db=10, **options)
        tenth = bed.deliver(snr_db=20, slot_precoder=lambda *slot: zero_forcing(*slot, 0.1), **options)
    assert tenth.ok
    assert tenth.seconds == pytest.approx(ours.seconds, rel=0.15)


@pytest.mark.parametrize(("exponent", "published"), [(1.0, 24.8), (1.4, 7.35)])
def test_with_more_subfiles_hybrid_matches_the_rule_of_sheshjavani_et_al(exponent, published):
    network = cachecast.Network(users=100, transmitters=1, tx_cache=1, rx_cache=0.1, states=10, max_subfiles=252)
    plan = cachecast.plan(network, cachecast.zipf(1000, exponent), scheme="hybrid", rounds=4000)
    assert plan.airtime.mean == pytest.approx(published, rel=0.015)
    assert max(share for share in plan.cached if share < 1) > 0.1


def test_a_limit_below_the_networks_own_subfiles_is_refused():
    with pytest.raises(cachecast.InputError, match="no less than the 45 subfiles"):
        cachecast.Network(users=100, transmitters=1, tx_cache=1, rx_cache=0.2, states=10, max_subfiles=44)
