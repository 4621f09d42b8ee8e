"""What the loop can be asked. An operator's update, and whatever differs at start-up, both become a `Change`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from controller.catalog import Catalog
from controller.plan import Plan
from controller.popularity.table import Popularity
from controller.replacement.demand import Demand
from controller.replacement.records import version_of
from controller.settings import Settings
from protocol.control import Steer, Update
from protocol.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Change:
    """A new table, a new library, or both. With neither, it asks for a decision on the estimate as it is."""

    has_table: bool = False
    # With `has_table`, None says that all files are equal.
    table: Popularity | None = None
    # From the library in force to the new one.
    library: Callable[[Catalog], Catalog] | None = None
    # To be deployed as it is, in place of a search.
    plan: Plan | None = None
    force: bool = False
    dry_run: bool = False
    # Fields of `Notes` that are journalled along with it.
    notes: dict[str, Any] = field(default_factory=dict)

    def applied_to(self, old: Demand) -> Demand:
        catalog = self.library(old.catalog) if self.library else old.catalog
        table = self.table if self.has_table else old.table
        demand = Demand(catalog, table, old.estimator.half_life)
        if self.has_table:
            demand.check_matched()
        return demand


@dataclass(frozen=True)
class FirstPlacement:
    """A request for a first placement, for a fleet that has no past, or is to forget it."""

    plan: Plan | None
    reason: str


@dataclass(frozen=True)
class Scanned:
    """An update, with the library that its rescan has found."""

    update: Update
    catalog: Catalog


Request: TypeAlias = Steer | Change | FirstPlacement | Scanned


def change_for(update: Update, settings: Settings, scanned: Catalog | None) -> Change:
    if update.rescan and not scanned:
        raise InputError("This fleet's library is generated, so there is nothing to rescan. Use --library.")
    if update.grow and settings.library:
        raise InputError("--grow is for a generated library. Put the new files in the folder, and use --rescan.")
    if update.edit and settings.library:
        raise InputError("Only a generated file can be edited so. Change the file in the library, and rescan.")
    if update.edit:
        return Change(library=partial(Catalog.edited, names=update.edit))
    library: Callable[[Catalog], Catalog] | None = (lambda _: scanned) if scanned else None
    if not update.names:
        return Change(library=library, force=update.force, dry_run=update.dry_run)

    sizes = np.array(update.sizes) if update.sizes else None
    table = Popularity(update.names, np.array(update.weights), sizes)
    if update.grow:
        library = partial(Catalog.grown, popularity=table, file_size=settings.file_size)
    notes = {}
    if update.is_origin:
        notes["started_on"] = version_of(table)
    elif update.is_watched:
        notes["watched"] = version_of(table)
    return Change(has_table=True, table=table, library=library, force=update.force, dry_run=update.dry_run, notes=notes)


def is_dry_run(request: Request) -> bool:
    asked = request.update if isinstance(request, Scanned) else request
    return isinstance(asked, Update | Change) and asked.dry_run


def brings_a_table(request: Request) -> bool:
    """Whether it is sure to replace the table. A watched file may turn out to say nothing new."""
    if not isinstance(request, Update) or request.is_origin or request.is_watched:
        return False
    return bool(request.names) and not request.dry_run
