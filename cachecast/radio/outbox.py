"""Keeps what the users of one round decode."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol
from urllib.parse import quote

from protocol.array_types import ByteArray

_LONGEST_FILE_NAME = 255


class Outbox(Protocol):
    def write(self, user: int, content: ByteArray, *, is_first: bool) -> None: ...

    def discard(self, users: Iterable[int]) -> None: ...


class MemoryOutbox:
    def __init__(self) -> None:
        self.contents: dict[int, bytes] = {}

    def write(self, user: int, content: ByteArray, *, is_first: bool) -> None:
        self.contents[user] = (b"" if is_first else self.contents[user]) + content.tobytes()

    def discard(self, users: Iterable[int]) -> None:
        for user in users:
            self.contents.pop(user, None)


class FolderOutbox:
    """Writes each file as USER/NAME in a folder."""

    def __init__(self, folder: Path, names: list[str | None]) -> None:
        self._folder = folder
        self._names = names

    def write(self, user: int, content: ByteArray, *, is_first: bool) -> None:
        path = self._path(user)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb" if is_first else "ab") as file:
            file.write(content.data)

    def discard(self, users: Iterable[int]) -> None:
        for user in users:
            self._path(user).unlink(missing_ok=True)

    def _path(self, user: int) -> Path:
        steps = map(_harmless, str(self._names[user]).strip("/").split("/"))
        return Path(self._folder, str(user), *steps)


def _harmless(component: str) -> str:
    """Generated files can be named anything, but what is written must stay inside the output folder."""
    if len(component.encode()) > _LONGEST_FILE_NAME:
        return quote(component[:15]) + "-" + hashlib.sha256(component.encode()).hexdigest()[:16]
    if component in ("", ".", "..") or "\0" in component:
        return quote(component).replace(".", "%2E") or "%2F"
    return os.fsdecode(component.encode())
