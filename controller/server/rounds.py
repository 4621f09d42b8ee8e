"""Says how the scheme in force serves a round, and whether another would be quicker."""

import dataclasses
from collections.abc import Collection
from functools import partial

import numpy as np
from msgspec.structs import replace

from controller.delivery.link import Link
from controller.delivery.medium import Medium
from controller.delivery.placement import Placement
from controller.delivery.requests import NOTHING, Requests
from controller.evaluation import advice
from controller.evaluation.as_held import HeldPlacement
from controller.replacement.deployer import Deployer
from controller.replacement.deployment import Deployment, medium_for
from controller.replacement.loop import Loop
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import scheme_named
from controller.server import views
from controller.settings import Settings
from protocol.array_types import IntArray
from protocol.control import Held, Serve, Served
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

    async def serve(self, command: Serve) -> Served:
        loop = self._loop
        catalog = loop.catalog
        if command.segments and len(command.segments) != len(command.names):
            raise InputError("Give a segment for each name.")
        named = [(user, name) for user, name in enumerate(command.names) if name is not None]
        unknown = {user for user, name in named if command.unknown_fail and catalog.index.find(name) is None}
        names = [None if user in unknown else name for user, name in enumerate(command.names)]
        files = self._files([names])
        live = loop.live_holders(np.unique(files[files != NOTHING]).tolist())
        placement = self._with_stand_ins(names)
        settings = loop.settings
        members = loop.fleet.target.capacities
        delivery = loop.scheme.delivery
        mean_bytes = loop.deployment.plan.mean_file_bytes

        def work() -> Served:
            held = HeldPlacement(
                network=settings.network,
                delivery=delivery,
                placement=placement,
                sizes=catalog.sizes,
                mean_bytes=mean_bytes,
                medium=_ideal_medium(settings, members, command.snr_db, command.bandwidth),
                fetches_misses=settings.allows_misses,
            ).with_holders(live)
            asked = files
            if command.segments:
                starts, sizes = np.array(command.segments).T
                held, segments = held.in_segments(files[0], starts, sizes.clip(1), unit=max(1, sizes.max()))
                asked = segments[None]
            served = held.serve(asked)
            times = held.time_served(asked, served, held.stopwatch() if command.is_timed else None)
            failed = sorted({*np.flatnonzero(times.is_failed[0]).tolist(), *unknown})
            seconds = None if times.seconds is None else times.seconds.item()
            return Served(served.pass_numbers[0].tolist(), times.airtime.item(), seconds, len(failed), failed)

        return await in_daemon_thread(work)

    def held(self, names: list[str]) -> Held:
        loop = self._loop
        catalog = loop.catalog
        found = list(map(catalog.index.find, names))
        known = {name: file for name, file in zip(names, found, strict=True) if file not in (None, len(catalog))}
        positions = {file: at for at, file in enumerate(dict.fromkeys(known.values()))}
        files = np.array(list(positions), dtype=np.int64)
        placement = self._with_stand_ins(list(known)).of_files(files)
        planned = placement.file_copies().astype(np.int64).tolist()
        live = enumerate(loop.live_holders(files.tolist()).values())
        return Held(
            files=[NOTHING if file is None else positions.get(file, NOTHING) for file in found],
            unknown=[at for at, file in enumerate(found) if file is None],
            sizes=catalog.sizes[files].tolist(),
            groups=placement.groups.tolist(),
            ranks=placement.ranks().tolist(),
            turns=placement.turns.tolist(),
            copies=placement.copies,
            cached=placement.cached,
            live={at: count for at, count in live if count != planned[at]},
            members=list(loop.fleet.target.capacities),
            delivery=loop.scheme.delivery.name,
            chosen_sets=placement.chosen_sets.by_size if placement.chosen_sets else None,
        )

    def _with_stand_ins(self, names: list[str | None]) -> Placement:
        """The placement, but for edited files that are still sent in an earlier version."""
        loop = self._loop
        network = loop.settings.network
        placement = self.placement
        outdated = {loop.catalog.number_of(name) for name in names if name and views.stand_in_for(loop, name)}
        sent = [file for file in outdated if placement.shares(network)[placement.groups[file]] < 1]
        return placement.uncached(sent, network) if sent else placement

    async def advise(self, rounds: list[list[str | None]]) -> list[str]:
        loop = self._loop
        name = loop.scheme.quicker_scheme(in_seconds=False)
        if name is None or loop.settings.allows_misses:
            return loop.deployment.plan.suggestions
        files = self._files(rounds)
        current = (loop.scheme.delivery, self.placement)
        quicker = scheme_named(name)
        other = (quicker.delivery, await self.placement_under(quicker))
        return await in_daemon_thread(
            partial(advice.on_quicker_scheme, Requests(loop.settings.network, files), current, other, name)
        )

    async def placement_under(self, scheme: LoadedScheme) -> Placement:
        loop = self._loop
        current = self.placement
        others = self._others
        if scheme.name not in others:
            deployer = Deployer(loop.settings, loop.catalog, loop.fleet.target.capacities).under(scheme)
            weights = loop.demand.estimator.estimate().weights
            others[scheme.name] = await in_daemon_thread(lambda: deployer.placer().propose(weights, current))
        return others[scheme.name]

    def _files(self, rounds: list[list[str | None]]) -> IntArray:
        """The requested files by [round, user]. An empty file needs no air."""
        catalog = self._loop.catalog
        users = self._loop.settings.network.users
        if not rounds or max(map(len, rounds)) > users:
            raise InputError(f"Give rounds of at most {users:,} requests.")
        files = np.full((len(rounds), users), NOTHING)
        for row, names in zip(files, rounds, strict=True):
            row[: len(names)] = [NOTHING if name is None else catalog.number_of(name) for name in names]
        return np.where(files == len(catalog), NOTHING, files)


def _ideal_medium(settings: Settings, members: Collection[int], snr_db: float | None, bandwidth: float) -> Medium:
    """The fleet's medium at ideal rates over this bandwidth, perhaps at another SNR."""
    if snr_db is not None:
        Link(snr_db)
        topology = settings.topology and replace(settings.topology, snr_db=snr_db)
        settings = dataclasses.replace(settings, snr_db=snr_db, topology=topology)
    return medium_for(dataclasses.replace(settings, fec=False, bandwidth=bandwidth), members)
