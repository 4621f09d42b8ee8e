"""Attaches to a fleet that is already running, for blocking or asynchronous code."""

import asyncio
import functools
import os
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

from cachecast.fleet.client import Client
from cachecast.fleet.fleet import Fleet
from protocol import sockets

if TYPE_CHECKING:
    from cachecast.gateway.gateway import Gateway

P = ParamSpec("P")
T = TypeVar("T")


def _awaitable(
    method: Callable[Concatenate[Fleet, P], T],
) -> Callable[Concatenate["AsyncFleet", P], Coroutine[Any, Any, T]]:
    async def call(self: "AsyncFleet", /, *args: P.args, **kwargs: P.kwargs) -> T:
        fleet = self._running
        return await fleet._client.awaited(functools.partial(method, fleet, *args, **kwargs))

    functools.update_wrapper(call, method)
    return call


class AsyncFleet:
    """The methods of a `Fleet`, to be awaited."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    @property
    def _running(self) -> Fleet:
        return self._fleet

    def gateway(self, **options: Any) -> "Gateway":
        """Serve the library over HTTP, for the length of an `async with` block. The keywords are those of a `Fleet`."""
        return self._running.gateway(**options)

    status = _awaitable(Fleet.status)
    wait_converged = _awaitable(Fleet.wait_converged)
    update = _awaitable(Fleet.update)
    pin = _awaitable(Fleet.pin)
    unpin = _awaitable(Fleet.unpin)
    drain = _awaitable(Fleet.drain)
    add = _awaitable(Fleet.add)
    retire = _awaitable(Fleet.retire)
    set = _awaitable(Fleet.set)
    history = _awaitable(Fleet.history)
    backup = _awaitable(Fleet.backup)
    restore = _awaitable(Fleet.restore)
    wait_until = _awaitable(Fleet.wait_until)
    where = _awaitable(Fleet.where)
    get = _awaitable(Fleet.get)
    report = _awaitable(Fleet.report)
    verify = _awaitable(Fleet.verify)
    deliver = _awaitable(Fleet.deliver)
    holdings = _awaitable(Fleet.holdings)
    events = _awaitable(Fleet.events)
    wait_for_event = _awaitable(Fleet.wait_for_event)


class Connection(Fleet):
    def close(self) -> None:
        """The fleet goes on running."""
        self._client.close()

    def __enter__(self) -> Self:
        try:
            self.status()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> AsyncFleet:
        return AsyncFleet(await asyncio.to_thread(self.__enter__))

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.close)


def connect(
    fleet: str | os.PathLike[str] = ".cachecast",
    *,
    keys: str | os.PathLike[str] | None = None,
    insecure: bool = False,
    timeout: float = 120.0,
) -> Connection:
    """Attach to a running fleet, by its state folder, or by an address like `tcp://host:7400` and an operator's `keys`.

    `with` gives a `Fleet`, and `async with` an `AsyncFleet`. Leaving stops nothing. In a notebook, use the result as a
    `Fleet`, and `close()` it in the end. `timeout` is the seconds that any wait may take.
    """
    key_folder = None if keys is None else Path(keys).absolute()
    if isinstance(fleet, str) and "://" in fleet:
        sockets.check_address(fleet, key_folder, insecure)
        return Connection(Client(Path(), fleet, key_folder, insecure, timeout))
    return Connection(Client(Path(fleet).absolute(), timeout=timeout))
