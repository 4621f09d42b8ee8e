"""python -m benchmarks [--json] [--once] [NAME ...]"""

import argparse
import json
import math
import multiprocessing
import os
import platform
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import fleet, gains, misses, planning, radio, studies, time_and_history, topology, viewers
from benchmarks.measure import Result, peak_memory
from cachecast.cli.output import table

# Most run at sizes ten times apart, to show how time and memory grow.
BENCHMARKS = {
    planning.plan: (6000, 60_000, 100_000, 10**6),
    planning.plan_merged: (6000, 60_000),
    planning.migration: (600, 6000),
    planning.count_trace: (10**6, 10**7),
    fleet.fill_large: (1024, 10_240),
    fleet.fill_small: (30_000, 300_000),
    fleet.start: (6000, 60_000),
    fleet.new_hit: (600, 6000),
    fleet.many_agents: (100, 1000),
    fleet.fill_from_origin: (1024, 10_240),
    fleet.read_index: (60, 600),
    fleet.reports: (10**6, 10**7),
    radio.coded_round: (16 << 10, 160 << 10),
    radio.whole_round: (200, 2000),
    radio.level_with_the_air: (256 << 10,),
    radio.decoder: (100, 1000),
    topology.holders: (500, 1000),
    topology.plan_fastest: (500,),
    topology.spread_round: (4 << 10,),
    topology.many_links: (10**7,),
    misses.small_caches: (10_000,),
    misses.hybrid_and_baselines: (1000,),
    misses.plan_a_hundredth: (10**6,),
    gains.predictions: (40,),
    gains.headline: (4,),
    viewers.gateway: (8, 80),
    viewers.an_hour_of_viewers: (120, 2000),
    time_and_history.virtual_hours: (1, 10),
    time_and_history.experiment: (24,),
    time_and_history.read_history: (5000, 50_000),
    studies.replay_paper: (100_000, 10**6),
    studies.replay_merged: (100_000, 10**6),
    studies.sweep: (8, 80),
}
MOST_RUNS, SLOW_SECONDS = 5, 15
# Its two sizes are compared with each other, which one run of each is too noisy for.
ALWAYS_REPEATED = {fleet.many_agents}
MEMORY_LIMITS_MB = {
    (planning.plan, 10**6): 1000,
    (misses.plan_a_hundredth, 10**6): 1000,
    (viewers.an_hour_of_viewers, 2000): 1000,
}


def measure(benchmark, size) -> list[Result]:
    # Or this run would wait on the last one's writes.
    os.sync()
    with tempfile.TemporaryDirectory() as scratch, peak_memory() as memory:
        results = benchmark(size, Path(scratch))
    results[0].extra = memory | results[0].extra
    if limit := MEMORY_LIMITS_MB.get((benchmark, size)):
        results.append(Result(f"{results[0].work}: largest process", memory["peak_mb"], 1, "MB", limit))
    return results


def typical(benchmark, size, most_runs) -> list[Result]:
    """For each figure, the run with the median ratio. Slow benchmarks get fewer runs."""
    print(f"{benchmark.__name__} at {size:,}", file=sys.stderr)
    runs, started, slow = [], time.monotonic(), math.inf if benchmark in ALWAYS_REPEATED else SLOW_SECONDS
    while len(runs) % 2 == 0 or (len(runs) < most_runs and (time.monotonic() - started) / len(runs) < slow):
        # A fresh process, so that its peak memory is this run's alone.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            runs.append(fresh.submit(measure, benchmark, size).result())
    medians = []
    for results in zip(*runs, strict=True):
        ordered = sorted(results, key=lambda result: result.ratio)
        medians.append(median := ordered[len(runs) // 2])
        if len(runs) > 1:
            median.extra |= {"least_ratio": ordered[0].ratio, "most_ratio": ordered[-1].ratio}
    return medians


def run(benchmark, most_runs) -> list[Result]:
    by_size = [typical(benchmark, size, most_runs) for size in BENCHMARKS[benchmark]]
    if benchmark is fleet.many_agents:
        for small, large in zip(*by_size, strict=True):
            large.baseline, large.limit = small.value, 10
    return [result for results in by_size for result in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=" ".join(benchmark.__name__ for benchmark in BENCHMARKS))
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--once", action="store_true", help="run each once, and not several times for a median")
    options = parser.parse_args()
    if unknown := set(options.names) - {benchmark.__name__ for benchmark in BENCHMARKS}:
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    chosen = [benchmark for benchmark in BENCHMARKS if not options.names or benchmark.__name__ in options.names]
    results = [result for benchmark in chosen for result in run(benchmark, 1 if options.once else MOST_RUNS)]
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    if options.json:
        rows = [vars(result) | {"ratio": result.ratio, "verdict": result.verdict} for result in results]
        return print(json.dumps({"machine": machine, "results": rows}))
    print(machine)
    return table("work|>ours|>baseline|>ratio|>limit|verdict|also", map(_row, results))


def _row(result: Result) -> list[str]:
    relative = result.baseline != 1
    return [
        result.work,
        f"{result.value:.4g} {result.unit}",
        f"{result.baseline:.4g} {result.unit}" if relative else "",
        f"{result.ratio:.2f}" if relative else "",
        f"{result.limit:.3g}" if result.limit else "",
        result.verdict,
        ", ".join(f"{name} {value:.4g}" for name, value in result.extra.items()),
    ]
