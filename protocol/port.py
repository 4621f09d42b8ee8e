"""A ZeroMQ socket on an asyncio loop.

pyzmq's own asyncio sockets make several futures for every message, which took a quarter of a fleet's CPU.
"""

import asyncio
import contextlib
from typing import Self

import zmq

# As plain numbers, since arithmetic on the enums is slow.
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)
_DONTWAIT = int(zmq.DONTWAIT)
_SNDMORE = int(zmq.SNDMORE)


class Port:
    """Owns the socket until it is closed. One task may receive at a time."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self.socket = socket
        self._descriptor = socket.fileno()
        self._loop = asyncio.get_running_loop()
        self._readable = asyncio.Event()
        self._loop.add_reader(self._descriptor, self._check)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.remove_reader(self._descriptor)
        self.socket.close(0)

    async def receive(self) -> list[zmq.Frame]:
        while not self._check():
            self._readable.clear()
            await self._readable.wait()
        frames = [self.socket.recv(_DONTWAIT, copy=False)]
        while frames[-1].more:
            frames.append(self.socket.recv(_DONTWAIT, copy=False))
        return frames

    def send(self, *frames: bytes | memoryview) -> bool:
        """Sends a message.

        Never waits: with a full queue the message is lost. False means that a ROUTER's peer is gone.
        """
        try:
            with contextlib.suppress(zmq.Again):
                for frame in frames[:-1]:
                    self.socket.send(frame, _DONTWAIT | _SNDMORE)
                self.socket.send(frames[-1], _DONTWAIT, copy=False)
        except zmq.ZMQError:
            return False
        finally:
            # The descriptor signals only changes, and a send can swallow the signal of an arrival.
            self._check()
        return True

    @property
    def is_writable(self) -> bool:
        """Whether there is a connection with room in its queue, given ZMQ_IMMEDIATE."""
        events = self.socket.get(_EVENTS)
        self._check()
        return isinstance(events, int) and bool(events & zmq.POLLOUT)

    def _check(self) -> bool:
        events = self.socket.get(_EVENTS)
        if readable := isinstance(events, int) and events & _POLLIN:
            self._readable.set()
        return bool(readable)
