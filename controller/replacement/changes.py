"""What a decision adds and drops, by name."""

from msgspec.structs import replace

from controller.catalog import Catalog
from controller.placement.holders import Assignment
from protocol import ranges
from protocol.messages import agent_name
from protocol.results import Decision

# Names in each of a decision's lists: for the caller, and for the journal and every status.
NAMES_ANSWERED = 200_000
NAMES_KEPT = 20


def gained(old: Assignment, new: Assignment, catalog: Catalog) -> dict[str, list[str]]:
    """The files of `catalog` of which each agent has bytes in `new` that it lacks in `old`.

    They are in the catalog's order, since an assignment's own order can follow the timing of fetches.
    """
    found: dict[int, list[str]] = {}
    for digest, files in catalog.by_digest.items():
        if (held_by := new.get(digest, {})) != (before := old.get(digest, {})):
            for tx, part in held_by.items():
                if part != (had := before.get(tx, ())) and ranges.without(part, had):
                    found.setdefault(tx, []).append(files[0].name)
    return {agent_name(tx): found[tx] for tx in sorted(found)}


def library_changes(old: Catalog, new: Catalog) -> dict[str, list[str]]:
    if old is new:
        return {}
    before, after = ({file.name: file.chunk_hashes for file in catalog.files} for catalog in (old, new))
    return {
        "added": [name for name in after if name not in before],
        "removed": [name for name in before if name not in after],
        "edited": [name for name, hashes in after.items() if before.get(name, hashes) != hashes],
    }


def abridged(decision: Decision, most: int) -> Decision:
    def first(lists: dict[str, list[str]]) -> dict[str, list[str]]:
        kept = {}
        room = most
        for key, names in lists.items():
            if room > 0:
                kept[key] = names[:room]
                room -= len(names)
        return kept

    whole = {name: getattr(decision, name) for name in ("added", "dropped", "library_changes")}
    cut = {name: first(lists) for name, lists in whole.items()}
    return replace(decision, complete=decision.complete and cut == whole, **cut)
