"""The solvers, and the trace reader."""

import subprocess
from pathlib import Path

import numpy as np

import cachecast
from benchmarks.measure import COMMAND, Result, run_together, seconds
from controller.network import SCENARIOS
from controller.placement import assignment
from controller.placement.holders import Assignment, movement
from controller.placement.placer import Placement, Placer
from controller.placement.problem import Problem
from controller.placement.solvers import bisection, exact, merged

TV = SCENARIOS["tv"].network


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
    problems = [Problem.of(TV, cachecast.zipf(files, exponent).weights) for exponent in (0.8, 1.0, 1.2)]
    ours = max(seconds(lambda: merged.solve(problem)) for problem in problems)  # noqa: B023
    baseline = seconds(lambda: bisection.solve(problems[0]))
    return [Result(f"plan {files:,} files, merged", ours, baseline, limit=5 / baseline if files == 6000 else None)]


def count_trace(lines: int, scratch: Path) -> list[Result]:
    trace, popularity, random = scratch / "trace.csv", cachecast.zipf(100_000, 0.8), np.random.default_rng(0)
    with trace.open("w") as file:
        file.write("time,name,size\n")
        for start in range(0, lines, 100_000):
            names = random.choice(100_000, 100_000, p=popularity.weights).tolist()
            file.writelines(f"{1_700_000_000 + start + at},video-{name},4096\n" for at, name in enumerate(names))
    pipeline = f"cut -d, -f2 '{trace}' | LC_ALL=C sort | uniq -c"
    baseline = seconds(lambda: subprocess.run(pipeline, shell=True, check=True, stdout=subprocess.DEVNULL))
    ours = seconds(lambda: run_together([[COMMAND, "popularity", str(trace)]]))
    return [Result(f"count a trace of {lines:,} lines", ours, baseline, limit=1 if lines == 10**7 else None)]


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
        wanted = assignment.wants(digests, np.full(files, size), placement.file_copies(), list(capacities.values()))
        return assignment.assign(wanted, capacities, current)

    results = []
    for scheme in "paper", "merged":
        placer = Placer(TV, scheme, np.ones(files), 5.0, 50)
        old = deal(before := placer.propose(weights), {})
        for name, changed in changes.items():
            moved, least = (count / size for count in movement(old, deal(placer.propose(changed, before), old)))
            results.append(Result(f"migrate {files:,}, {scheme}, {name}", moved, least, "files", 1.15 + 50 / least))
    return results
