import csv
import dataclasses
import os
import signal

import pytest
from distributed import LocalCluster

import cachecast
from tests.helpers import SMALL, SMALL_FLAGS, eventually

FLAT = {"files": 600, "zipf": 0, "rounds": 20}


def test_memory_sharing_fills_in_the_curve_of_time_against_memory(cli, tmp_path):
    """With t of 0, 1, 2 and 3 states, uniform placement takes 12, 4, 4/3 and 0 files."""
    rows = cli.json(f"compare {SMALL_FLAGS} --files 600 --zipf 0 --rounds 20 --vary rx_cache=0:1:1/6 --snr-db 10")[
        "rows"
    ]
    assert [row["uniform_airtime"] for row in rows] == pytest.approx([12, 8, 4, 8 / 3, 4 / 3, 2 / 3, 0])
    assert [row["memory_sharing"] for row in rows] == [False, True] * 3 + [False]
    # Two holders serve two of those who miss at once, but a lone one still needs a whole file.
    misses = [1 - sixths / 6 for sixths in range(7)]
    expected = [24 * miss / 2 + 24 * miss * (1 - miss) ** 23 / 2 for miss in misses]
    assert [row["most_popular_airtime"] for row in rows] == pytest.approx(expected)
    assert rows[1]["uniform_seconds"] == pytest.approx((rows[0]["uniform_seconds"] + rows[2]["uniform_seconds"]) / 2)
    assert {row["no_cache_seconds"] for row in rows} == {rows[0]["no_cache_seconds"]}
    assert (tmp_path / "compare.png").exists()


def test_unlimited_subfiles_with_several_antennas_is_never_worse_than_limited():
    rows = cachecast.compare(SMALL, {"users": [3, 24, 96]}, **FLAT)
    assert [row["unlimited_subfiles_multi_antenna_delay"] for row in rows] == pytest.approx([2 / 3, 16 / 10, 64 / 34])
    assert all(row["unlimited_subfiles_multi_antenna_delay"] <= row["uniform_delay"] for row in rows)


def test_measured_seconds_stand_beside_the_formulas_and_a_failed_case_keeps_its_row(cli, tmp_path):
    flags = f"compare {SMALL_FLAGS} --files 40 --rounds 20 --file-size 2000 --vary snr_db=20,-40 --deliver"
    good, bad = cli.json(f"{flags} --jobs 2", status=1)["rows"]
    assert 1 < good["delivered_seconds"] / good["merged_seconds"] < 2.5
    assert bad["snr_db"] == -40
    assert "hopeless" in bad["error"]
    assert "delay" not in bad
    assert [bool(row["error"]) for row in csv.DictReader((tmp_path / "compare.csv").open())] == [False, True]
    options = {"files": 40, "zipf": 0.8, "rounds": 20, "file_size": 2000, "deliver": True}
    network = dataclasses.replace(SMALL, rx_cache=0.333333)
    assert cachecast.compare(network, {"snr_db": [20, -40]}, **options) == [good, bad]


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_rows_though_a_worker_is_killed():
    vary = {"users": [24, 30, 36, 42], "tx_cache": [0.5, 0.75]}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        victim = cluster.workers[0].pid

        def kill_one(done, total):
            if done == 1:
                os.kill(victim, signal.SIGKILL)

        rows = cachecast.compare(SMALL, vary, dask=cluster.scheduler_address, progress=kill_one, **FLAT)
    assert rows == cachecast.compare(SMALL, vary, **FLAT)


@pytest.mark.slow
def test_a_case_is_tried_again_where_the_only_worker_with_cachecast_dies():
    def hide_cachecast():
        import importlib.metadata

        def version(name):
            raise importlib.metadata.PackageNotFoundError(name)

        importlib.metadata.version = version

    vary = {"users": [24, 30, 36, 42]}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        victim = cluster.workers[0].pid
        with cluster.get_client() as client:
            client.run(hide_cachecast, workers=[cluster.workers[1].worker_address])

        def kill_one(done, total):
            if done == 1:
                os.kill(victim, signal.SIGKILL)

        rows = cachecast.compare(SMALL, vary, dask=cluster.scheduler_address, progress=kill_one, **FLAT)
    assert rows == cachecast.compare(SMALL, vary, **FLAT)


def test_an_interrupted_sweep_keeps_the_rows_that_it_has(cli, tmp_path):
    sweep = cli.start(f"compare {SMALL_FLAGS} --files 400 --vary zipf=0:2:0.001 --jobs 2")
    table = tmp_path / "compare.csv"
    eventually(lambda: table.exists() and table.read_text().count("\n") > 2)
    sweep.send_signal(signal.SIGINT)
    assert sweep.wait(60) == 130
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert 2 <= len(rows) < 2001
    assert all(float(row["merged_airtime"]) > 0 for row in rows)
    assert f"has the {len(rows)} row(s)" in sweep.output()
    assert "Traceback" not in sweep.output()
