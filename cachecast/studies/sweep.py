"""Runs the cases of a study here, in processes, on a Dask cluster, or on any executor."""

import contextlib
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from protocol.errors import InputError

Case = TypeVar("Case")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]

MAX_JOBS = 1024
_CONNECT_SECONDS = 10


class _OwnPool(ProcessPoolExecutor):
    pass


@contextlib.contextmanager
def workers(
    *, executor: Executor | None = None, jobs: int | None = None, dask: str | None = None
) -> Iterator[Executor | None]:
    """None stands for this process."""
    if sum(choice is not None for choice in (executor, jobs, dask)) > 1:
        raise InputError("Give only one of --jobs, --dask and an executor.")
    if jobs is not None and not (isinstance(jobs, int) and 1 <= jobs <= MAX_JOBS):
        raise InputError(f"--jobs must be from 1 to {MAX_JOBS:,}, not {jobs!r}.")
    if dask is not None:
        with _dask_client(dask) as client:
            yield client.get_executor(pure=False)
    elif jobs and jobs > 1:
        with _processes(jobs) as pool:
            yield pool
    else:
        yield executor


def results(
    work: Callable[[Case], Result], cases: Sequence[Case], executor: Executor | None
) -> Iterator[tuple[int, Result | Exception]]:
    """Each case's number, with its result or its error, as they finish."""
    attempt = partial(_attempt, work)
    if executor is None:
        yield from enumerate(map(attempt, cases))
        return
    futures: dict[Future[Result | Exception], int] = {}
    try:
        for number, case in enumerate(cases):
            futures[executor.submit(attempt, case)] = number
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except Exception as error:  # Its worker has died, or the cluster has given it up.
                yield futures[future], error
    finally:
        # Our own pool is about to end its workers, and Python 3.11 then trips over cancelled futures.
        for future in () if isinstance(executor, _OwnPool) else futures:
            future.cancel()


def run(
    work: Callable[[Case], Result], cases: Sequence[Case], executor: Executor | None, progress: Progress
) -> list[Result]:
    """All the results in order, or the first error."""
    found: dict[int, Result] = {}
    progress(0, len(cases))
    for number, result in results(work, cases, executor):
        if isinstance(result, Exception):
            raise result
        found[number] = result
        progress(len(found), len(cases))
    return [found[number] for number in range(len(cases))]


def _attempt(work: Callable[[Case], Result], case: Case) -> Result | Exception:
    try:
        return work(case)
    except Exception as error:
        return error


@contextlib.contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    with _OwnPool(jobs, multiprocessing.get_context("spawn"), _prepare_worker) as pool:
        try:
            yield pool
        except BaseException:
            # Or Ctrl-C would wait for the cases that are under way.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _prepare_worker() -> None:
    """Workers leave Ctrl-C to their parent, and each has one core."""
    import numpy  # noqa: F401  The limit reaches only libraries that are loaded.

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1, "blas")


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs Dask. Install cachecast with its `dask` extra.") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError):
        raise InputError(f"No Dask scheduler answers at {address}. Give it like tcp://10.0.0.5:8786.") from None
