"""Says how the scheme in force serves a round, and whether another would be quicker."""

from functools import partial

import numpy as np

from controller.delivery.placed import Placement
from controller.delivery.requests import NOTHING, Requests
from controller.placement import advice
from controller.placement.located import requests_for, serve_as_held
from controller.replacement.deployment import Deployer, Deployment, medium_for
from controller.replacement.loop import Loop
from controller.schemes.registry import scheme_named
from controller.schemes.strategy import Strategy
from protocol.array_types import IntArray
from protocol.control import Served
from protocol.errors import InputError
from protocol.host.process import in_daemon_thread


class Rounds:
    """The slow part of each answer runs on a thread, on what was true when it was asked."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._deployment: Deployment | None = None
        self._placement: Placement
        # By name, what other schemes would have placed. It is worked out once an epoch, since every delivery asks.
        self._others: dict[str, Placement] = {}

    @property
    def placement(self) -> Placement:
        if self._deployment is not self._loop.deployment:
            self._deployment = self._loop.deployment
            self._placement = self._deployment.placement
            self._others = {}
        return self._placement

    async def serve(self, names: list[str | None]) -> Served:
        loop = self._loop
        catalog = loop.catalog
        target = loop.fleet.target
        files = self._files([names])
        asked = np.unique(files[files != NOTHING]).tolist()
        holders = loop.fleet.coverage.of([catalog.digests[file] for file in asked])
        live = dict(zip(asked, np.minimum(holders, len(target.capacities)).tolist(), strict=True))
        mean_bytes = loop.deployment.plan.mean_file_bytes
        requests = requests_for(loop.settings.network, files, catalog.sizes, mean_bytes)
        placement = self.placement
        scheme = loop.scheme
        settings = loop.settings

        def work() -> Served:
            medium = medium_for(settings, target.capacities)
            service = serve_as_held(scheme, requests, placement, live, medium)
            failed = float((service.requests.files != files).sum())
            seconds = None
            if medium.link:
                timed = medium.time(service)
                seconds = medium.link.seconds(timed.time.item(), mean_bytes)
                failed += timed.unreachable.item()
            return Served(service.ways[0].tolist(), service.airtime().item(), seconds, failed)

        return await in_daemon_thread(work)

    async def advise(self, rounds: list[list[str | None]]) -> list[str]:
        loop = self._loop
        name = loop.scheme.quicker_scheme(in_seconds=False)
        if name is None:
            return []
        files = self._files(rounds)
        current = (loop.scheme, self.placement)
        quicker = scheme_named(name)
        other = (quicker, await self.placement_under(quicker))
        return await in_daemon_thread(
            partial(advice.on_quicker_scheme, Requests(loop.settings.network, files), current, other)
        )

    async def placement_under(self, scheme: Strategy) -> Placement:
        loop = self._loop
        current = self.placement
        others = self._others
        if scheme.name not in others:
            deployer = Deployer(loop.settings, loop.catalog, loop.fleet.target.capacities).under(scheme)
            weights = loop.demand.estimator.estimate().weights
            others[scheme.name] = await in_daemon_thread(lambda: deployer.placer().propose(weights, current))
        return others[scheme.name]

    def _files(self, rounds: list[list[str | None]]) -> IntArray:
        """By [round, user]. An empty file needs no air."""
        catalog = self._loop.catalog
        users = self._loop.settings.network.users
        if not rounds or max(map(len, rounds)) > users:
            raise InputError(f"Give rounds of at most {users:,} requests.")
        files = np.full((len(rounds), users), NOTHING)
        for row, names in zip(files, rounds, strict=True):
            row[: len(names)] = [NOTHING if name is None else catalog.number_of(name) for name in names]
        return np.where(files == len(catalog), NOTHING, files)
