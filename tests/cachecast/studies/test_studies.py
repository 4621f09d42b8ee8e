import csv

import numpy as np
import pytest
from distributed import Client

import cachecast
from cachecast.studies.replay import run as replay
from controller.popularity.reading.reader import Trace
from controller.settings import Settings
from tests.helpers import SMALL, SMALL_FLAGS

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


def test_compare_gives_the_same_on_a_dask_cluster():
    sweep = {"network": SMALL, "vary": {"zipf": [0.5, 1.0], "transmitters": [4, 6]}, "files": 40, "rounds": 50}
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert cachecast.compare(**sweep, executor=cluster.get_executor()) == cachecast.compare(**sweep)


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
    assert (result["uniform"]["airtime"], result["uniform"]["moved_files"]) == (pytest.approx(4), 0)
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
