import csv
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from blake3 import blake3

import cachecast
from cachecast.reading.reader import Trace
from cachecast.studies.replay import run as replay
from controller.settings import Settings
from protocol.host import progress
from tests.helpers import SMALL, SMALL_FLAGS, eventually

NAMES = [str(n) for n in range(1, 61)]


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def shifting_trace(seed=0):
    random, weights = np.random.default_rng(seed), cachecast.zipf(60, 1.2).weights
    return np.concatenate([random.choice(60, 24 * rounds, p=p) for rounds, p in ((20, weights), (40, weights[::-1]))])


def test_compare_sweeps_and_gives_the_baselines(cli, tmp_path):
    cli.run(f"compare {SMALL_FLAGS} --files 40 --vary zipf=0:1:0.5 --vary users=24,48 --rounds 100")
    rows = rows_of(tmp_path / "compare.csv")
    assert [(row["zipf"], row["users"]) for row in rows] == [(z, u) for z in ("0", "0.5", "1") for u in ("24", "48")]
    baselines = "unlimited_subfiles_delay", "single_antenna_delay", "uniform_formula_delay", "gain_bound"
    assert [float(rows[0][name]) for name in baselines] == pytest.approx([16 / 9, 8, 4, 1], rel=1e-4)
    low, mean, high = (float(rows[-1][f"paper_airtime{end}"]) for end in ("_ci95_low", "", "_ci95_high"))
    assert low < mean < high
    assert (tmp_path / "compare.png").exists()


def test_compare_gives_the_same_on_any_executor():
    sweep = {"network": SMALL, "vary": {"zipf": [0.5, 1.0], "transmitters": [4, 6]}, "files": 40, "rounds": 50}
    with ThreadPoolExecutor(2) as executor:
        assert cachecast.compare(**sweep, executor=executor) == cachecast.compare(**sweep)


def test_reproduce_redoes_the_table_and_the_figures(cli, tmp_path):
    cli.run("reproduce --out results")
    names = {
        f"{name}.{kind}" for name in ["table2", *(f"figure{n}" for n in range(1, 5))] for kind in ("csv", "png", "pdf")
    }
    assert {path.name for path in (tmp_path / "results").iterdir()} == names
    table = {(row["zipf"], row["users"]): row for row in rows_of(tmp_path / "results/table2.csv")}
    assert len(table) == 40
    assert [float(table["1.2", "2000"][key]) for key in ("published_delay", "delay")] == pytest.approx(
        [24.5544, 21.6], abs=1e-4
    )
    assert all(
        float(r["delay"]) <= min(float(r["published_delay"]), float(r["algorithm1_delay"])) + 1e-7
        for r in table.values()
    )
    flat = rows_of(tmp_path / "results/figure3.csv")[0]
    assert float(flat["dof_mean"]) == pytest.approx(270 / 11.49, rel=1e-3)


def test_the_adaptive_loop_follows_a_shift_that_ruins_a_static_plan(cli, tmp_path):
    rows = [f"{time},{NAMES[file]}\n" for time, file in enumerate(shifting_trace())]
    (tmp_path / "trace.csv").write_text("time,name\n" + "".join(reversed(rows)))
    result = cli.json(f"replay trace.csv {SMALL_FLAGS} --scheme merged --warm-up 15 --half-life 5 --plot replay.pdf")
    assert result["uniform"]["airtime"] == pytest.approx(4)
    assert result["uniform"]["moved_files"] == 0
    assert result["adaptive"]["airtime"] < 4 < result["static"]["airtime"]
    assert result["adaptive"]["moved_files"] > result["static"]["moved_files"] > 0
    assert (tmp_path / "replay.pdf").read_bytes().startswith(b"%PDF")


def test_no_plan_sees_a_request_before_serving_it():
    one, other = shifting_trace(), shifting_trace()
    other[24 * 30 :] = 7
    settings = Settings(network=SMALL, state="")
    first, second = (replay(Trace(NAMES, requests), settings, 10).tracks for requests in (one, other))
    for name in "static", "adaptive":
        assert first[name].airtime[:30] == second[name].airtime[:30]
        assert first[name].moved_files[:30] == second[name].moved_files[:30]
    # Nor may the order of first appearance leak through the catalogue.
    flipped = replay(Trace(NAMES[::-1], 59 - one), settings, 10).tracks
    assert flipped["static"].airtime == first["static"].airtime


def test_a_live_replay_drives_the_running_fleet(cli, cachecast_testbed, tmp_path):
    bed = cachecast_testbed(SMALL, dict.fromkeys(NAMES, 1), half_life=5, in_process=True)
    (tmp_path / "trace").write_text("".join(NAMES[file] + "\n" for file in shifting_trace()))
    result = cli.json("replay trace --live --warm-up 15 --state", bed.state)
    assert result["adaptive"]["airtime"] < result["static"]["airtime"]
    assert bed.status().epoch - 1 >= result["adaptive"]["replacements"] > 0


def test_compare_sweeps_the_snr(cli, tmp_path):
    rows = cli.json(
        f"compare {SMALL_FLAGS} --files 40 --vary snr_db=0:20:10 --rounds 20 --bandwidth 1kHz --file-size 125"
    )["rows"]
    alone = cachecast.plan(SMALL, cachecast.zipf(40, 0.8), snr_db=10, bandwidth=8, file_size=1, rounds=20)
    assert (
        rows[0]["uniform_seconds"] > rows[1]["uniform_seconds"] == pytest.approx(alone.uniform_seconds.mean, rel=1e-4)
    )
    assert rows[0]["no_cache_airtime"] == 12
    assert (tmp_path / "compare.png").exists()


def test_a_policy_sees_each_round_only_after_serving_it_and_is_scored_like_the_others():
    trace, seen = [NAMES[file] for file in shifting_trace()], []

    def like_static(requests):
        seen.append(requests)
        counts = Counter(name for own in seen for name in own)
        by_hash = sorted(set(trace), key=lambda name: blake3(name.encode()).digest())
        return cachecast.plan(SMALL, {name: counts[name] for name in by_hash}, rounds=0) if len(seen) == 10 else None

    result = cachecast.replay(SMALL, trace, warm_up=10, policy=like_static)
    assert [name for own in seen for name in own] == trace
    assert result.tracks["own"].airtime[:10] == result.tracks["uniform"].airtime[:10]
    assert result.summary()["own"] == pytest.approx(result.summary()["static"])
    with pytest.raises(cachecast.InputError, match="After round 1"):
        cachecast.replay(SMALL, trace, warm_up=1, policy=lambda requests: requests)


def test_a_policy_gets_no_more_room_by_planning_for_files_that_do_not_exist(caplog):
    padded = cachecast.plan(
        SMALL, cachecast.zipf(6000, 0), boundaries=[0, 60], copies=[4, 1], scheme="merged", rounds=0
    )
    summary = cachecast.replay(SMALL, NAMES * 4, warm_up=2, policy=lambda requests: padded).summary()
    assert summary["own"]["airtime"] == pytest.approx(4)
    assert "scaled down" in caplog.text


def test_replay_takes_a_policy_from_a_file_and_points_to_merged_for_a_crowd(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def stay(requests):\n    return None\n")
    (tmp_path / "trace").write_text("".join(f"{name}\n" * 24 for name in NAMES[:12]))
    result = cli.json(f"replay trace {SMALL_FLAGS} --warm-up 2 --policy mine.py:stay")
    assert result["own"] == result["uniform"]
    assert "--scheme merged" in result["notes"][0]


def test_long_work_shows_plain_progress_lines_where_there_is_no_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 0.01)
    monkeypatch.setattr(progress, "LINE_SECONDS", 0.01)
    shown = []

    def wait_for_a_line(requests):
        eventually(lambda: shown.append(capsys.readouterr().err) or "replaying rounds: " in "".join(shown))

    cachecast.replay(SMALL, NAMES * 2, warm_up=1, policy=wait_for_a_line)
    assert "\x1b" not in "".join(shown)
