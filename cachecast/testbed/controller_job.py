"""What a controller is started with, in a form that can be handed to another process."""

from collections.abc import Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from controller.placement.plan_file import load_plan, save_plan
from controller.replacement.demand import Weights
from controller.replacement.startup import Given
from controller.server import server
from controller.settings import Settings


@dataclass(frozen=True)
class ControllerJob:
    settings: Settings
    given: Given

    def serve(self) -> Coroutine[Any, Any, None]:
        return server.serve(self.settings, self.given)

    def save(self, path: Path) -> None:
        rest = dict(vars(self.given))
        popularity, plan = rest.pop("popularity"), rest.pop("plan")
        path.write_bytes(msgspec.msgpack.encode((self.settings, Weights.of(popularity), bool(plan), rest)))
        if plan:
            save_plan(plan, path.with_suffix(".plan"))

    @classmethod
    def load(cls, path: Path) -> "ControllerJob":
        kinds = tuple[Settings, Weights, bool, dict[str, Any]]
        settings, weights, planned, rest = msgspec.msgpack.decode(path.read_bytes(), type=kinds)
        return cls(
            settings, Given(weights.popularity(), load_plan(path.with_suffix(".plan")) if planned else None, **rest)
        )
