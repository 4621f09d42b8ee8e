"""Calls to a controller, and their replies."""

import contextlib
import errno
import itertools
import math
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from socket import AF_UNIX
from socket import socket as Socket
from typing import NamedTuple, Self

import zmq

from controller.server.addresses import control_socket
from protocol import codec, keys, sockets
from protocol.control import Answer, Call, Command, Reply, Request
from protocol.errors import FleetError, InputError
from protocol.host import clock
from protocol.messages import Ack, Refusal

_LOCAL_MILLISECONDS = 500
_REMOTE_MILLISECONDS = 3000
_LOOK_MILLISECONDS = 100


class NoController(InputError):
    pass


class NoAnswer(FleetError, TimeoutError):
    pass


class ControllerGone(FleetError):
    def __init__(self) -> None:
        super().__init__("The controller went away before it answered. Check `cachecast status`.")


class _MonitoredSocket(NamedTuple):
    """The monitor has a message once the controller has gone."""

    socket: zmq.Socket[bytes]
    monitor: zmq.Socket[bytes]

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close(0)


class Caller:
    """Safe to share between threads: each call borrows a connection of its own. No call takes over `timeout`."""

    def __init__(
        self,
        state: Path,
        connect: str | None = None,
        key_folder: Path | None = None,
        insecure: bool = False,
        timeout: float = math.inf,
    ) -> None:
        self.timeout = timeout
        self._state = state
        self._remote = connect
        self._insecure = insecure
        self._keys = key_folder if connect else None
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._idle: list[_MonitoredSocket] = []
        self._ids = itertools.count(1)
        self._calls = 0
        self.closed = False
        self._change = threading.Condition()

    @property
    def local_state(self) -> Path | None:
        """The state folder, unless the controller is reached by an address."""
        return None if self._remote else self._state

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Calls that other threads are still waiting on end with an error."""
        with self._change:
            self.closed = True
            self._change.wait_for(lambda: not self._calls)
            self._context.destroy(0)

    def call(self, command: Command[Answer], timeout: float = math.inf) -> Answer:
        return self.call_each([command], timeout)[0]

    def call_each(self, commands: Iterable[Command[Answer]], timeout: float = math.inf) -> list[Answer]:
        """The answers in order, until one fails. Each is encoded while the controller works on the one before."""
        patience = min(timeout, self.timeout)
        calls = ((command, *self._encode(command, patience)) for command in commands)
        results = []
        following = next(calls, None)
        with self._borrowed() as connection:
            while following:
                command, number, message = following
                try:
                    connection.socket.send(message, zmq.DONTWAIT, copy=False)
                except zmq.Again:
                    raise ControllerGone from None
                following = next(calls, None)
                reply = self._await_reply(connection, number, patience)
                results.append(answer_in(reply, command))
        return results

    def _encode(self, request: Request, patience: float) -> tuple[int, memoryview]:
        number = next(self._ids)
        try:
            message = codec.encode(Call(number, request, max(0.0, float(patience)) if patience < math.inf else None))
        except UnicodeEncodeError as error:
            raise InputError(f"{error.object[:60]!a} is not valid text. Write the name in UTF-8.") from None
        if len(message) > codec.MAX_MESSAGE_BYTES:
            raise InputError(f"That is over the limit of {codec.MAX_MESSAGE_BYTES >> 20} MiB a request. Send less.")
        return number, message

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[_MonitoredSocket]:
        with self._change:
            if self.closed:
                raise FleetError("The testbed is stopped, or the connection is closed.")
            self._calls += 1
        try:
            connection = self._take_idle() or self._connect()
            try:
                yield connection
            except BaseException:
                connection.close()
                raise
            self._idle.append(connection)
        finally:
            with self._change:
                self._calls -= 1
                self._change.notify_all()

    def _take_idle(self) -> _MonitoredSocket | None:
        with self._change:
            while self._idle:
                connection = self._idle.pop()
                if not connection.monitor.poll(0):
                    return connection
                connection.close()
        return None

    def _connect(self) -> _MonitoredSocket:
        if not self._remote and not _exists(control_socket(self._state)):
            raise self._absent()
        socket = self._context.socket(zmq.DEALER)
        monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED, f"inproc://monitor-{next(self._ids)}")
        connection = _MonitoredSocket(socket, monitor)
        try:
            address = self._remote or f"ipc://{control_socket(self._state)}"
            sockets.check_address(address, self._keys, self._insecure)
            # A name may have addresses of both families, of which the controller listens on one.
            for ipv6 in dict.fromkeys(sockets.needs_ipv6(address, attempt) for attempt in (0, 1)):
                sockets.connect(socket, address, keys.OPERATOR, self._keys, self._insecure, ipv6)
                if socket.poll(_REMOTE_MILLISECONDS if self._remote else _LOCAL_MILLISECONDS, zmq.POLLOUT):
                    break
                with contextlib.suppress(zmq.ZMQError):
                    socket.disconnect(address)
            else:
                raise self._absent()
        except BaseException:
            connection.close()
            raise
        return connection

    def _absent(self) -> NoController | NoAnswer:
        if not self._remote and _is_listening(control_socket(self._state)):
            return NoAnswer(f"The controller in {self._state} does not answer. Check that it is not frozen.")
        if self._remote:
            return NoController(f"No controller answers at {self._remote}. Check the address and the --keys.")
        return NoController(
            f"No controller is running in {self._state}. Start one with `cachecast up`, or give --state."
        )

    def _await_reply(self, connection: _MonitoredSocket, number: int, timeout: float) -> Reply:
        deadline = clock.real() + timeout
        poller = zmq.Poller()
        for socket in connection:
            poller.register(socket, zmq.POLLIN)
        while not self.closed and clock.real() < deadline:
            ready = dict(poller.poll(_LOOK_MILLISECONDS))
            if connection.socket in ready:
                try:
                    answer = codec.decode(connection.socket.recv(copy=False).buffer, Reply | Refusal | Ack)
                except codec.BadMessage as error:
                    raise FleetError(f"The controller's answer makes no sense ({error}). Check its version.") from None
                if isinstance(answer, Refusal) and "`$.request.type`" in answer.reason:
                    raise InputError("The controller is of an older release, which cannot do this. Upgrade it.")
                if isinstance(answer, Refusal):
                    raise InputError(f"The controller refused this: {answer.reason}.")
                if isinstance(answer, Reply) and answer.id == number:
                    return answer
            elif ready:
                raise ControllerGone
        raise NoAnswer(f"The controller did not answer in {timeout:.3g} s. Check that it is not frozen.")


def answer_in(reply: Reply, command: Command[Answer]) -> Answer:
    if reply.error:
        raise InputError(reply.error) if reply.bad_input else FleetError(reply.error)
    answer: Answer = codec.decode(reply.result, command.answer_type())
    return answer


def _is_listening(path: Path) -> bool:
    """The kernel accepts a connection for a frozen process, and refuses one for a dead one."""
    with Socket(AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(str(path)) in (0, errno.EAGAIN)


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except PermissionError:
        raise InputError(f"{path.parent} belongs to another user. Ask them for an operator's key.") from None
