"""Experiments in which users ask at their own times."""

import csv
import json
import math

import pytest
from scipy.special import exp1

import cachecast

ONE_LANE = """
users = 500
transmitters = 1
tx-cache = 1
rx-cache = 0
states = 1
files = 2000
zipf = 0
file-size = 1000
snr-db = 0
scheme = "uniform"
threshold = 0.99
"""
TOWN = """
users = 120
transmitters = 16
tx-cache = 0.25
rx-cache = 0.25
states = 4
files = 200
zipf = 1.0
snr-db = 20
scheme = "uniform"
"""
SMALL = (
    'users = 24\ntransmitters = 4\ntx-cache = 0.5\nrx-cache = "1/3"\nstates = 3\nfiles = 12\nsnr-db = 20\n'
    'file-size = "5MB"\n'
)


def run(folder, text, **options):
    (folder / "timed.toml").write_text(text)
    return cachecast.run(folder / "timed.toml", out=folder / "out", **options)


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.3, 0.5])
def test_one_lane_meets_the_formula_for_a_request_that_ends_with_its_round(tmp_path, load):
    # A file takes one second at the mean rate of Rayleigh fading at 0 dB.
    bandwidth = 8000 / (math.e * exp1(1) / math.log(2))
    text = f"{ONE_LANE}bandwidth = {bandwidth}\n[experiment]\nduration = {2500 / load}\narrivals = {load}\n"
    result = run(tmp_path, text)
    wait = load / (2 * (1 - load))
    assert result["air_busy"] == pytest.approx(load, rel=0.06)
    assert result["latency_mean"] == pytest.approx(1 + wait * (1 + 2 * load) / (1 + load), rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("megabits", "stall_share", "start"), [(5, 0, 0.9), (8, 0.206, 6.1)])
def test_viewers_stall_and_start_as_in_an_independent_simulation(tmp_path, megabits, stall_share, start):
    text = f'{TOWN}file-size = {megabits * 75_000_000}\n[experiment]\nduration = "1h"\n'
    result = run(tmp_path, f'{text}[viewers]\nbitrate = "{megabits}Mbit/s"\n')
    assert result["stall_share"] == pytest.approx(stall_share, abs=0.02)
    assert result["start_delay_median"] == pytest.approx(start, rel=0.25)


def test_a_trace_keeps_its_times_and_users_and_says_so_where_it_does_not(tmp_path):
    lines = [f"2030-01-01T00:{minute:02}:30,{user},{minute + 1}\n" for minute, user in enumerate([7, 3, 7, 20])]
    (tmp_path / "trace.csv").write_text("when,user,name\n" + "".join(lines))
    text = f'{SMALL}[experiment]\nduration = "10 minutes"\ntrace = "trace.csv"\n'
    assert any('arrivals = "trace"' in note for note in run(tmp_path, text)["notes"])
    result = run(tmp_path, f'{text}arrivals = "trace"\n')
    requests = [(row["time"], row["user"], row["name"]) for row in rows_of(tmp_path / "out/requests.csv")]
    assert requests == [("0", "7", "1"), ("60", "3", "2"), ("120", "7", "3"), ("180", "20", "4")]
    assert any("sorted by 'when'" in note for note in result["notes"])


def test_a_blackout_fails_viewers_and_counts_as_stalls(tmp_path):
    viewers = f'{SMALL}[experiment]\nduration = "4m"\n[viewers]\nbitrate = "500kbit/s"\n'
    calm = run(tmp_path, viewers)
    events = "".join(f'[[event]]\nat = "2m"\nkill = "tx-{tx}"\n' for tx in range(4))
    dark = run(tmp_path, viewers + events)
    assert calm["stall_share"] == 0
    assert calm["failed_requests"] == 0
    # Half of the time, less what the buffers held.
    assert 0.4 < dark["stall_share"] < 0.5
    assert dark["failed_requests"] > 24


def test_each_round_has_the_time_of_uniform_placement_and_of_the_first_one(tmp_path):
    viewers = '[experiment]\nduration = "2m"\n[viewers]\nbitrate = "2Mbit/s"\nidle = "5s"\n'
    kill = '[[event]]\nat = "1m"\nkill = "tx-0"\n'
    run(tmp_path, f'{SMALL}scheme = "uniform"\n{viewers}{kill}')
    rows = rows_of(tmp_path / "out/rounds.csv")
    rounds = [{name: float(value) for name, value in row.items()} for row in rows]
    # Until the loss, all three placements are the same one.
    for each in (each for each in rounds if each["time"] < 60):
        assert each["uniform_seconds"] == pytest.approx(each["seconds"])
        assert each["first_airtime"] == pytest.approx(each["airtime"])
    after = [each for each in rounds if 60 <= each["time"] < 80]
    assert sum(each["seconds"] for each in after) > 1.05 * sum(each["first_seconds"] for each in after)
    # A lone user lacks two thirds of its segment, and every file here is five whole segments.
    lone = [each["uniform_airtime"] for each in rounds if each["requests"] == 1]
    assert lone
    assert lone == pytest.approx([2 / 3] * len(lone))


def test_viewers_outlast_a_restart_of_the_controller_and_their_recipe_runs_again(tmp_path, cli):
    events = '[[event]]\nat = 30\nkill = "controller"\n[[event]]\nat = 35\nrestart = "controller"\n'
    text = f'{SMALL}[experiment]\nduration = 90\n[viewers]\nbitrate = "500kbit/s"\nidle = "5s"\n{events}'
    assert run(tmp_path, text)["failed_requests"] == 0
    command = json.loads((tmp_path / "out/run.json").read_text())["command"]
    cachecast.run(tmp_path / "out" / command[2], out=tmp_path / "again")
    assert (tmp_path / "again/requests.csv").read_text() == (tmp_path / "out/requests.csv").read_text()


def test_a_sweep_over_seeds_has_intervals(tmp_path):
    text = f'{SMALL}[experiment]\nduration = 40\n[viewers]\nbitrate = "1M"\n'
    result = run(tmp_path, text, vary={"bitrate": ["1Mbit/s", "40Mbit/s"]}, seeds=2)
    light, heavy = rows_of(tmp_path / "out/summary.csv")
    one, other = (case["airtime"] for case in result["cases"][:2])
    assert float(light["airtime"]) == pytest.approx((one + other) / 2)
    assert float(light["airtime_ci95_high"]) - float(light["airtime"]) == pytest.approx(12.706 * abs(one - other) / 2)
    assert float(light["air_busy"]) < float(heavy["air_busy"])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (SMALL.replace("snr-db = 20", "") + "[experiment]\nduration = 9\narrivals = 1", "line 11, arrivals.*snr-db"),
        (f'{SMALL}[experiment]\nduration = 9\narrivals = "trace"', "no trace"),
        (f'{SMALL}[experiment]\nduration = 9\n[viewers]\nbitrate = "1M"\nbuffer = 2', "line 13, buffer"),
        (f'{SMALL}[experiment]\nduration = 9\narrivals = 1\n[viewers]\nbitrate = "1M"', "either"),
        (f'{SMALL}[experiment]\nduration = 9\n[viewers]\nsegment = "2s"', "bitrate: it is missing"),
    ],
)
def test_a_mistake_in_the_demand_is_refused(tmp_path, text, complaint):
    with pytest.raises(cachecast.InputError, match=complaint):
        run(tmp_path, text)
