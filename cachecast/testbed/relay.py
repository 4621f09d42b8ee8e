"""A TCP relay on loopback that makes a link slow, late or prone to reset. It runs on a thread of its own."""

import asyncio
import contextlib
import socket
import struct
import threading
from functools import partial

from cachecast.testbed.link import Backhaul
from protocol.host import clock
from protocol.host.process import RealTimeLoop

_LARGEST_READ = 1 << 16
# A limited link passes bytes on in portions of this many seconds.
_PORTION_SECONDS = 0.02
_PORTIONS_IN_FLIGHT = 256
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Relays:
    def __init__(self) -> None:
        self._loop = RealTimeLoop()
        self._closing = asyncio.Event()
        self._servers: list[asyncio.Server] = []
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def open(self, host: str, port: int, backhaul: Backhaul) -> int:
        """Returns the loopback port that leads there. The rate and the resets are for what comes back."""
        starting = asyncio.start_server(partial(_relay, host, port, backhaul), "127.0.0.1", 0)
        self._servers.append(asyncio.run_coroutine_threadsafe(starting, self._loop).result())
        return int(self._servers[-1].sockets[0].getsockname()[1])

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._closing.wait())
            for server in self._servers:
                server.close()


async def _relay(
    host: str, port: int, backhaul: Backhaul, from_agent: asyncio.StreamReader, to_agent: asyncio.StreamWriter
) -> None:
    with contextlib.suppress(OSError, ExceptionGroup, asyncio.CancelledError), contextlib.closing(to_agent):
        if backhaul.quality.down:
            return
        from_far, to_far = await asyncio.open_connection(host, port)
        with contextlib.closing(to_far):
            async with asyncio.TaskGroup() as group:
                upward = group.create_task(_pass_on(from_agent, to_far, backhaul, is_limited=False))
                downward = group.create_task(_pass_on(from_far, to_agent, backhaul, is_limited=True))
                tasks = [upward, downward, group.create_task(_until_down(backhaul))]
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in tasks:
                    task.cancel()


async def _until_down(backhaul: Backhaul) -> None:
    while not backhaul.quality.down:
        await asyncio.sleep(_PORTION_SECONDS)


async def _pass_on(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, backhaul: Backhaul, *, is_limited: bool
) -> None:
    in_flight: asyncio.Queue[tuple[float, bytes] | None] = asyncio.Queue(_PORTIONS_IN_FLIGHT)

    async def take() -> None:
        carried = 0
        while data := await reader.read(_portion(backhaul) if is_limited else _LARGEST_READ):
            if is_limited:
                data = data[: int(min(len(data), backhaul.room(carried)))]
                carried += len(data) if backhaul.quality.reset_every else 0
                await asyncio.sleep(backhaul.send(len(data), clock.real()) - clock.real())
            await in_flight.put((clock.real() + backhaul.quality.latency, data))
            if is_limited and not backhaul.room(carried):
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                break
        await in_flight.put(None)

    async with asyncio.TaskGroup() as group:
        group.create_task(take())
        while portion := await in_flight.get():
            await asyncio.sleep(portion[0] - clock.real())
            writer.write(portion[1])
            await writer.drain()


def _portion(backhaul: Backhaul) -> int:
    rate = backhaul.quality.rate
    return _LARGEST_READ if rate is None else max(1, min(_LARGEST_READ, int(rate * _PORTION_SECONDS)))
