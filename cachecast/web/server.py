"""Runs a web application on a thread of its own."""

import asyncio
import contextlib
import logging
import re
import socket
import threading
from collections.abc import Iterator

from aiohttp import web
from aiohttp.http import HttpProcessingError

from protocol.errors import Unavailable

LOOPBACK = "127.0.0.1"
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.I)
# A name of a thousand characters may take twelve thousand in an address.
_LONGEST_REQUEST_LINE = 1 << 17
_BACKLOG = 1024

# What a browser gets wrong is no fault of the fleet's.
_client_errors = logging.getLogger("cachecast.web.requests")
_client_errors.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))


def names_loopback(request: web.Request) -> bool:
    """Whether the `Host` is loopback. A page elsewhere can point its own name at 127.0.0.1, but cannot forge that."""
    return bool(_LOOPBACK_HOST.fullmatch(request.headers.get("Host", "")))


@contextlib.contextmanager
def serving(application: web.Application, host: str, port: int, *, cancels_handlers: bool = False) -> Iterator[str]:
    """Serves until the block ends, and gives the URL. With `cancels_handlers`, a lost client ends its handler."""
    try:
        family = min(found[0] for found in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        both = host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=both, backlog=_BACKLOG)
    except OSError as error:
        raise Unavailable(f"Cannot serve on {host}:{port}: {error.strerror}. Pick another port.") from None
    loop = asyncio.new_event_loop()
    stop = asyncio.Event()

    async def run() -> None:
        runner = web.AppRunner(
            application,
            access_log=None,
            shutdown_timeout=1,
            max_line_size=_LONGEST_REQUEST_LINE,
            logger=_client_errors,
            handler_cancellation=cancels_handlers,
        )
        await runner.setup()
        await web.SockSite(runner, listener, backlog=_BACKLOG).start()
        await stop.wait()
        await runner.cleanup()

    thread = threading.Thread(target=loop.run_until_complete, args=[run()], daemon=True)
    thread.start()
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()
