"""How a state folder leads to its controller."""

import hashlib
import os
import stat
from pathlib import Path

import msgspec

from protocol.errors import InputError
from protocol.host.storage import replacing

# A Unix socket's path holds little more than this.
_LONGEST_SOCKET_PATH = 100


def controller_folder(state: Path | str) -> Path:
    return Path(state) / "controller"


def control_socket(state: Path | str) -> Path:
    """The socket for local operators.

    Its folder is open to its owner only, which is what keeps other users of the machine out.
    """
    folder = controller_folder(state).resolve()
    if len(os.fsencode(folder / "control.sock")) <= _LONGEST_SOCKET_PATH and str(folder).isascii():
        return folder / "control.sock"
    return Path(f"/tmp/cachecast-{os.getuid()}") / f"{hashlib.sha256(os.fsencode(folder)).hexdigest()[:24]}.sock"


def make_private(folder: Path) -> None:
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid():
        raise InputError(f"{folder} is not a folder of yours. Remove it, or pick another --state.")
    folder.chmod(0o700)


def from_this_host(address: str) -> str:
    """Where to connect to a controller on this host that listens at `address`."""
    return address.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")


def recorded_address(state: Path | str) -> str | None:
    """Where agents last reached the controller of this folder."""
    try:
        return (controller_folder(state) / "address").read_text().strip() or None
    except (OSError, UnicodeError):
        return None


def recorded_members(state: Path | str) -> dict[str, int | None] | None:
    """The agents that should be running, each with any capacity that it was added with."""
    try:
        return msgspec.json.decode((controller_folder(state) / "members").read_bytes(), type=dict[str, int | None])
    except (OSError, msgspec.DecodeError):
        return None


def record_members(state: Path | str, members: dict[str, int | None]) -> None:
    """Writes the members down for a launcher, which starts and stops agents to match."""
    with replacing(controller_folder(state) / "members") as draft:
        draft.write_bytes(msgspec.json.encode(members))


def record_address(state: Path | str, address: str) -> None:
    if address != recorded_address(state):
        draft = controller_folder(state) / "address.new"
        draft.write_text(address + "\n")
        draft.replace(draft.with_suffix(""))
