"""Declares an option once, as a dataclass field. Its flag, variable, config key and help all follow from that."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any


def option(default: Any, help: str, *, kind: str | None = None, choices: Sequence[str] = (), **click: Any) -> Any:
    """A field that is also a flag.

    `kind` is `bytes`, `rate`, `hertz`, `path` or `library` where the field's type does not say how it is written.
    """
    return dataclasses.field(default=default, metadata={"help": help, "kind": kind, "choices": choices, "click": click})


def given_in(holder: type[Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the values that are fields of `holder`, so that a function need not repeat its keywords."""
    return {field.name: values[field.name] for field in dataclasses.fields(holder) if field.name in values}
