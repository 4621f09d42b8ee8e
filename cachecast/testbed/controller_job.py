"""What a controller is started with, in a form that can be handed to another process."""

from collections.abc import Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from controller.placement.plan import Plan
from controller.placement.plan_file import load_plan, save_plan
from controller.popularity.table import Popularity
from controller.replacement.demand import Weights
from controller.server import server
from controller.settings import Settings


@dataclass(frozen=True)
class ControllerJob:
    settings: Settings
    popularity: Popularity
    plan: Plan | None = None

    def serve(self) -> Coroutine[Any, Any, None]:
        return server.serve(self.settings, self.popularity, self.plan)

    def save(self, path: Path) -> None:
        path.write_bytes(msgspec.msgpack.encode((self.settings, Weights.of(self.popularity), bool(self.plan))))
        if self.plan:
            save_plan(self.plan, path.with_suffix(".plan"))

    @classmethod
    def load(cls, path: Path) -> "ControllerJob":
        settings, weights, planned = msgspec.msgpack.decode(path.read_bytes(), type=tuple[Settings, Weights, bool])
        return cls(settings, weights.popularity(), load_plan(path.with_suffix(".plan")) if planned else None)
