"""The runner of sweeps survives its workers, and they do not survive it."""

import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import psutil
import pytest

import cachecast
from cachecast.studies import sweep
from tests.helpers import SMALL, eventually

pytestmark = pytest.mark.slow


def test_a_dying_worker_costs_at_most_the_cases_that_were_running():
    with sweep.workers(jobs=2) as pool:
        # Signal 0 does nothing.
        results = dict(sweep.results(signal.raise_signal, [0] * 5 + [signal.SIGKILL] + [0] * 30, pool))
    assert "worker died" in str(results[5])
    assert sum(result is None for result in results.values()) >= 32


def test_workers_end_with_a_killed_parent():
    script = (
        "import time\nfrom cachecast.studies import sweep\n"
        "with sweep.workers(jobs=2) as pool:\n    for _ in sweep.results(time.sleep, [0, 999, 999], pool): "
        "print(flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        workers = psutil.Process(parent.pid).children(recursive=True)
        os.kill(parent.pid, signal.SIGKILL)

    def is_over(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(workers) >= 2
    eventually(lambda: all(map(is_over, workers)), 20)


def test_a_lost_scheduler_ends_the_sweep():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:

        def lose_it(done, total):
            if done == 1:
                cluster.close()

        with pytest.raises(cachecast.FleetError, match="scheduler"):
            vary = {"zipf": [number / 100 for number in range(100)]}
            cachecast.compare(SMALL, vary, files=30, rounds=5, dask=cluster.scheduler_address, progress=lose_it)


def test_a_worker_without_cachecast_is_named_and_left_running(tmp_path, caplog):
    distributed = pytest.importorskip("distributed")
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if "cachecast" not in package.name:
            (tmp_path / package.name).symlink_to(package)
    options = {"n_workers": 0, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        address = cluster.scheduler_address
        flags = ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--local-directory", str(tmp_path)]
        # With -S it has only the folder that it starts in.
        command = [sys.executable, "-S", "-m", "distributed.cli.dask_worker", address, *flags]
        with subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""}) as worker:
            try:
                eventually(lambda: cluster.scheduler.workers, 60)
                with pytest.raises(cachecast.FleetError, match="No worker of the Dask cluster has cachecast"):
                    cachecast.compare(SMALL, {"zipf": [1]}, files=30, rounds=5, dask=address)
                cluster.scale(1)
                eventually(lambda: len(cluster.scheduler.workers) == 2, 60)
                rows = cachecast.compare(SMALL, {"zipf": [0.5, 1, 1.5]}, files=30, rounds=5, dask=address)
                assert [row.get("error") for row in rows] == [None] * 3
                assert "lacks cachecast, so it gets no cases" in caplog.text
                assert worker.poll() is None
            finally:
                worker.kill()
