"""An operator's line to a controller. The commands, the testbed and the dashboard all use it."""

import itertools
import math
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import zmq
from msgspec.structs import replace

from controller.fleet.addresses import control_socket
from controller.popularity.table import Popularity
from protocol import codec, control, keys, sockets
from protocol.control import Call, Decision, Reply, Status, Verdict
from protocol.errors import FleetError, InputError
from protocol.messages import Ack, Refusal
from protocol.ranges import Ranges

_STATUS_SECONDS = 10
REQUESTS_PER_MESSAGE = 100_000


class NoController(InputError):
    pass


class NotConverged(FleetError, TimeoutError):
    def __init__(self, message: str, status: Status | None) -> None:
        super().__init__(message)
        self.status = status


class Client:
    """Safe to share between threads: each call borrows a socket of its own."""

    def __init__(
        self, state: Path, connect: str | None = None, key_folder: Path | None = None, insecure: bool = False
    ) -> None:
        self._state, self._remote, self._insecure = state, connect, insecure
        self._keys = key_folder if connect else None
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._idle: list[tuple[zmq.Socket[bytes], zmq.Socket[bytes]]] = []
        self._ids, self._calls, self._closed = itertools.count(1), 0, False
        self._change = threading.Condition()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Calls that other threads are still waiting on end with an error."""
        with self._change:
            self._closed = True
            self._change.wait_for(lambda: not self._calls)
            self._context.destroy(0)

    def call(self, request: control.Request, result: Any, timeout: float = math.inf) -> Any:
        message = codec.encode(Call(number := next(self._ids), request))
        if len(message) > codec.MAX_MESSAGE_BYTES:
            raise InputError(f"That is over the limit of {codec.MAX_MESSAGE_BYTES >> 20} MiB a request. Send less.")
        with self._change:
            if self._closed:
                raise FleetError("The testbed is stopped.")
            self._calls += 1
        try:
            socket, monitor = self._borrow()
            try:
                reply = self._exchange(socket, monitor, number, message, timeout)
            except BaseException:
                _discard(socket, monitor)
                raise
            self._idle.append((socket, monitor))
        finally:
            with self._change:
                self._calls -= 1
                self._change.notify_all()
        if reply.error:
            raise InputError(reply.error) if reply.bad_input else FleetError(reply.error)
        return codec.decode(reply.result, result)

    def status(self) -> Status:
        status: Status = self.call(control.GetStatus(), Status, _STATUS_SECONDS)
        return status

    def holdings(self) -> dict[str, dict[str, Ranges]]:
        held: dict[str, dict[str, Ranges]] = self.call(control.GetHoldings(), dict[str, dict[str, Ranges]])
        return held

    def wait_until(
        self, done: Callable[[Status], bool], timeout: float, watch: Callable[[Status], None] = lambda status: None
    ) -> Status:
        """A controller that is not there yet, or is restarting, is waited for too."""
        deadline, status, obstacles = time.monotonic() + timeout, None, []
        while True:
            try:
                status = self.status()
            except (NoController, FleetError) as error:
                status, obstacles, pause = None, [str(error)], 0.02
            else:
                watch(status)
                if done(status):
                    return status
                # A status costs the controller in proportion to its agents.
                obstacles, pause = status.obstacles(), min(1.0, 0.01 + len(status.agents) / 4000)
            if self._closed or time.monotonic() > deadline:
                shown = "; ".join(obstacles[:8]) + (f"; and {len(obstacles) - 8} more" if len(obstacles) > 8 else "")
                raise NotConverged(f"Gave up after {timeout:g} s: {shown or 'the fleet is converged'}", status)
            time.sleep(pause)

    def wait_converged(self, timeout: float, watch: Callable[[Status], None] = lambda status: None) -> Status:
        return self.wait_until(lambda status: status.converged, timeout, watch)

    def update(self, popularity: Popularity | None, *, force: bool, dry_run: bool, rescan: bool) -> Decision:
        names, weights = (list(popularity.names), popularity.weights.tolist()) if popularity else ([], [])
        update = control.Update(names=names, weights=weights, force=force, dry_run=dry_run, rescan=rescan)
        decision: Decision = self.call(update, Decision)
        return decision

    def settle(
        self, decision: Decision, timeout: float, watch: Callable[[Status], None] = lambda status: None
    ) -> Decision:
        """Wait for convergence. A decision that was put off is replaced by the one made in the end."""
        final = self.wait_converged(timeout, watch).decision
        if not decision.deferred:
            return decision
        return replace(final, unknown_names=decision.unknown_names, unknown_count=decision.unknown_count)

    def report(self, names: list[str], sync: bool = True) -> int:
        """Returns how many of the requests were for files of the library."""
        known = 0
        for start in range(0, len(names) or 1, REQUESTS_PER_MESSAGE):
            end = start + REQUESTS_PER_MESSAGE
            known += self.call(control.Observe(names[start:end], sync and end >= len(names)), int)
        return known

    def verify(self, repair: bool, timeout: float) -> Verdict:
        found: Verdict = self.call(control.Verify(repair), Verdict)
        if found.ok or not repair:
            return found
        try:
            self.wait_until(lambda now: all(a.state == "ready" or not a.online for a in now.agents), timeout)
        except NotConverged as error:
            return Verdict(False, [*found.problems, str(error)], found.checked_bytes)
        after: Verdict = self.call(control.Verify(), Verdict)
        return replace(after, repaired=[problem for problem in found.problems if problem not in after.problems])

    def _borrow(self) -> tuple[zmq.Socket[bytes], zmq.Socket[bytes]]:
        with self._change:
            while self._idle:
                socket, monitor = self._idle.pop()
                if not monitor.poll(0):
                    return socket, monitor
                _discard(socket, monitor)
        if not self._remote and not _exists(control_socket(self._state)):
            raise self._absent()
        socket = self._context.socket(zmq.DEALER)
        monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED, f"inproc://monitor-{next(self._ids)}")
        try:
            address = self._remote or f"ipc://{control_socket(self._state)}"
            sockets.connect(socket, address, keys.OPERATOR, self._keys, self._insecure)
            if not socket.poll(3000 if self._remote else 500, zmq.POLLOUT):
                raise self._absent()
        except BaseException:
            _discard(socket, monitor)
            raise
        return socket, monitor

    def _absent(self) -> NoController:
        if self._remote:
            return NoController(f"No controller answers at {self._remote}. Check the address and the --keys.")
        return NoController(
            f"No controller is running in {self._state}. Start one with `cachecast up`, or give --state."
        )

    def _exchange(
        self, socket: zmq.Socket[bytes], monitor: zmq.Socket[bytes], number: int, message: memoryview, timeout: float
    ) -> Reply:
        deadline, poller = time.monotonic() + timeout, zmq.Poller()
        poller.register(socket, zmq.POLLIN)
        poller.register(monitor, zmq.POLLIN)
        try:
            socket.send(message, zmq.DONTWAIT, copy=False)
            while not self._closed and time.monotonic() < deadline:
                ready = dict(poller.poll(100))
                if socket in ready:
                    answer = codec.decode(socket.recv(copy=False).buffer, Reply | Refusal | Ack)
                    if isinstance(answer, Refusal):
                        raise InputError(f"The controller refused this: {answer.reason}.")
                    if isinstance(answer, Reply) and answer.id == number:
                        return answer
                elif ready:
                    raise zmq.Again
        except zmq.Again:
            raise FleetError("The controller went away before it answered. Check `cachecast status`.") from None
        except codec.BadMessage as error:
            raise FleetError(f"The controller's answer makes no sense ({error}). Check its version.") from None
        raise FleetError("The controller did not answer in time. Check that it is not frozen.")


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except PermissionError:
        raise InputError(f"{path.parent} belongs to another user. Ask them for an operator's key.") from None


def _discard(socket: zmq.Socket[bytes], monitor: zmq.Socket[bytes]) -> None:
    socket.disable_monitor()
    monitor.close(0)
    socket.close(0)
