"""The web server: a client of the controller, on a thread of its own."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from urllib.parse import urlsplit

import msgspec
from aiohttp import web

from cachecast.dashboard import metrics, past, place
from cachecast.fleet.client import Client
from cachecast.web import server
from protocol.control import GatewayFigures, GetEvents, GetGateways, GetHistory, GetOverview, Overview, Search
from protocol.errors import FleetError, InputError
from protocol.host.storage import is_locked
from protocol.results import Event, History, Status

log = logging.getLogger("cachecast.dashboard")

_ASSETS = {
    "/": ("index.html", "text/html"),
    **{
        f"/{name}.js": (f"{name}.js", "text/javascript")
        for name in ("app", "charts", "nodes", "past", "place", "search", "text", "timeline")
    },
    "/style.css": ("style.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_OVERVIEW_SECONDS = 60
_EVENTS = 100
_PAST_ENTRIES = 2000
_STOPS_KEPT = 100
# An answer waits so long for a fresh overview, and otherwise has the last one.
_FRESH_SECONDS = 1.0
_LONGEST_SEARCH = 1000
_RESULTS = 7
_MOST_RESULTS = 999


@dataclass
class Witnessed:
    """What the controller cannot tell: when it stopped, and why each agent's process last ended."""

    stops: list[float] = field(default_factory=list)
    crashes: dict[str, str] = field(default_factory=dict)


@contextlib.contextmanager
def serving_page(client: Client, port: int, state: Path, crashes: dict[str, str]) -> Iterator[str]:
    """Serves the dashboard, and gives its address.

    With no port given, it takes the last one again, so that a page which is still open resumes.
    """
    port_file = state / "dashboard-port"
    stops_file = state / "dashboard-stops"
    witnessed = Witnessed(_numbers_in(stops_file), crashes)
    with contextlib.ExitStack() as stack:

        def serve(on_port: int) -> str:
            return stack.enter_context(serving(client, server.LOOPBACK, on_port, with_page=True, witnessed=witnessed))

        address = None
        for last_port in [] if port else _numbers_in(port_file):
            try:
                address = serve(int(last_port))
            except (OverflowError, ValueError, InputError):
                log.warning("the dashboard's last port, %g, is busy, so it takes another. Reopen its page.", last_port)
        address = address or serve(port)
        # Another fleet may be running in this folder, in which case this one is about to be refused.
        with contextlib.suppress(OSError):
            state.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not is_locked(state):
                port_file.write_text(f"{urlsplit(address).port}\n")
                stack.callback(lambda: _save(stops_file, [*witnessed.stops[-_STOPS_KEPT:], client.wall_time()]))
        yield address


def _numbers_in(file: Path) -> list[float]:
    try:
        return list(map(float, file.read_text().split()))
    except (OSError, ValueError):
        return []


def _save(file: Path, numbers: list[float]) -> None:
    with contextlib.suppress(OSError):
        file.write_text("".join(f"{number}\n" for number in numbers))


def split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--metrics {address!r} is not an address. Write it like 9400 or 0.0.0.0:9400.")
    return host.strip("[]") or "127.0.0.1", int(port)


def serving(
    client: Client, host: str, port: int, *, with_page: bool, witnessed: Witnessed | None = None
) -> contextlib.AbstractContextManager[str]:
    """Serves until the block ends, and gives the URL."""
    return server.serving(_Routes(client, witnessed or Witnessed()).application(with_page), host, port)


@web.middleware
async def _only_as_loopback(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    if not server.names_loopback(request):
        raise web.HTTPForbidden(text="This page answers only as localhost.\n")
    response = await handler(request)
    response.headers.update(_HEADERS)
    return response


class _Routes:
    def __init__(self, client: Client, witnessed: Witnessed) -> None:
        self._client = client
        self._witnessed = witnessed
        self._answered_at: float | None = None
        self._refreshing: asyncio.Task[None] | None = None
        self._gateways: list[GatewayFigures] = []
        self._overview: Overview | None = None
        self._overview_of: object = None
        self._rest_until = 0.0
        self._events: list[Event] = []
        self._history: History | None = None
        self._history_of: object = None

    def application(self, with_page: bool) -> web.Application:
        application = web.Application(middlewares=[_only_as_loopback] if with_page else [])
        application.add_routes(
            [web.get("/metrics", self.metrics), web.get("/healthz", self.health), web.get("/readyz", self.readiness)]
        )
        if with_page:
            application.add_routes(
                [
                    web.get("/api/state", self.state),
                    web.get("/api/search", self.search),
                    web.get("/api/place", self.place),
                    *(web.get(path, self.asset) for path in _ASSETS),
                ]
            )
        return application

    async def _status(self) -> Status | None:
        try:
            status = await asyncio.to_thread(self._client.status)
        except (InputError, FleetError):
            if self._answered_at is not None:
                self._witnessed.stops.append(self._answered_at)
            self._answered_at = None
            return None
        self._answered_at = self._client.wall_time()
        return status

    async def metrics(self, _: web.Request) -> web.Response:
        body = metrics.exposition(await self._status())
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def health(self, _: web.Request) -> web.Response:
        alive = await self._status()
        return web.Response(text="ok\n") if alive else web.Response(status=503, text="no controller\n")

    async def readiness(self, _: web.Request) -> web.Response:
        status = await self._status()
        ready = status and status.converged
        return web.Response(text="converged\n") if ready else web.Response(status=503, text="not converged\n")

    async def asset(self, request: web.Request) -> web.Response:
        name, kind = _ASSETS[request.path]
        return web.Response(text=(resources.files(__package__) / "static" / name).read_text("utf-8"), content_type=kind)

    async def search(self, request: web.Request) -> web.Response:
        asked = request.query.get("most", "")
        most = min(_MOST_RESULTS, int(asked[:9])) if asked.isascii() and asked.isdecimal() else _RESULTS
        question = Search(request.query.get("q", "")[:_LONGEST_SEARCH], most + 1)
        try:
            names = await asyncio.to_thread(self._client.call, question, _OVERVIEW_SECONDS)
            files = await asyncio.to_thread(self._client.where, names[:most])
        except (InputError, FleetError):
            return web.json_response({"error": "no controller"}, status=503)
        body = msgspec.json.encode({"files": list(files.items()), "has_more": len(names) > most})
        return web.Response(body=body, content_type="application/json")

    async def _refresh_history(self, status: Status) -> None:
        basis = (self._events[-1:], status.reported_requests)
        if basis != self._history_of:
            question = GetHistory(latest=_PAST_ENTRIES, kinds=list(past.NOTABLE_KINDS))
            self._history = await asyncio.to_thread(self._client.call, question, _OVERVIEW_SECONDS)
            self._history_of = basis

    async def place(self, _: web.Request) -> web.Response:
        try:
            return web.json_response(await asyncio.to_thread(lambda: place.points_of(self._client.topology())))
        except (InputError, FleetError):
            return web.json_response({"error": "no controller"}, status=503)

    async def state(self, _: web.Request) -> web.Response:
        if (status := await self._status()) is None:
            return web.json_response({"error": "no controller"}, status=503)
        if self._refreshing is None or self._refreshing.done():
            self._refreshing = asyncio.create_task(self._refresh(status))
        await asyncio.wait([self._refreshing], timeout=_FRESH_SECONDS if self._history else None)
        now = self._client.wall_time()
        stops = self._witnessed.stops
        crashes = self._witnessed.crashes
        state = {
            "status": status,
            "overview": self._overview,
            "events": self._events,
            "history": self._history,
            "past": self._history
            and past.past_of(self._history, self._events, decision=status.decision, stops=stops, now=now),
            "gateways": self._gateways,
            "crashes": [crashes[agent.name] for agent in status.agents if agent.name in crashes and not agent.online],
            "now": now,
        }
        return web.Response(body=msgspec.json.encode(state), content_type="application/json")

    async def _refresh(self, status: Status) -> None:
        basis = (
            status.decision,
            status.reported_requests,
            [(agent.used_bytes, agent.online) for agent in status.agents],
            status.converged,
        )
        if basis != self._overview_of and (started := time.monotonic()) >= self._rest_until:
            with contextlib.suppress(InputError, FleetError):
                self._overview = await asyncio.to_thread(self._client.call, GetOverview(), _OVERVIEW_SECONDS)
                self._overview_of = basis
            # An overview of a big library is costly, so it may take a fifth of the controller's time at most.
            self._rest_until = started + 5 * (time.monotonic() - started)
        with contextlib.suppress(InputError, FleetError):
            self._events = await asyncio.to_thread(self._client.call, GetEvents(0, _EVENTS), _OVERVIEW_SECONDS)
            self._gateways = await asyncio.to_thread(self._client.call, GetGateways())
            await self._refresh_history(status)
