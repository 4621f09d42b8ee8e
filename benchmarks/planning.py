"""The solvers, and the trace reader."""

import sys
from pathlib import Path

import numpy as np
import pyarrow
from pyarrow import csv, parquet

import cachecast
from benchmarks.measure import COMMAND, Result, peak_memory, run_together, seconds
from controller.delivery.placement import Placement
from controller.network import SCENARIOS
from controller.placement import assignment
from controller.placement.holders import Assignment, movement
from controller.placement.problem import Problem
from controller.placement.solvers import bisection, exact
from controller.replacement.placer import Placer
from controller.schemes.registry import scheme_named

TV = SCENARIOS["tv"].network


# It gives every name and its count to Python, as a plan needs them.
_DUCKDB = """
import sys, duckdb
duckdb.execute(f"SELECT name, count(*) FROM {sys.argv[1]} GROUP BY name", [sys.argv[2]]).fetchall()
"""
_DUCKDB_SOURCES = {
    "CSV": "read_csv(?)",
    "spaces": "read_csv(?, delim = ' ', header = false, names = ['time', 'name', 'size'])",
    "Parquet": "read_parquet(?)",
}


def plan(files: int, scratch: Path) -> list[Result]:
    """The slowest of three exponents, bound included."""
    cases = []
    for exponent in 0.4, 0.8, 1.2:
        problem = Problem.of(TV, np.arange(1.0, files + 1) ** -exponent)
        (solution, bound), theirs = exact.solve(problem), bisection.solve(problem)
        times = seconds(lambda: exact.solve(problem), 3), seconds(lambda: bisection.solve(problem))  # noqa: B023
        cases.append((*times, 100 * (1 - bound / solution.delay), solution.delay / theirs.delay))
    ours, baseline, gap, delay = np.max(cases, axis=0).tolist()
    name, allowed = f"plan {files:,} files", {6000: 0.5, 10**6: 10}.get(files)
    return [
        Result(name, ours, baseline, limit=allowed and allowed / baseline),
        Result(f"{name}: delay over bisection's", delay, 1, "", 1 + 1e-9),
        Result(f"{name}: proven gap", gap, 1, "%", 1),
    ]


def plan_merged(files: int, scratch: Path) -> list[Result]:
    """The slowest of three exponents, with the bound on airtime and the rounds."""
    popularities = [cachecast.zipf(files, exponent) for exponent in (0.8, 1.0, 1.2)]
    ours = max(seconds(lambda: cachecast.plan(TV, popularity, scheme="merged")) for popularity in popularities)  # noqa: B023
    baseline = seconds(lambda: bisection.solve(Problem.of(TV, popularities[0].weights)))
    name, gap = f"plan {files:,} files, merged", cachecast.plan(TV, popularities[0], scheme="merged").airtime_gap
    return [
        Result(name, ours, baseline, limit=5 / baseline if files == 6000 else None),
        Result(f"{name}: proven gap at Zipf 0.8", 100 * gap, 1, "%", 5 if files == 6000 else None),
    ]


def count_trace(lines: int, scratch: Path) -> list[Result]:
    """The same requests in three formats, each against DuckDB's `group by` on that file."""
    chances = cachecast.zipf(100_000, 0.8).weights
    names = pyarrow.array([f"video-{name}" for name in range(100_000)])
    table = pyarrow.table(
        {
            "time": 1_700_000_000 + np.arange(lines),
            "name": names.take(np.random.default_rng(0).choice(100_000, lines, p=chances)),
            "size": np.full(lines, 4096),
        }
    )
    traces = {"CSV": scratch / "trace.csv", "spaces": scratch / "trace.tr", "Parquet": scratch / "trace.parquet"}
    for kind, delimiter, header in ("CSV", ",", b"time,name,size\n"), ("spaces", " ", b""):
        with traces[kind].open("wb") as file:
            file.write(header)
            csv.write_csv(
                table, file, csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")
            )
    parquet.write_table(table, traces["Parquet"])
    results = []
    for kind, trace in traces.items():
        command = [sys.executable, "-c", _DUCKDB, _DUCKDB_SOURCES[kind], str(trace)]
        baseline = seconds(lambda: run_together([command]))  # noqa: B023
        with peak_memory(of_children=True) as memory:
            ours = seconds(lambda: run_together([[COMMAND, "popularity", str(trace)]]))  # noqa: B023
        limit = 1 if (kind, lines) == ("CSV", 10**7) else None
        results.append(Result(f"count a trace of {lines:,} lines, {kind}", ours, baseline, limit=limit, extra=memory))
    return results


def migration(files: int, scratch: Path) -> list[Result]:
    """Files moved on tv, against the fewest that the change in copies needs."""
    size, random, weights = 65_536, np.random.default_rng(0), cachecast.zipf(files, 0.8).weights
    digests, capacities = [n.to_bytes(32) for n in range(files)], dict.fromkeys(range(50), files * size // 10)
    changes = {
        "one new hit": np.where(np.arange(files) == 2 * files // 3, weights[0], weights),
        "10% drift": weights * random.lognormal(0, 0.1, files),
        "200,000 fresh requests": random.multinomial(200_000, weights).astype(float),
        "reversed ranking": weights[::-1],
    }

    def deal(placement: Placement, current: Assignment) -> Assignment:
        wanted = assignment.wants(digests, np.full(files, size), placement.file_copies())
        return assignment.assign(wanted, capacities, current)

    results = []
    for scheme in "paper", "merged":
        placer = Placer(TV, scheme_named(scheme), np.ones(files), 5.0, 50)
        old = deal(before := placer.propose(weights), {})
        for name, changed in changes.items():
            moved, least = (count / size for count in movement(old, deal(placer.propose(changed, before), old)))
            results.append(Result(f"migrate {files:,}, {scheme}, {name}", moved, least, "files", 1.15 + 50 / least))
    return results
