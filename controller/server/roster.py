"""A copy of who is in the fleet, kept apart from the journal so that it outlives the journal's loss."""

from pathlib import Path

import msgspec

from controller.replacement.membership import Membership
from controller.settings import Settings
from protocol.host.storage import replacing


def _path(state: Path | str) -> Path:
    return Path(state) / "roster"


def read(state: Path | str) -> Membership | None:
    try:
        return msgspec.msgpack.decode(_path(state).read_bytes(), type=Membership)
    except (OSError, msgspec.DecodeError):
        return None


def write(settings: Settings, capacities: dict[int, int]) -> None:
    """Writes the roster. A fleet that has the members of its options needs none."""
    path = _path(settings.state)
    if settings.changed_members is None:
        path.unlink(missing_ok=True)
        return
    with replacing(path, durable=True) as draft:
        draft.write_bytes(msgspec.msgpack.encode(Membership(settings.members, settings.topology, capacities)))
