"""Clocks and meters."""

import contextlib
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import psutil

COMMAND = str(Path(sys.executable).with_name("cachecast"))


@dataclass
class Result:
    """`value` over `baseline` must be at most `limit`. With a baseline of 1, the limit is absolute."""

    work: str
    value: float
    baseline: float
    unit: str = "s"
    limit: float | None = None
    extra: dict[str, float] = field(default_factory=dict)

    @property
    def ratio(self) -> float:
        return self.value / self.baseline

    @property
    def verdict(self) -> str:
        return "" if self.limit is None else "met" if self.ratio <= self.limit else "MISSED"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median of `repeats` runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return sorted(times)[repeats // 2]


def run_together(commands: list[list[str]]) -> None:
    processes = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
    if any([process.wait() for process in processes]):  # noqa: C419
        raise RuntimeError(f"{commands[0]} failed")


@contextlib.contextmanager
def peak_memory(of_children: bool = False) -> Iterator[dict[str, float]]:
    """Samples this process and its descendants. Fills in the largest one's peak, in MB."""
    found, stop, me = {"peak_mb": 0.0}, threading.Event(), psutil.Process()

    def sample() -> None:
        for process in me.children(recursive=True) + ([] if of_children else [me]):
            with contextlib.suppress(psutil.Error, OSError, StopIteration):
                status = Path(f"/proc/{process.pid}/status").read_text().splitlines()
                peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
                found["peak_mb"] = max(found["peak_mb"], peak)

    def watch() -> None:
        while not stop.wait(0.25):
            sample()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        stop.set()
        watcher.join()
        sample()
