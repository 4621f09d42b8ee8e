"""Runs the cases of a study on any executor."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from typing import TypeVar

Case = TypeVar("Case")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]


def all_cores() -> Executor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    # Workers leave Ctrl-C to their parent.
    ignore = signal.SIGINT, signal.SIG_IGN
    return ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), signal.signal, ignore)


def run(
    work: Callable[[Case], Result], cases: Sequence[Case], executor: Executor | None, progress: Progress | None
) -> list[Result]:
    report = progress or (lambda done, total: None)
    report(0, len(cases))
    if executor is None:
        results = []
        for case in cases:
            results.append(work(case))
            report(len(results), len(cases))
        return results
    futures = [executor.submit(work, case) for case in cases]
    try:
        for done, future in enumerate(as_completed(futures), 1):
            future.result()
            report(done, len(cases))
    finally:
        for future in futures:
            future.cancel()
    return [future.result() for future in futures]
