"""Small JSON files that carry a figure of the status across a restart. The controller works on without them."""

import contextlib
from pathlib import Path
from typing import TypeVar

import msgspec

from protocol.host.storage import replacing

T = TypeVar("T")


def read(path: Path, kind: type[T]) -> T | None:
    """The file's value, or None if it is missing or broken."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=kind)
    except (OSError, msgspec.DecodeError):
        return None


def write(path: Path, value: object) -> None:
    """Replaces the file, or leaves it as it was if the disk refuses."""
    with contextlib.suppress(OSError), replacing(path) as draft:
        draft.write_bytes(msgspec.json.encode(value))
