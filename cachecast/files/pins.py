"""A user's own placement, from a plan, a mapping or a file, as a request to the controller."""

import json
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from cachecast.files.plans import load_plan
from cachecast.reading.sources.text import read_document
from controller.network import fields_of
from controller.plan import Plan
from protocol.control import PinFiles, PinPlan
from protocol.errors import InputError

Pin: TypeAlias = Plan | Mapping[str, Iterable[str]] | str | os.PathLike[str]
_SHAPE = 'Give a plan, or the files of each agent, as {"tx-0": ["a", "b"], "tx-1": ["b"]}.'


def request_for(pin: Pin) -> PinPlan | PinFiles:
    found = _load(pin) if isinstance(pin, str | os.PathLike) else pin
    if isinstance(found, Plan):
        names = list(found.popularity.names)
        boundaries = list(map(int, found.boundaries))
        copies = list(map(float, found.copies))
        return PinPlan(
            network=fields_of(found.network),
            scheme=found.scheme,
            names=names,
            boundaries=boundaries,
            copies=copies,
            cached=list(found.cached),
            delivery=found.delivery,
            holders=list(found.holders),
        )
    if not isinstance(found, Mapping):
        raise InputError(f"A {type(found).__name__} is no placement. {_SHAPE}")
    for agent, files in found.items():
        if isinstance(files, str | bytes | Mapping) or not isinstance(files, Iterable):
            raise InputError(f"The files of {agent!r} must be a list of names. {_SHAPE}")
    return PinFiles({str(agent): list(map(str, names)) for agent, names in found.items()})


def _load(path: str | os.PathLike[str]) -> Any:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {key.strip(): value for key, value in pairs}
        if len(found) < len(pairs):
            raise InputError("a key is given twice. List each agent once.")
        return found

    try:
        document = json.loads(read_document(path), object_pairs_hook=once_each)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). {_SHAPE}") from None
    return load_plan(path) if isinstance(document, dict) and "format" in document else document
