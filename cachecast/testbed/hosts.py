"""Where a local fleet's members run: as processes, or as tasks on a thread of this one."""

import asyncio
import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

import zmq

from cachecast.testbed.controller_job import ControllerJob
from cachecast.testbed.log_files import last_line, log_this_task_as
from cachecast.testbed.own_agent import OwnAgent
from protocol.errors import FleetError, InputError
from protocol.host.logs import printable
from protocol.host.process import RealTimeLoop, allow_many_files, rarer_collections
from protocol.location import is_url
from transmitter_agent.runtime import AgentSettings, Runtime, SocketLine

Job: TypeAlias = ControllerJob | AgentSettings | OwnAgent

_PATIENCE = 30
_BAD_INPUT_STATUS = 2
_TUNING = {
    # The processes already outnumber the cores.
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    # Otherwise glibc returns each message's buffer to the kernel, and faults it in again for the next.
    "MALLOC_MMAP_THRESHOLD_": str(8 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
}


class Host(ABC):
    """Where a fleet's members run. `on_exit` is told of every member that ends, and why."""

    def __init__(self, logs: Path, on_exit: Callable[[str, Exception], None]) -> None:
        self.logs = logs
        self._on_exit = on_exit
        self.pids: dict[str, int] = {}
        self._change = threading.Condition()

    def start(self, jobs: dict[str, Job]) -> None:
        with self._change:
            jobs = {name: job for name, job in jobs.items() if name not in self.pids}
            self.pids |= dict.fromkeys(jobs, 0)
        for name, job in jobs.items():
            self._start(name, job)
        self._wait(lambda: all(self.pids.get(name) != 0 for name in jobs))

    def kill(self, name: str) -> None:
        self._kill(name)
        self._wait(lambda: name not in self.pids)

    def pid_of(self, name: str) -> int | None:
        return self.pids.get(name)

    def _wait(self, condition: Callable[[], bool]) -> None:
        with self._change:
            if not self._change.wait_for(condition, _PATIENCE):
                raise FleetError(f"The fleet's launcher is stuck. See the logs in {self.logs}.")

    def _started(self, name: str, pid: int) -> None:
        with self._change:
            self.pids[name] = pid
            self._change.notify_all()

    def _ended(self, name: str, reason: Exception) -> None:
        with self._change:
            self.pids.pop(name, None)
            self._on_exit(name, reason)
            self._change.notify_all()

    def _task_ended(self, name: str, task: asyncio.Task[None]) -> None:
        error = None if task.cancelled() else task.exception()
        self._ended(name, error if isinstance(error, Exception) else FleetError(f"{name} was stopped."))

    @abstractmethod
    def _start(self, name: str, job: Job) -> None: ...

    @abstractmethod
    def _kill(self, name: str) -> None: ...

    @abstractmethod
    def freeze(self, name: str, frozen: bool) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class Processes(Host):
    def __init__(self, logs: Path, on_exit: Callable[[str, Exception], None], log_level: str, log_json: bool) -> None:
        super().__init__(logs, on_exit)
        self._logging = {"log_level": log_level, "log_json": log_json}
        # In a session of its own, so that Ctrl-C reaches only the launcher, which then stops things in order.
        self._fork_server = subprocess.Popen(
            [sys.executable, "-P", "-m", "cachecast.testbed.fork_server"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_TUNING | os.environ,
            start_new_session=True,
        )
        self._sending = threading.Lock()
        self._signal_serials = itertools.count()
        self._signals_done: set[int] = set()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        for news in map(json.loads, self._fork_server.stdout or ()):
            if "signalled" in news:
                with self._change:
                    self._signals_done.add(news["signalled"])
                    self._change.notify_all()
            elif "pid" in news:
                self._started(news["name"], news["pid"])
            else:
                self._ended(news["name"], self._reason_for_exit(news["name"], news["exit"]))
        for name in list(self.pids):
            self._ended(name, FleetError("The parent of the fleet's processes has ended."))

    def _reason_for_exit(self, name: str, status: int) -> Exception:
        """Why a member has ended. A member that knew why it had to end has left that in a file beside its log."""
        log = self.logs / f"{name}.log"
        last_words = printable(last_line(log))
        message = f"{name} ended with status {status}. See {log}" + (
            f", which ends: {last_words}" if last_words else "."
        )
        with contextlib.suppress(OSError):
            message = log.with_suffix(".error").read_text() or message
            log.with_suffix(".error").unlink()
        return InputError(message) if status == _BAD_INPUT_STATUS else FleetError(message)

    def _order(self, **order: object) -> None:
        assert self._fork_server.stdin
        try:
            with self._sending:
                self._fork_server.stdin.write(json.dumps(order).encode() + b"\n")
                self._fork_server.stdin.flush()
        except (OSError, ValueError):
            raise FleetError("The parent of the fleet's processes has ended. Start the fleet again.") from None

    def _start(self, name: str, job: Job) -> None:
        log = str(self.logs / f"{name}.log")
        if isinstance(job, ControllerJob):
            saved = self.logs.parent / "launch.msgpack"
            job.save(saved)
            has_origin = is_url(job.settings.library)
            self._order(name=name, log=log, controller=str(saved), has_origin=has_origin, **self._logging)
        elif isinstance(job, OwnAgent):
            Path(job.settings.store).mkdir(parents=True, exist_ok=True)
            self._order(name=name, log=log, command=job.command, environment=job.environment())
        else:
            self._order(name=name, log=log, agent=vars(job), **self._logging)

    def _kill(self, name: str) -> None:
        self._signal(name, signal.SIGKILL)

    def freeze(self, name: str, frozen: bool) -> None:
        self._signal(name, signal.SIGSTOP if frozen else signal.SIGCONT)

    def _signal(self, name: str, kind: signal.Signals) -> None:
        """Returns once it has taken effect, so that a paused member cannot answer the caller's next request."""
        serial = next(self._signal_serials)
        self._order(name=name, signal=kind, serial=serial)
        self._wait(lambda: serial in self._signals_done or name not in self.pids)
        self._signals_done.discard(serial)

    def close(self) -> None:
        assert self._fork_server.stdin and self._fork_server.stdout
        with self._sending, contextlib.suppress(OSError):
            self._fork_server.stdin.close()
        self._fork_server.wait()
        self._listener.join()
        self._fork_server.stdout.close()


class ControllerHere(Processes):
    """Agents are processes, and the controller is a task on a thread of this one."""

    def __init__(self, logs: Path, on_exit: Callable[[str, Exception], None], log_level: str, log_json: bool) -> None:
        super().__init__(logs, on_exit, log_level, log_json)
        self._here = Tasks(logs, self._ended)
        self._names_here: set[str] = set()

    def _start(self, name: str, job: Job) -> None:
        if isinstance(job, ControllerJob):
            self._names_here.add(name)
            self._started(name, os.getpid())
            self._here.start({name: job})
        else:
            super()._start(name, job)

    def _kill(self, name: str) -> None:
        if name in self._names_here:
            self._here._kill(name)
        else:
            super()._kill(name)

    def freeze(self, name: str, frozen: bool) -> None:
        if name in self._names_here:
            raise InputError('A controller with a scheme object cannot be paused. Give the scheme as "FILE.py:CLASS".')
        super().freeze(name, frozen)

    def close(self) -> None:
        self._here.close()
        super().close()


class Tasks(Host):
    """The same agents and controller, on the same sockets and disks, without the wait for processes."""

    def __init__(self, logs: Path, on_exit: Callable[[str, Exception], None]) -> None:
        super().__init__(logs, on_exit)
        allow_many_files()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, self._context.get(zmq.SOCKET_LIMIT))
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._agents: dict[str, Runtime] = {}
        self._loop = RealTimeLoop()
        self._closing = asyncio.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        # The runner cancels whatever is left, and waits for it.
        with rarer_collections(), asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._closing.wait())

    def _start(self, name: str, job: Job) -> None:
        assert not isinstance(job, OwnAgent)

        def begin() -> None:
            log_this_task_as(name, self.logs)
            if isinstance(job, AgentSettings):
                self._agents[name] = Runtime(job, SocketLine(job, self._context))
                self._tasks[name] = asyncio.create_task(self._agents[name].run())
            else:
                self._tasks[name] = asyncio.create_task(job.serve())
            self._tasks[name].add_done_callback(partial(self._task_ended, name))
            self._started(name, os.getpid())

        self._loop.call_soon_threadsafe(begin)

    def _kill(self, name: str) -> None:
        self._loop.call_soon_threadsafe(self._tasks[name].cancel)

    def freeze(self, name: str, frozen: bool) -> None:
        if name not in self._agents:
            raise InputError("An in-process controller cannot be paused. Use in_process=False.")
        awake = self._agents[name].awake
        self._loop.call_soon_threadsafe(awake.clear if frozen else awake.set)

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()
        self._context.destroy(0)
