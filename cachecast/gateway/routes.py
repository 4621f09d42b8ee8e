"""The gateway's addresses, and its answers."""

import asyncio
import contextlib
import ipaddress
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus
from typing import TypeVar
from urllib.parse import unquote

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from cachecast.demand.queue import OUTAGE_RETRY_SECONDS, OUTAGE_SECONDS
from cachecast.fleet.client import Client, library_name
from cachecast.fleet.rpc import NoController
from cachecast.gateway.metrics import Metrics
from cachecast.gateway.options import GatewayOptions
from cachecast.gateway.readings import Reading, ReadingFailed, Readings
from cachecast.gateway.segments import SegmentRadio
from cachecast.gateway.semantics import Answer, answer_to, content_type
from cachecast.gateway.viewings import Viewing, Viewings
from cachecast.web.server import names_loopback
from controller.network import Network, network_of
from protocol.control import GatewayFigures, Locate, Location, ReportGateway
from protocol.errors import FleetError, InputError
from protocol.host import clock
from protocol.host.logs import printable

log = logging.getLogger("cachecast.gateway")

T = TypeVar("T")

_RETRY_AFTER = {"Retry-After": "1"}
_NETWORK_SECONDS = 5.0
_REPORT_SECONDS = 1.0
_CONDITIONS = ("If-Match", "If-None-Match", "If-Range", "Range")
_HOW_TO_ASK = "This is a cachecast gateway. Ask for /files/NAME, or as user K for /users/K/NAME.\n"


class Routes:
    def __init__(self, client: Client, options: GatewayOptions) -> None:
        self._client = client
        self._options = options
        self._allowed_hosts = {name.strip().casefold() for name in (options.allow_host or "").split(",")} - {""}
        self._metrics = Metrics()
        self._readings = Readings(SegmentRadio(client, options), self._metrics)
        self._viewings = Viewings()
        self._thread = ThreadPoolExecutor(1, "gateway calls")
        self._network: Network | None = None
        self._network_at = 0.0
        self._open_requests = 0
        # It is known once the server listens.
        self.url = ""

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._checking_host])
        application.cleanup_ctx.append(self._sending)
        application.add_routes(
            [
                web.get("/", partial(_text, _HOW_TO_ASK)),
                web.get("/healthz", partial(_text, "ok\n")),
                web.get("/metrics", self._show_metrics),
                web.get("/files/{name:.+}", self._answer),
                web.get("/users/{user:[0-9]{1,9}}/{name:.+}", self._answer),
            ]
        )
        return application

    async def _sending(self, _: web.Application) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(work) for work in (self._readings.send_for_ever(), self._report_for_ever())]
        yield
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._thread.shutdown(cancel_futures=True)

    async def _report_for_ever(self) -> None:
        """Keeps the controller told, for the dashboard."""
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            figures = GatewayFigures(
                url=self.url,
                readers=len(self._readings),
                queue=self._readings.waiting_segments,
                latency=self._metrics.recent_latency(),
                air_busy=self._metrics.air_busy(),
            )
            with contextlib.suppress(FleetError, InputError):
                await asyncio.get_running_loop().run_in_executor(
                    self._thread, self._client.call, ReportGateway(figures)
                )

    @web.middleware
    async def _checking_host(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        """Off loopback any address will do too, since only a name can be pointed here by a page elsewhere."""
        host = request.headers.get("Host", "").casefold()
        name = host.removeprefix("[").partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        is_address = _is_address(name) and (name == self._options.host or not self._options.is_on_loopback)
        if not (names_loopback(request) or is_address or name in self._allowed_hosts):
            raise web.HTTPForbidden(text="This gateway does not answer to that name. Give it --allow-host.\n")
        return await handler(request)

    async def _show_metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=self._metrics.text(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        if self._open_requests >= self._options.max_queue:
            self._metrics.refusals.inc()
            raise web.HTTPServiceUnavailable(headers=_RETRY_AFTER, text="The queue is full. Try again.\n")
        self._open_requests += 1
        try:
            return await self._answer_admitted(request)
        finally:
            self._open_requests -= 1

    async def _answer_admitted(self, request: web.Request) -> web.StreamResponse:
        began = clock.real()
        user = int(request.match_info["user"]) if "user" in request.match_info else None
        written = request.rel_url.raw_path.split("/", 2 if user is None else 3)[-1]
        name = library_name(unquote(written, errors="surrogateescape"))
        network, file = await self._patiently(partial(self._look_up, name))
        if user is not None and user >= network.users:
            raise web.HTTPNotFound(text=f"The users are 0 to {network.users - 1}.\n")
        etag = f'"{file.digest.hex() or "empty"}"'
        # A list may be given in several lines.
        headers = {key: ", ".join(request.headers.getall(key)) for key in _CONDITIONS if key in request.headers}
        answer = answer_to(request.method, headers, size=file.size, etag=etag)
        response = _response_for(answer, name, size=file.size, etag=etag)
        if request.method == "HEAD" or answer.start == answer.stop:
            return response

        viewer = (request.remote, request.headers.get("User-Agent")) if user is None else user
        start = answer.start if answer.status is HTTPStatus.PARTIAL_CONTENT else None
        viewing, is_new = self._viewings.of((viewer, name), start=start, size=file.size, now=began)
        if is_new:
            self._thread.submit(self._report, name)
        reading = Reading(
            user=self._readings.least_busy_user(network.users) if user is None else user,
            name=name,
            digest=file.digest,
            position=answer.start,
            stop=answer.stop,
            step=self._options.segment // network.subfiles * network.subfiles or self._options.segment,
        )
        if await self._stream(reading, request, response, viewing):
            self._metrics.latency.observe(clock.real() - began)
        return response

    async def _stream(
        self, reading: Reading, request: web.Request, response: web.StreamResponse, viewing: Viewing
    ) -> bool:
        """Sends the headers with the first segment, so that an early failure has a status. Returns whether all came."""
        try:
            with self._readings.open(reading):
                while content := await self._readings.next_segment(reading):
                    await response.prepare(request)
                    viewing.sent_bytes += len(content)
                    viewing.last_time = clock.real()
                    await response.write(content)
        except ConnectionError:
            return False
        except ReadingFailed as failure:
            self._metrics.failures.inc()
            log.warning("%s failed for user %d: %s", printable(reading.name), reading.user, failure)
            if not response.prepared:
                raise web.HTTPBadGateway(text=f"The file did not come: {str(failure).removesuffix('.')}.\n") from None
            # The answer is then shorter than its length, which every client notices.
            response.force_close()
            if request.transport:
                request.transport.close()
            return False
        return True

    async def _patiently(self, call: Callable[[], T]) -> T:
        """Makes a call, and waits for a controller that is restarting."""
        deadline = clock.real() + OUTAGE_SECONDS
        while True:
            try:
                return await asyncio.get_running_loop().run_in_executor(self._thread, call)
            except (NoController, FleetError) as error:
                if clock.real() > deadline or self._client.closed:
                    raise web.HTTPServiceUnavailable(headers=_RETRY_AFTER, text=f"{error}\n") from None
            except InputError:
                raise web.HTTPNotFound(text="The library has no file of that name.\n") from None
            await asyncio.sleep(OUTAGE_RETRY_SECONDS)

    def _look_up(self, name: str) -> tuple[Network, Location]:
        if self._network is None or clock.real() > self._network_at + _NETWORK_SECONDS:
            self._network = network_of(self._client.status())
            self._network_at = clock.real()
        return self._network, self._client.call(Locate([name]))[0]

    def _report(self, name: str) -> None:
        with contextlib.suppress(FleetError, InputError):
            self._client.observe([name], sync=False)
            self._metrics.viewings.inc()


async def _text(text: str, _: web.Request) -> web.Response:
    return web.Response(text=text)


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _response_for(answer: Answer, name: str, *, size: int, etag: str) -> web.StreamResponse:
    headers = {"ETag": etag, "Accept-Ranges": "bytes", "Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}
    if answer.status is HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        headers["Content-Range"] = f"bytes */{size}"
    elif answer.status is HTTPStatus.PARTIAL_CONTENT:
        headers["Content-Range"] = f"bytes {answer.start}-{answer.stop - 1}/{size}"
    if answer.status not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
        return web.Response(status=answer.status, headers=headers)
    headers |= {"Content-Type": content_type(name), "Content-Length": str(answer.stop - answer.start)}
    return web.StreamResponse(status=answer.status, headers=headers)
