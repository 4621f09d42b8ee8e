"""Starts and stops a gateway."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from typing import Self

from cachecast.fleet.client import Client
from cachecast.gateway.options import GatewayOptions
from cachecast.gateway.routes import Routes
from cachecast.radio import blas
from cachecast.web import server
from controller.delivery.link import Link
from controller.evaluation import advice
from controller.network import Network, network_of
from protocol.control import ExpectViewers
from protocol.errors import InputError
from protocol.results import SERVES_SEGMENTS

log = logging.getLogger("cachecast.gateway")


class Gateway:
    """An HTTP server whose every byte comes through the air. It runs for the length of a `with` or `async with` block.

    Attributes:
        url: Its address, with no slash at the end. `/users/K/NAME` reads a file as user K, and `/files/NAME` as
            whichever user is least busy. `/metrics` has its latency, its queue and the air's busy share.
    """

    url: str

    def __init__(self, client: Client, options: GatewayOptions, insecure: bool = False) -> None:
        self._client = client
        self._options = options
        self._insecure = insecure
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        status = self._client.status()
        if SERVES_SEGMENTS not in status.features:
            raise InputError("The controller is of an older release, which cannot serve a gateway. Upgrade it.")
        with contextlib.ExitStack() as cleanup:
            running = serving(
                self._client, self._options, network_of(status), snr_db=status.snr_db, insecure=self._insecure
            )
            self.url = cleanup.enter_context(running)
            self._client.steer(ExpectViewers())
            for suggestion in self._client.status().plan.suggestions:
                log.warning("%s", suggestion)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    async def __aenter__(self) -> Self:
        return await self._client.awaited(self.__enter__)

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self._cleanup.close)


@contextlib.contextmanager
def serving(
    client: Client, options: GatewayOptions, network: Network, *, snr_db: float | None, insecure: bool
) -> Iterator[str]:
    """Serves a fleet that has this network and SNR, and gives the URL. Its controller need not be running yet."""
    if not (options.is_on_loopback or insecure):
        raise InputError(f"Anyone who reaches {options.host} could read the library. Give --insecure to allow that.")
    if options.fec and options.snr_db is None and snr_db is None:
        raise InputError("--fec chooses its rates for an SNR, and this fleet has none. Give --snr-db too.")
    Link(options.snr_db or 0.0, options.bandwidth)
    for note in advice.on_segments(network, options.segment):
        log.warning("%s", note)
    routes = Routes(client, options)
    application = routes.application()
    with blas.one_thread(), server.serving(application, options.host, options.port, cancels_handlers=True) as url:
        routes.url = url.removesuffix("/")
        yield routes.url
