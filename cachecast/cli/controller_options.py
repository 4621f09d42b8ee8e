"""Turns the options of `up` and `controller` into what a controller is started with."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cachecast.cli.flags import common, group, prefers
from cachecast.cli.groups import ControllerFlags, NetworkFlags, PolicyFlags, PopularityFlags, ReaderFlags, scheme_option
from cachecast.testbed.controller_job import ControllerJob
from controller.placement.plan_file import load_plan
from controller.placement.planner import Scheme
from controller.popularity.table import Popularity
from controller.server import folder
from controller.settings import Policy, Settings
from protocol import sockets
from protocol.errors import InputError


def controller_options(command: Callable[..., None]) -> Callable[..., None]:
    """Hands the command a finished `job`, with the `flags` and `reading` that its side jobs need."""

    @group("network", NetworkFlags)
    @group("source", PopularityFlags)
    @scheme_option
    @group("flags", ControllerFlags)
    @group("policy", PolicyFlags)
    @group("reading", ReaderFlags)
    @common
    @functools.wraps(command)
    def call(**given: Any) -> None:
        used = {name: given.pop(name) for name in ("network", "source", "scheme", "policy")}
        command(job=_job(flags=given["flags"], reading=given["reading"], **used), **given)

    return call


def absolute(path: Path | None) -> str | None:
    return str(path.absolute()) if path else None


def _job(
    network: NetworkFlags,
    source: PopularityFlags,
    scheme: Scheme,
    flags: ControllerFlags,
    policy: PolicyFlags,
    reading: ReaderFlags,
) -> ControllerJob:
    plan = load_plan(flags.plan) if flags.plan else None
    net = network.network(plan.network if plan else None)
    if plan and (net != plan.network or source.is_given):
        raise InputError("A --plan brings its own network and popularity. Leave those options out, or plan again.")
    if flags.listen:
        sockets.check_address(flags.listen, flags.keys, flags.insecure)
    settings = Settings(
        network=net,
        state=str(flags.state.absolute()),
        scheme=plan.scheme if plan else scheme,
        policy=Policy(**vars(policy)),
        library=str(flags.library.absolute()) if flags.library and not prefers("file_size", "library") else None,
        file_size=flags.file_size,
        min_copies=flags.min_copies,
        max_rate=flags.max_rate,
        grace=flags.grace,
        heartbeat=flags.heartbeat,
        listen=flags.listen,
        keys=absolute(flags.keys),
        insecure=flags.insecure,
    )
    if plan:
        return ControllerJob(settings, plan.popularity, plan)
    if flags.watch and not source.is_given:
        source = dataclasses.replace(source, popularity=flags.watch)
    if settings.library and not source.is_given:
        names = folder.names_in(Path(settings.library), flags.state)
        return ControllerJob(settings, Popularity(names, np.full(len(names), 1 / len(names))))
    return ControllerJob(settings, source.read(reading, network.files))
