"""One piece of work, timed under whichever cachecast this Python has: python workloads.py NAME ARGUMENT...

It uses only what the last release offers too, and prints its figures as JSON.
"""

import dataclasses
import json
import sys
import time

import cachecast
from controller.placement import planner
from controller.placement.problem import Problem
from controller.placement.schemes import MERGED

TV = cachecast.Network(users=2000, transmitters=50, tx_cache=0.1, rx_cache=0.1, states=40)


def whole_round(users: str, state: str) -> dict[str, float]:
    network, popularity = dataclasses.replace(TV, users=int(users)), cachecast.zipf(6000, 0.8)
    with cachecast.Testbed(network, popularity, file_size=91_390, state=state, timeout=1800) as bed:
        started = time.perf_counter()
        report = bed.deliver(seed=1)
        seconds = time.perf_counter() - started
    if not report.ok:
        raise RuntimeError(f"not everything was decoded: {report}")
    return {"seconds": seconds, "airtime": report.airtime}


def merged_search(files: str) -> dict[str, float]:
    popularity = cachecast.zipf(int(files), 0.8)
    problem, started = Problem.of(TV, popularity.weights), time.perf_counter()
    solution, _ = planner.solve(problem, MERGED)
    seconds = time.perf_counter() - started
    found = cachecast.plan(TV, popularity, scheme="merged", boundaries=solution.boundaries, copies=solution.copies)
    return {"seconds": seconds, "airtime": found.airtime.mean}


if __name__ == "__main__":
    print(json.dumps({"whole_round": whole_round, "merged_search": merged_search}[sys.argv[1]](*sys.argv[2:])))
