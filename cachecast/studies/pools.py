"""Where the cases of a sweep run. Each kind notices when its workers are gone."""

import contextlib
import importlib.metadata
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from protocol.errors import FleetError, InputError

log = logging.getLogger("cachecast.sweep")

MAX_JOBS = 1024
_CONNECT_SECONDS = 10
_SECONDS_BETWEEN_COUNTS = 2.0
_SECONDS_WITHOUT_WORKERS = 300.0
_CASES_A_THREAD = 2


class Pool(Protocol):
    def width(self) -> int:
        """How many cases may be handed out at once."""

    def submit(self, work: Callable[[Any], Any], case: Any) -> Future[Any]: ...

    def check(self) -> None:
        """Raises `FleetError` if waiting is of no use."""

    def close(self) -> None: ...


class Borrowed:
    """A user's own executor, which stays open."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._open: set[Future[Any]] = set()

    def width(self) -> int:
        return MAX_JOBS

    def submit(self, work: Callable[[Any], Any], case: Any) -> Future[Any]:
        try:
            future = self._executor.submit(work, case)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self._open.add(future)
        future.add_done_callback(self._open.discard)
        return future

    def check(self) -> None:
        pass

    def close(self) -> None:
        for future in list(self._open):
            future.cancel()


class ProcessPool:
    """Worker processes on this machine.

    Each worker has an executor of its own, since one death breaks all the work of an executor.
    """

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._workers: dict[ProcessPoolExecutor, Future[Any]] = {}
        self._others = set(multiprocessing.active_children())

    def width(self) -> int:
        return self._jobs

    def submit(self, work: Callable[[Any], Any], case: Any) -> Future[Any]:
        for worker in [worker for worker, last in self._workers.items() if last.done()]:
            try:
                self._workers[worker] = worker.submit(work, case)
                return self._workers[worker]
            except BrokenExecutor:
                del self._workers[worker]
                worker.shutdown()
        worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare_worker)
        self._workers[worker] = worker.submit(work, case)
        return self._workers[worker]

    def check(self) -> None:
        pass

    def close(self) -> None:
        if not all(last.done() for last in self._workers.values()):
            # Or Ctrl-C would wait for the cases that are under way.
            for process in set(multiprocessing.active_children()) - self._others:
                process.terminate()
        for worker in self._workers:
            worker.shutdown()


def _prepare_worker() -> None:
    """Workers leave Ctrl-C to their parent, end when it does, and each have one core."""
    import numpy  # noqa: F401  The limit reaches only libraries that are loaded.

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1, "blas")
    threading.Thread(target=end_with_parent, daemon=True).start()


class DaskCluster:
    """Cases go only to workers that have cachecast. Any other would shut itself down on its first."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--dask needs Dask. Install cachecast with its `dask` extra.") from None
        try:
            self._client: Any = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError, TypeError):
            raise InputError(f"No Dask scheduler answers at {address}. Give it like tcp://10.0.0.5:8786.") from None
        self._address = address
        self._has_cachecast: dict[str, bool] = {}
        self._threads: dict[str, int] = {}
        self._counted_at = 0.0
        self._staffed_at = time.monotonic()
        self._has_warned = False
        self._open: dict[Future[Any], Any] = {}
        # The workers to which a case is restricted, where others lack cachecast.
        self._allowed: dict[Future[Any], set[str]] = {}
        self._has_had_workers = False
        try:
            self._check_scheduler()
            self.check()
        except BaseException:
            self.close()
            raise

    def width(self) -> int:
        return _CASES_A_THREAD * sum(self._threads.values())

    def submit(self, work: Callable[[Any], Any], case: Any) -> Future[Any]:
        def pass_on(theirs: Any) -> None:
            if self._open.pop(ours, None) is not None:
                try:
                    ours.set_result(theirs.result())
                except BaseException as error:  # Its worker has died, or the cluster has given it up.
                    ours.set_exception(BrokenExecutor(str(error)))

        ours: Future[Any] = Future()
        is_mixed = not all(self._has_cachecast.values())
        self._open[ours] = self._client.submit(
            work, case, pure=False, workers=list(self._threads) if is_mixed else None
        )
        if is_mixed:
            self._allowed[ours] = set(self._threads)
        self._open[ours].add_done_callback(pass_on)
        return ours

    def check(self) -> None:
        now = time.monotonic()
        if now >= self._counted_at + _SECONDS_BETWEEN_COUNTS or self._client.status != "running":
            self._counted_at = now
            self._count_workers()
            self._give_up_stranded()
        if self._threads:
            self._staffed_at = now
            self._has_had_workers = True
        elif self._has_cachecast and not self._has_had_workers:
            raise FleetError("No worker of the Dask cluster has cachecast. Install it there, and on the scheduler.")
        elif now > self._staffed_at + _SECONDS_WITHOUT_WORKERS:
            raise FleetError(f"The Dask cluster has had no worker for {_SECONDS_WITHOUT_WORKERS:g} s. Start some.")
        else:
            if not self._has_warned:
                log.warning("the Dask cluster has no worker, so the sweep waits for one")
            self._has_warned = True
            time.sleep(_SECONDS_BETWEEN_COUNTS)

    def close(self) -> None:
        self._open.clear()
        with contextlib.suppress(Exception):
            self._client.close(timeout=_SECONDS_BETWEEN_COUNTS)

    def _give_up_stranded(self) -> None:
        """Fails the cases whose workers are all gone, to be tried again. A restarted one has a new address."""
        self._allowed = {ours: workers for ours, workers in self._allowed.items() if ours in self._open}
        for ours, workers in self._allowed.items():
            if workers.isdisjoint(self._threads) and (theirs := self._open.pop(ours, None)) is not None:
                theirs.cancel()
                ours.set_exception(BrokenExecutor("its worker has died"))

    def _check_scheduler(self) -> None:
        try:
            self._client.run_on_scheduler(importlib.metadata.version, "cachecast")
        except ImportError:
            raise InputError(f"The Dask scheduler at {self._address} lacks cachecast. Install it there too.") from None

    def _count_workers(self) -> None:
        client = self._client
        try:
            if client.status != "running":
                raise ConnectionError
            threads = client.sync(client.scheduler.ncores, callback_timeout=_CONNECT_SECONDS)
            new = list(threads.keys() - self._has_cachecast.keys())
            found = client.run(importlib.metadata.version, "cachecast", workers=new, on_error="return") if new else {}
        except (OSError, RuntimeError, AttributeError):
            raise FleetError(f"The Dask scheduler at {self._address} is lost. The rows so far are kept.") from None
        for worker, version in found.items():
            if isinstance(version, ImportError):
                log.warning("the Dask worker %s lacks cachecast, so it gets no cases", worker)
            if isinstance(version, str | ImportError):
                self._has_cachecast[worker] = isinstance(version, str)
        self._has_cachecast = {worker: has for worker, has in self._has_cachecast.items() if worker in threads}
        self._threads = {worker: threads[worker] for worker, has in self._has_cachecast.items() if has}
