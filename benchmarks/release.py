"""What a researcher runs again and again, against the last release, whose command the variable RELEASED names.

At ten times the size the release would take hours, so there only this version runs.
"""

import json
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks import traces
from benchmarks.measure import COMMAND, Result, peak_memory

REPLAY_NETWORK = "--users 400 --transmitters 20 --tx-cache 0.2 --rx-cache 0.1 --states 10"
# For each figure, the most that ours may be of the release's.
_NO_WORSE = {"airtime": 1.01, "files moved": 1.05}


def _compared(name: str, work: Callable[[Path], dict[str, float]], speed_up: float | None) -> list[Result]:
    """`work` takes the folder that holds a version's commands."""

    def figures(command: str) -> dict[str, float]:
        with peak_memory(of_children=True) as memory:
            found = work(Path(command).parent)
        return found | memory

    ours = figures(COMMAND)
    if speed_up is None:
        return [Result(name, ours.pop("seconds"), 1, extra=ours)]
    theirs = figures(os.environ["RELEASED"])
    return [
        Result(name, ours["seconds"], theirs["seconds"], limit=1 / speed_up),
        Result(f"{name}: largest process", ours["peak_mb"], theirs["peak_mb"], "MB"),
        *(
            Result(f"{name}: {key}", ours[key], theirs[key], "files", most)
            for key, most in _NO_WORSE.items()
            if key in ours
        ),
    ]


def _json_from(*command: object) -> dict:
    return json.loads(subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout)


def _workload(commands: Path, *arguments: object) -> dict[str, float]:
    return _json_from(commands / "python", "-P", Path(__file__).with_name("workloads.py"), *arguments)


def _replay(scheme: str, speed_up: float, requests: int, scratch: Path) -> list[Result]:
    """The variable TRACE names a real trace to take the place of the smaller generated one."""
    is_small, trace = requests == 100_000, scratch / "trace.txt"
    if is_small and os.environ.get("TRACE"):
        trace = Path(os.environ["TRACE"])
    else:
        trace.write_text("".join(traces.lines(traces.drifting(requests))))

    def work(commands: Path) -> dict[str, float]:
        started = time.perf_counter()
        found = _json_from(
            commands / "cachecast", "replay", trace, "--scheme", scheme, "--json", *REPLAY_NETWORK.split()
        )
        seconds, adaptive = time.perf_counter() - started, found["adaptive"]
        return {"seconds": seconds, "airtime": adaptive["airtime"], "files moved": adaptive["moved_files"]}

    return _compared(f"replay {trace.name}, {requests:,} requests, {scheme}", work, speed_up if is_small else None)


def replay_paper(requests: int, scratch: Path) -> list[Result]:
    return _replay("paper", 5, requests, scratch)


def replay_merged(requests: int, scratch: Path) -> list[Result]:
    return _replay("merged", 7, requests, scratch)


def whole_round(users: int, scratch: Path) -> list[Result]:
    def work(commands: Path) -> dict[str, float]:
        return _workload(commands, "whole_round", users, scratch / commands.parent.name)

    return _compared(f"one tv round, {users:,} users", work, 3 if users == 2000 else None)


def merged_search(files: int, scratch: Path) -> list[Result]:
    name = f"the merged search on tv, {files:,} files"
    return _compared(name, lambda commands: _workload(commands, "merged_search", files), 4)
