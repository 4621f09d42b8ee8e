"""Replays and sweeps."""

import contextlib
import os
from pathlib import Path

from benchmarks import traces
from benchmarks.measure import COMMAND, Result, peak_memory, run_together, seconds

REPLAY_NETWORK = "--users 400 --transmitters 20 --tx-cache 0.2 --rx-cache 0.1 --states 10"


def _timed(line: str, *more: object) -> float:
    return seconds(lambda: run_together([[COMMAND, *line.split(), *map(str, more)]]))


def _replay(scheme: str, requests: int, scratch: Path) -> list[Result]:
    """The baseline counts the trace and plans once. The variable TRACE names a real one to replace the smaller."""
    trace = scratch / "trace.txt"
    if requests == 100_000 and os.environ.get("TRACE"):
        trace = Path(os.environ["TRACE"])
    else:
        trace.write_text("".join(traces.lines(traces.drifting(requests))))
    with peak_memory(of_children=True) as memory:
        ours = _timed(f"replay {REPLAY_NETWORK} --scheme {scheme}", trace)
    baseline = _timed(f"plan {REPLAY_NETWORK} --scheme {scheme} --popularity", trace)
    return [Result(f"replay {trace.name}, {requests:,} requests, {scheme}", ours, baseline, extra=memory)]


def replay_paper(requests: int, scratch: Path) -> list[Result]:
    return _replay("paper", requests, scratch)


def replay_merged(requests: int, scratch: Path) -> list[Result]:
    return _replay("merged", requests, scratch)


def sweep(cases: int, scratch: Path) -> list[Result]:
    """Zipf exponents on the demo's network, against the same sweep in one process."""
    # Imported here, or they would count in the memory of every other benchmark.
    import dask
    from distributed import LocalCluster

    network = "--users 200 --transmitters 10 --tx-cache 0.3 --rx-cache 0.2 --states 5 --files 500 --snr-db 10"
    line = f"compare {network} --vary zipf={1.6 / cases}:1.6:{1.6 / cases} --out {scratch}"
    alone = _timed(line, "--jobs", 1)
    # Before the cluster starts, since it changes this process's environment.
    in_jobs = _timed(line, "--jobs", 2)
    # Dask's default hands freed memory back to the system at once, which nearly halves the speed of a case.
    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with contextlib.closing(cluster):
        on_dask = _timed(line, "--dask", cluster.scheduler_address)
    return [
        Result(f"a sweep of {cases} cases, in two jobs", in_jobs, alone),
        Result(f"a sweep of {cases} cases, on two Dask workers", on_dask, alone),
    ]
