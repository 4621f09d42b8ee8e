"""The parent of a local fleet's processes. Run as a program, it takes orders as JSON lines.

It imports the agent once and forks it, which starts fifty agents in the time of one. It opens no ZeroMQ
context itself, so forking is safe. When its input ends, however the launcher died, it ends them all.
"""

import contextlib
import ctypes
import gc
import json
import os
import select
import signal
import sys
import threading
import time
import traceback
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from protocol.errors import FleetError, InputError
from protocol.host import logs
from protocol.host.process import allow_many_files, run_until_stopped
from transmitter_agent import runtime

_GRACE_SECONDS = 3
_PR_SET_PDEATHSIG = 1


async def _job(order: dict[str, Any]) -> None:
    if "agent" in order:
        await runtime.serve(runtime.AgentSettings(**order["agent"]))
    else:
        from cachecast.testbed.controller_job import ControllerJob

        await ControllerJob.load(Path(order["controller"])).serve()


def _run_child(order: dict[str, Any], lifeline: int) -> NoReturn:
    """Runs one member in a forked process.

    `lifeline` is a pipe that only the parent can write to, so reading it ends when the parent does.
    """

    def die_with_parent() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    status = 1
    log = Path(order["log"])
    try:
        output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        for stream, replacement in enumerate((os.open(os.devnull, os.O_RDONLY), output, output)):
            os.dup2(replacement, stream)
        if "command" in order:
            _become(order["command"], order["environment"])
        threading.Thread(target=die_with_parent, daemon=True).start()
        logs.configure(order["log_level"], order["log_json"])
        run_until_stopped(_job(order))
        status = 0
    except (InputError, FleetError) as error:
        status = 2 if isinstance(error, InputError) else 1
        log.with_suffix(".error").write_text(str(error))
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stderr.flush()
        os._exit(status)


def _become(command: list[str], environment: dict[str, str]) -> NoReturn:
    """A user's program knows nothing of the lifeline, so Linux is asked to end it with its parent."""
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        os.execvpe(command[0], command, environment)
    except OSError as error:
        message = f"Cannot run {command[0]}: {error.strerror}."
        print(message, file=sys.stderr)
        raise InputError(message) from None


def _signal(pid: int, number: int) -> None:
    """Signals a member.

    Each member leads a process group, so that a script which wraps an agent is signalled along with it.
    """
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, number)


def _wait_until_stopped(pid: int) -> None:
    """Waits until a process has stopped or ended. An end is left for `_reap` to find."""
    deadline = time.monotonic() + _GRACE_SECONDS
    with contextlib.suppress(AttributeError):  # macOS has `waitid` only from Python 3.13.
        flags = os.WSTOPPED | os.WEXITED | os.WNOHANG | os.WNOWAIT
        while not os.waitid(os.P_PID, pid, flags) and time.monotonic() < deadline:
            time.sleep(0.001)


class _ForkServer:
    def __init__(self) -> None:
        self.children: dict[int, str] = {}
        self.lifeline, self.lifeline_holder = os.pipe()
        self.wakeups, waker = os.pipe()
        os.set_blocking(waker, False)
        signal.set_wakeup_fd(waker, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)

    def run(self) -> None:
        pending = b""
        while True:
            ready = select.select([0, self.wakeups], [], [])[0]
            if self.wakeups in ready:
                os.read(self.wakeups, 4096)
                for name, status in self._reap():
                    self._say(name=name, exit=status)
            if 0 in ready:
                if not (data := os.read(0, 65536)):
                    return
                *lines, pending = (pending + data).split(b"\n")
                for line in lines:
                    self._obey(json.loads(line))

    def _obey(self, order: dict[str, Any]) -> None:
        if order.get("has_origin"):
            # Each member would take a third of a second to import it.
            import_module("aiohttp")
            gc.freeze()
        if "signal" in order:
            for pid in (pid for pid, name in self.children.items() if name == order["name"]):
                _signal(pid, order["signal"])
                if order["signal"] == signal.SIGSTOP:
                    _wait_until_stopped(pid)
            self._say(signalled=order["serial"])
        elif pid := os.fork():
            with contextlib.suppress(OSError):  # The child does the same, and may have been first.
                os.setpgid(pid, pid)
            self.children[pid] = order["name"]
            self._say(name=order["name"], pid=pid)
        else:
            os.setpgid(0, 0)
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            os.close(self.lifeline_holder)
            _run_child(order, self.lifeline)

    def _reap(self) -> list[tuple[str, int]]:
        ended = []
        while self.children:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                break
            _signal(pid, signal.SIGKILL)
            ended.append((self.children.pop(pid), os.waitstatus_to_exitcode(status)))
        return ended

    def end_all(self) -> None:
        for signals in (signal.SIGTERM, signal.SIGCONT), (signal.SIGKILL,):
            for pid in self.children:
                for number in signals:
                    _signal(pid, number)
            deadline = time.monotonic() + _GRACE_SECONDS
            while self.children and time.monotonic() < deadline:
                self._reap()
                time.sleep(0.005)

    @staticmethod
    def _say(**news: object) -> None:
        os.write(1, json.dumps(news).encode() + b"\n")


def main() -> None:
    allow_many_files()
    # Children then share these pages, instead of each copying them at its first collection.
    gc.freeze()
    fork_server = _ForkServer()
    try:
        fork_server.run()
    except BrokenPipeError:
        pass
    finally:
        fork_server.end_all()


if __name__ == "__main__":
    main()
