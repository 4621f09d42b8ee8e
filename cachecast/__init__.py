"""Popularity-aware placement, and a byte-level testbed, for multi-transmitter coded caching."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cachecast.files.plans import load_plan, save_plan
    from cachecast.files.topologies import load_topology, save_topology
    from cachecast.fleet.connection import AsyncFleet, connect
    from cachecast.fleet.fleet import Fleet
    from cachecast.gateway.gateway import Gateway
    from cachecast.radio.report import DeliveryReport, UserResult
    from cachecast.reading.reader import read_popularity
    from cachecast.studies.compare import compare
    from cachecast.studies.experiments.run import run
    from cachecast.studies.planning import plan
    from cachecast.studies.replay import Replay, replay
    from cachecast.testbed.blocking import BlockingTestbed
    from cachecast.testbed.corruption import Corruption
    from cachecast.testbed.members import AgentHandle, Agents, Member
    from cachecast.testbed.testbed import Testbed
    from controller.delivery.topology import Topology
    from controller.evaluation.timing import Airtime
    from controller.network import Network
    from controller.plan import Plan, SubLibrary
    from controller.popularity.table import Popularity, zipf
    from controller.schemes.interface import Round, Scheme
    from controller.schemes.registry import scheme
    from protocol.errors import FleetError, InputError
    from protocol.results import (
        AgentStatus,
        Decision,
        Event,
        History,
        PlanStatus,
        Replacement,
        Status,
        Verdict,
        Whereabouts,
    )

__all__ = [
    "AgentHandle",
    "AgentStatus",
    "Agents",
    "Airtime",
    "AsyncFleet",
    "BlockingTestbed",
    "Corruption",
    "Decision",
    "DeliveryReport",
    "Event",
    "Fleet",
    "FleetError",
    "Gateway",
    "History",
    "InputError",
    "Member",
    "Network",
    "Plan",
    "PlanStatus",
    "Popularity",
    "Replacement",
    "Replay",
    "Round",
    "Scheme",
    "Status",
    "SubLibrary",
    "Testbed",
    "Topology",
    "UserResult",
    "Verdict",
    "Whereabouts",
    "compare",
    "connect",
    "load_plan",
    "load_topology",
    "plan",
    "read_popularity",
    "replay",
    "run",
    "save_plan",
    "save_topology",
    "scheme",
    "zipf",
]
__version__ = "0.1.0"

# Loaded on first use: agents and the pytest plugin import this package, and should not pay for numpy.
_HOMES = {
    "cachecast.fleet.connection": ("AsyncFleet", "connect"),
    "cachecast.fleet.fleet": ("Fleet",),
    "cachecast.gateway.gateway": ("Gateway",),
    "cachecast.radio.report": ("DeliveryReport", "UserResult"),
    "cachecast.studies.compare": ("compare",),
    "cachecast.studies.experiments.run": ("run",),
    "cachecast.studies.replay": ("Replay", "replay"),
    "cachecast.testbed.blocking": ("BlockingTestbed",),
    "cachecast.testbed.corruption": ("Corruption",),
    "cachecast.testbed.members": ("AgentHandle", "Agents", "Member"),
    "cachecast.testbed.testbed": ("Testbed",),
    "cachecast.files.topologies": ("load_topology", "save_topology"),
    "controller.delivery.topology": ("Topology",),
    "controller.network": ("Network",),
    "controller.plan": ("Plan", "SubLibrary"),
    "cachecast.studies.planning": ("plan",),
    "cachecast.files.plans": ("load_plan", "save_plan"),
    "controller.evaluation.timing": ("Airtime",),
    "controller.schemes.interface": ("Round", "Scheme"),
    "controller.schemes.registry": ("scheme",),
    "cachecast.reading.reader": ("read_popularity",),
    "controller.popularity.table": ("Popularity", "zipf"),
    "protocol.errors": ("FleetError", "InputError"),
    "protocol.results": (
        "AgentStatus",
        "Decision",
        "Event",
        "History",
        "PlanStatus",
        "Replacement",
        "Status",
        "Verdict",
        "Whereabouts",
    ),
}


def _check_not_hidden() -> None:
    """A script's folder comes first on the path, so a file there can hide the packages that ship beside this one."""
    from importlib.util import find_spec
    from pathlib import Path

    for package in "controller", "protocol", "transmitter_agent":
        spec = getattr(sys.modules[package], "__spec__", None) if package in sys.modules else find_spec(package)
        if spec and spec.origin and Path(spec.origin).resolve().parents[1:2] != Path(__file__).resolve().parents[1:2]:
            theirs = spec.origin.removesuffix("/__init__.py")
            raise ImportError(f"{theirs} hides cachecast's own `{package}` package. Rename it, or move it elsewhere.")


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                _check_not_hidden()
                found = getattr(import_module(home), name)
                globals()[name] = found
                return found
        raise AttributeError(f"module 'cachecast' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
