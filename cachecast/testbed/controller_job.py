"""What a controller is started with, in a form that can be handed to another process."""

from collections.abc import Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from cachecast.files.plans import load_plan, save_plan
from controller.replacement.demand import Weights
from controller.replacement.startup_inputs import StartupInputs
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import scheme_of
from controller.server import server
from controller.settings import Settings


def _source_of(scheme: LoadedScheme) -> str | None:
    return scheme.source


@dataclass(frozen=True)
class ControllerJob:
    settings: Settings
    given: StartupInputs

    @property
    def needs_this_process(self) -> bool:
        """A user's object cannot be handed over, since nothing is ever unpickled."""
        return self.settings.scheme.source is None

    def serve(self) -> Coroutine[Any, Any, None]:
        return server.serve(self.settings, self.given)

    def save(self, path: Path) -> None:
        rest = dict(vars(self.given))
        plan = rest.pop("plan")
        tables = {name: rest.pop(name) for name in ("popularity", "watched")}
        weights = {name: table and Weights.of(table) for name, table in tables.items()}
        path.write_bytes(msgspec.msgpack.encode((self.settings, weights, bool(plan), rest), enc_hook=_source_of))
        if plan:
            save_plan(plan, path.with_suffix(".plan"))

    @classmethod
    def load(cls, path: Path) -> "ControllerJob":
        kinds = tuple[Settings, dict[str, Weights | None], bool, dict[str, Any]]
        settings, weights, has_plan, rest = msgspec.msgpack.decode(
            path.read_bytes(), type=kinds, dec_hook=lambda _, source: scheme_of(source)
        )
        tables: dict[str, Any] = {name: saved and saved.popularity() for name, saved in weights.items()}
        plan = load_plan(path.with_suffix(".plan")) if has_plan else None
        return cls(settings, StartupInputs(plan=plan, **tables, **rest))
