"""Turns the options of `up` and `controller` into what a controller is started with."""

import contextlib
import dataclasses
import functools
import logging
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from cachecast.cli.flags import common, group, is_given, prefers
from cachecast.cli.fleet_flags import AccessFlags
from cachecast.cli.groups import ControllerFlags, NetworkFlags, scheme_option
from cachecast.cli.input_flags import PopularityFlags, ReaderFlags
from cachecast.cli.option_types import absolute
from cachecast.files.plans import load_plan
from cachecast.files.topologies import fleet_topology
from cachecast.fleet.client import Client
from cachecast.fleet.watch import Stamp, read_if_whole, stamp_of_files, watch
from cachecast.gateway.options import GatewayOptions
from cachecast.testbed.controller_job import ControllerJob
from controller.plan import Plan, scheme_to_follow
from controller.replacement.startup_inputs import StartupInputs
from controller.schemes.registry import is_code, scheme_of
from controller.settings import Policy, Settings
from protocol import sockets
from protocol.errors import InputError

log = logging.getLogger("cachecast.up")


class SideJobs(NamedTuple):
    """The addresses of the web servers by name, and a place for why agents crashed, which the dashboard shows."""

    addresses: dict[str, str]
    crashes: dict[str, str]


def controller_options(command: Callable[..., None]) -> Callable[..., None]:
    """Hands the command a finished `job`, and the addresses of the web `servers`, which are already listening."""

    @group("network", NetworkFlags)
    @group("source", PopularityFlags)
    @scheme_option
    @group("flags", ControllerFlags)
    @group("tuning", Settings, as_dict=True)
    @group("policy", Policy)
    @group("access", AccessFlags)
    @group("reading", ReaderFlags)
    @common
    @functools.wraps(command)
    def call(**given: Any) -> None:
        network = given.pop("network")
        source = given.pop("source")
        flags = given.pop("flags")
        reading = given.pop("reading")
        stamp = flags.watch and stamp_of_files(flags.watch)
        plan = load_plan(flags.plan) if flags.plan else None
        scheme = given.pop("scheme")
        power = plan.power if plan and not is_given("power") else flags.power
        net = network.network(plan.network if plan else None)
        tuning = given.pop("tuning")
        if plan:
            tuning |= {name: getattr(plan, name) for name in ("min_copies", "backhaul") if not is_given(name)}
        settings = _settings(
            given.pop("access"),
            tuning,
            network=net,
            topology=fleet_topology(net, flags.topology, flags.snr_db),
            scheme=scheme_to_follow(plan, scheme if is_code(scheme) else None) if plan else scheme_of(scheme),
            snr_db=flags.snr_db,
            power=power,
            fec=flags.fec,
            has_viewers=flags.gateway is not None,
            policy=given.pop("policy"),
        )
        if plan and (settings.network != plan.network or source.is_given):
            raise InputError("A --plan brings its own network and popularity. Leave those options out, or plan again.")
        job, is_start_file = _job(settings, plan, source=source, flags=flags, reading=reading, files=network.files)
        with _side_jobs(job, flags, reading, is_start_file, stamp) as side_jobs:
            command(job=job, side_jobs=side_jobs, **given)

    return call


@contextlib.contextmanager
def _side_jobs(
    job: ControllerJob, flags: ControllerFlags, reading: ReaderFlags, is_start_file: bool, stamp: Stamp
) -> Iterator[SideJobs]:
    """Runs the web servers and the file watcher. They come first, so that a busy port fails before anything starts."""
    with Client(Path(job.settings.state)) as client, contextlib.ExitStack() as stack:
        side_jobs = SideJobs({}, {})
        addresses = side_jobs.addresses
        if flags.dashboard is not None or flags.metrics:
            from cachecast.dashboard import server

            if flags.dashboard is not None:
                page = server.serving_page(client, flags.dashboard, Path(job.settings.state), side_jobs.crashes)
                addresses["dashboard"] = stack.enter_context(page)
            if flags.metrics:
                bare = stack.enter_context(server.serving(client, *server.split(flags.metrics), with_page=False))
                addresses["metrics"] = bare + "metrics"
        if flags.gateway is not None:
            from cachecast.gateway import gateway

            settings = job.settings
            options = GatewayOptions(port=flags.gateway, fec=flags.fec)
            snr_db = settings.topology.snr_db if settings.topology else settings.snr_db
            running = gateway.serving(client, options, settings.network, snr_db=snr_db, insecure=False)
            addresses["gateway"] = stack.enter_context(running)
        for name, address in addresses.items():
            log.info("%s at %s", name, address)
        if flags.watch:
            stop = threading.Event()
            stack.callback(stop.set)
            known_files = len(job.given.watched or job.given.popularity or ())
            # A version that start-up could not read is still to be handled.
            handled = stamp if is_start_file or job.given.watched else None
            arguments = flags.watch, reading, client, known_files, is_start_file, stop, handled
            threading.Thread(target=watch, args=arguments, daemon=True).start()
        yield side_jobs


def _settings(access: AccessFlags, tuning: dict[str, Any], **rest: Any) -> Settings:
    if tuning["listen"]:
        sockets.check_address(tuning["listen"], access.keys, access.insecure)
    if prefers("file_size", "library"):
        tuning["library"] = None
    return Settings(
        state=str(access.state.absolute()),
        keys=absolute(access.keys),
        insecure=access.insecure,
        **tuning,
        **rest,
    )


def _job(
    settings: Settings,
    plan: Plan | None,
    *,
    source: PopularityFlags,
    flags: ControllerFlags,
    reading: ReaderFlags,
    files: int | None,
) -> tuple[ControllerJob, bool]:
    """The job, and whether the watched file is the one that it starts on."""
    is_start_file = False
    if plan:
        given = StartupInputs(plan.popularity, plan, plan_name=str(flags.plan))
    elif flags.watch and not source.is_given:
        is_start_file = True
        given = StartupInputs(dataclasses.replace(source, popularity=flags.watch).read(reading, files))
    elif settings.library and not source.is_given:
        given = StartupInputs(None)
    else:
        is_start_file = bool(flags.watch and source.popularity and flags.watch.resolve() == source.popularity.resolve())
        given = StartupInputs(source.read(reading, files))
    if flags.watch and not is_start_file:
        given = dataclasses.replace(given, is_watching=True, watched=read_if_whole(flags.watch, reading))
    return ControllerJob(settings, dataclasses.replace(given, fresh=flags.fresh)), is_start_file
