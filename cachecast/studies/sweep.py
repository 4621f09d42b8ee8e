"""Runs the cases of a study here, in processes, on a Dask cluster, or on any executor."""

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from functools import partial
from typing import Any, TypeVar

from cachecast.studies.pools import MAX_JOBS, Borrowed, DaskCluster, Pool, ProcessPool
from protocol.errors import FleetError, InputError

Case = TypeVar("Case")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]

# A case whose worker dies gets this many tries, since it may have been the cause.
_TRIES = 2
_LOOK_SECONDS = 1.0


def grid(axes: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every combination of the values, with the last axis changing fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


@contextlib.contextmanager
def workers(
    *, executor: Executor | None = None, jobs: int | None = None, dask: str | None = None
) -> Iterator[Pool | None]:
    """The pool that these options ask for, or None for this process."""
    if sum(choice is not None for choice in (executor, jobs, dask)) > 1:
        raise InputError("Give only one of --jobs, --dask and an executor.")
    if jobs is not None and not (isinstance(jobs, int) and 1 <= jobs <= MAX_JOBS):
        raise InputError(f"--jobs must be from 1 to {MAX_JOBS:,}, not {jobs!r}.")
    pool: Pool | None = Borrowed(executor) if executor else None
    if dask is not None:
        pool = DaskCluster(dask)
    elif jobs and jobs > 1:
        pool = ProcessPool(jobs)
    with contextlib.closing(pool) if pool else contextlib.nullcontext():
        yield pool


def results(
    work: Callable[[Case], Result], cases: Sequence[Case], pool: Pool | None
) -> Iterator[tuple[int, Result | Exception]]:
    """Each case's number, with its result or its error, as they finish. Only a few are handed out ahead."""
    attempt = partial(_attempt, work)
    if pool is None:
        yield from enumerate(map(attempt, cases))
        return
    waiting = deque((number, _TRIES) for number in range(len(cases)))
    running: dict[Future[Result | Exception], tuple[int, int]] = {}
    while waiting or running:
        while waiting and len(running) < pool.width():
            number, tries = waiting.popleft()
            running[pool.submit(attempt, cases[number])] = (number, tries - 1)
        done, _ = wait(running, _LOOK_SECONDS, FIRST_COMPLETED)
        pool.check()
        for future in done:
            number, tries = running.pop(future)
            error = future.exception()
            if isinstance(error, BrokenExecutor) and tries:
                waiting.appendleft((number, tries))
            elif isinstance(error, BrokenExecutor):
                yield number, FleetError(f"Its worker died {_TRIES} times. It may have run out of memory.")
            else:
                yield number, error if isinstance(error, Exception) else future.result()


def run(work: Callable[[Case], Result], cases: Sequence[Case], pool: Pool | None, progress: Progress) -> list[Result]:
    """All the results in order, or the first error."""
    found: dict[int, Result] = {}
    progress(0, len(cases))
    for number, result in results(work, cases, pool):
        if isinstance(result, Exception):
            raise result
        found[number] = result
        progress(len(found), len(cases))
    return [found[number] for number in range(len(cases))]


def explained(error: Exception) -> str:
    return str(error) if isinstance(error, InputError | FleetError) else f"{type(error).__name__}: {error}"


def _attempt(work: Callable[[Case], Result], case: Case) -> Result | Exception:
    try:
        return work(case)
    except Exception as error:
        return error
