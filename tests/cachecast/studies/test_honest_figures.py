"""Predicted seconds come true, and no figure gains from a failure."""

import csv
import dataclasses
import json

import numpy as np
import pytest

import cachecast
from tests.helpers import ROOT, SMALL

FLEET = 'users = 24\ntransmitters = 4\ntx-cache = 0.5\nrx-cache = "1/3"\nstates = 3\nfiles = 30\nzipf = 1.4\n'
SHUFFLE = '[[event]]\nat = "3m"\nshuffle = true\n'


def run(folder, text, **options):
    (folder / "case.toml").write_text(text)
    return cachecast.run(folder / "case.toml", out=folder / "out", **options)


def column_of(path, name):
    with path.open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "side", "power", "file_size"),
    [("uniform", None, "total", 300), ("merged", None, "total", 20_000), ("fastest", 200, "each", 10_000)],
)
def test_predicted_seconds_are_those_of_real_bytes(scheme, side, power, file_size):
    popularity = cachecast.zipf(40, 0.7)
    place = {"topology": cachecast.Topology.standard(SMALL, side, seed=5)} if side else {"snr_db": 15}
    options = {"scheme": scheme, "power": power, "file_size": file_size, **place}
    plan = cachecast.plan(SMALL, popularity, fec=True, rounds=200, **options)
    ideal = cachecast.plan(SMALL, popularity, rounds=200, **options)
    with cachecast.Testbed(SMALL, popularity, clock="virtual", fec=True, **options) as bed:
        measured = bed.deliver(rounds=10, fec=True, snr_db=place.get("snr_db"), power=power).seconds
        assert bed.status().plan.seconds == pytest.approx(measured, rel=0.1)
    assert plan.seconds.mean == pytest.approx(measured, rel=0.1)
    assert ideal.seconds.mean < 0.85 * measured


def test_seconds_are_called_ideal_unless_they_are_those_of_real_codes(cli):
    line = "plan --users 24 --transmitters 4 --tx-cache 0.5 --rx-cache 1/3 --states 3 --files 9 --rounds 9"
    assert "--fec gives" in cli.run(f"{line} --snr-db 10").stdout
    assert "--snr-db" in cli.refuses(f"{line} --fec")


def test_a_move_that_never_arrives_has_no_realised_gain(tmp_path):
    text = f'{FLEET}scheme = "uniform"\nhalf-life = 2\nfile-size = "1MB"\n[experiment]\nduration = "30m"\n'

    def realised(backhaul):
        run(tmp_path, text + backhaul + SHUFFLE, scheme="paper")
        return column_of(tmp_path / "out/history.csv", "realised_gain")[0]

    assert realised("backhaul = 1\n") < realised("") - 0.05


def test_a_blackout_is_no_part_of_the_mean_airtime(tmp_path):
    events = "".join(f'[[event]]\nat = "90s"\nkill = "tx-{tx}"\n' for tx in range(4))
    result = run(tmp_path, f'{FLEET}scheme = "uniform"\n[experiment]\nduration = "20m"\n{events}')
    # 24 users · 2/3 uncached, over 2 copies · 2 states at once.
    assert result["airtime"] == pytest.approx(4)
    assert result["uniform_airtime"] == pytest.approx(4)
    assert result["failed_share"] == pytest.approx(0.9)


def test_each_round_has_the_time_of_the_first_placement_and_refills_are_counted(tmp_path):
    result = run(tmp_path, f'{FLEET}scheme = "hybrid"\nhalf-life = 2\n[experiment]\nduration = "15m"\n{SHUFFLE}')
    airtimes, first = (column_of(tmp_path / "out/rounds.csv", name) for name in ("airtime", "first_airtime"))
    assert first[:3] == pytest.approx(airtimes[:3])
    assert np.mean(first[-5:]) > 1.3 * np.mean(airtimes[-5:])
    # At least one new file for each user.
    assert result["refill_bytes"] >= 24 * 4096 * 2 / 3
    assert any("refill" in note for note in result["notes"])


def test_failing_requests_wins_no_gain():
    class OneCopy(cachecast.Scheme):
        def copies(self, network, popularity):
            return [1] * len(popularity)

    network = dataclasses.replace(SMALL, transmitters=16, tx_cache=0.25)
    (row,) = cachecast.compare(network, {"side": [3000]}, files=60, zipf=0.2, schemes=[OneCopy], rounds=50)
    assert row["OneCopy_unreachable"] > 0.5
    assert row["OneCopy_seconds"] < row["uniform_seconds"]
    assert row["OneCopy_gain"] < 1


@pytest.mark.slow
def test_measured_rounds_have_paired_intervals_and_the_radio_can_be_varied():
    options = {"files": 20, "zipf": 1.4, "snr_db": 20, "file_size": 1500, "rounds": 20, "schemes": ["merged"]}
    nulled, matched = cachecast.compare(SMALL, {"precoder": ["zf", "mrt"]}, deliver_rounds=3, **options)
    assert nulled["merged_delivered_gain_ci95_low"] < nulled["merged_delivered_gain"]
    assert nulled["uniform_delivered_seconds"] < matched["uniform_delivered_seconds"]
    with pytest.raises(cachecast.InputError, match="--deliver"):
        cachecast.compare(SMALL, {"csi_error": [0.1]}, **options)


def test_an_events_time_can_be_swept_but_not_a_scheme_that_is_given(tmp_path):
    text = f'{FLEET}[experiment]\nduration = "5m"\n[[event]]\nat = 0\nkill = "controller"\n'
    cases = run(tmp_path, text, vary={"event.1.at": ["1m", "4m"]})["cases"]
    assert [case["failed_requests"] for case in cases] == [4 * 24, 24]
    with pytest.raises(cachecast.InputError, match="only one"):
        run(tmp_path, text, scheme="merged", vary={"scheme": ["paper", "uniform"]})


def test_a_run_keeps_the_file_of_its_scheme(tmp_path, monkeypatch):
    run(tmp_path, f'{FLEET}[experiment]\nduration = "3m"\n', scheme=f"{ROOT}/examples/own_scheme.py:SquareRoot")
    monkeypatch.chdir(tmp_path / "out")
    scheme = json.loads((tmp_path / "out/run.json").read_text())["command"][-1].removeprefix("--scheme=")
    assert not scheme.startswith("/")
    cachecast.run("experiment.toml", out="again", scheme=scheme)
    assert (tmp_path / "out/again/rounds.csv").read_text() == (tmp_path / "out/rounds.csv").read_text()
