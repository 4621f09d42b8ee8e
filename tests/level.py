"""Works a real fleet for some minutes, and fails if its memory, open files or disk keep growing.

python -m tests.level --minutes 10
"""

import argparse
import contextlib
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

import cachecast

NETWORK = cachecast.Network(users=60, transmitters=6, tx_cache=0.4, rx_cache=1 / 3, states=3)
NAMES = [f"f{n}" for n in range(300)]
# How far the last quarter of the run may lie above the second: a share, and an amount.
ALLOWED = {"memory": (0.1, 0), "open files": (0, 4), "disk": (0.1, 1 << 20)}


def work(bed, library, pick):
    (library / pick.choice(NAMES)).write_bytes(pick.randbytes(pick.choice([3000, 20_000])))
    bed.update(rescan=True)
    bed.update({name: pick.paretovariate(1) for name in NAMES}, force=True)
    bed.report(pick.choices([*NAMES, "ghost"], k=2000))
    with contextlib.suppress(cachecast.InputError):
        bed.update(dict.fromkeys(map(str, range(20_000)), 1))
    agent = pick.choice(bed.agents).name
    bed.drain(agent)
    bed.drain(agent, undo=True)
    assert bed.deliver().ok
    assert bed.verify().ok


def measure(bed):
    processes = [psutil.Process(member.pid) for member in (bed.controller, *bed.agents)]
    # Logs grow until they are rotated, at a size that so short a run does not reach.
    stored = (path for path in bed.state.rglob("*") if path.is_file() and "logs" not in path.parts)
    return {
        "memory": sum(process.memory_info().rss for process in processes),
        "open files": sum(process.num_fds() for process in processes),
        "disk": sum(path.stat().st_size for path in stored),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    end = time.monotonic() + 60 * parser.parse_args().minutes
    pick = random.Random(0)
    samples = []
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder)
        for name in NAMES:
            (library / name).write_bytes(pick.randbytes(pick.choice([3000, 20_000])))
        with cachecast.Testbed(NETWORK, dict.fromkeys(NAMES, 1), library=library, scheme="merged") as bed:
            while time.monotonic() < end:
                work(bed, library, pick)
                samples.append(measure(bed))
    quarter = len(samples) // 4
    has_grown = False
    for name, (share, amount) in ALLOWED.items():
        early = statistics.median(sample[name] for sample in samples[quarter : 2 * quarter])
        late = statistics.median(sample[name] for sample in samples[-quarter:])
        has_grown |= late > early * (1 + share) + amount
        print(f"{name}: {early:,.0f} in the second quarter of {len(samples)} cycles, {late:,.0f} in the last")
    sys.exit(has_grown)


if __name__ == "__main__":
    main()
