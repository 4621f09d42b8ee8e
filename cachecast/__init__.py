"""Popularity-aware placement, and a byte-level testbed, for multi-transmitter coded caching."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cachecast.radio.delivery import DeliveryReport
    from cachecast.studies.compare import compare
    from cachecast.testbed.blocking import BlockingTestbed
    from cachecast.testbed.testbed import Testbed
    from controller.network import Network
    from controller.placement.plan import Plan, plan
    from controller.placement.plan_file import load_plan, save_plan
    from controller.popularity.reading.reader import read_popularity
    from controller.popularity.table import Popularity, zipf
    from protocol.errors import FleetError, InputError

__all__ = [
    "BlockingTestbed",
    "DeliveryReport",
    "FleetError",
    "InputError",
    "Network",
    "Plan",
    "Popularity",
    "Testbed",
    "compare",
    "load_plan",
    "plan",
    "read_popularity",
    "save_plan",
    "zipf",
]
__version__ = "0.1.0"

# Loaded on first use: agents and the pytest plugin import this package, and should not pay for numpy.
_HOMES = {
    "cachecast.studies.compare": ("compare",),
    "cachecast.testbed.testbed": ("Testbed",),
    "cachecast.testbed.blocking": ("BlockingTestbed",),
    "cachecast.radio.delivery": ("DeliveryReport",),
    "controller.network": ("Network",),
    "controller.placement.plan": ("Plan", "plan"),
    "controller.placement.plan_file": ("load_plan", "save_plan"),
    "controller.popularity.reading.reader": ("read_popularity",),
    "controller.popularity.table": ("Popularity", "zipf"),
    "protocol.errors": ("FleetError", "InputError"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(home), name)
        raise AttributeError(f"module 'cachecast' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
