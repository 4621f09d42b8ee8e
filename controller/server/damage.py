"""The damage that `verify` has found. It has a file, so that a restart of the controller hides none of it."""

import contextlib
from pathlib import Path

import msgspec

from controller.server.addresses import controller_folder
from protocol.host.storage import replacing


def _path(state: Path | str) -> Path:
    return controller_folder(state) / "damage"


def read(state: Path | str, transmitters: int) -> dict[int, str]:
    """What is wrong with the disk of each of the fleet's transmitters that has damage."""
    try:
        found = msgspec.json.decode(_path(state).read_bytes(), type=dict[int, str])
    except (OSError, msgspec.DecodeError):
        return {}
    return {tx: what for tx, what in found.items() if 0 <= tx < transmitters}


def write(state: Path | str, damage: dict[int, str]) -> None:
    """A full disk must not fail the `verify` that found the damage, so then nothing is written."""
    with contextlib.suppress(OSError), replacing(_path(state)) as draft:
        draft.write_bytes(msgspec.json.encode(damage))
