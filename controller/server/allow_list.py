"""Whose keys are let in: those in the folder as it is now, and those that `add` has brought."""

from collections.abc import Collection
from pathlib import Path

import zmq

from controller.members import Members
from protocol import keys
from protocol.errors import InputError
from protocol.host.logs import MemberLogger
from protocol.messages import agent_name

log = MemberLogger("cachecast.controller")


class AllowList:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._stamps = self._stamps_now()
        self._in_folder = keys.allowed(folder)
        self._added: dict[bytes, str] = {}
        self._retired: set[bytes] = set()

    def name_of(self, key: bytes) -> str | None:
        """A key in the folder takes the place of one that `add` brought for the same agent."""
        added = self._added.get(key)
        is_replaced = added in (self._stamps or ())
        return self._in_folder.get(key) or (None if is_replaced else added)

    def is_retired(self, key: bytes) -> bool:
        return key in self._retired

    def is_in_folder(self, key: bytes, name: str) -> bool:
        """Whether the folder has this key for the agent that is to be added. Another's key is refused."""
        self.reload()
        owner = self._in_folder.get(key)
        if key == zmq.curve_public(keys.secret(self._folder, keys.CONTROLLER)):
            owner = keys.CONTROLLER
        if owner not in (None, name):
            raise InputError(f"That is the key of {owner}. Give the new agent a key of its own.")
        if owner is None and name in (self._stamps or ()):
            raise InputError(f"The controller's keys have another {name}.key. Remove that, or leave --key out.")
        return owner == name

    def follow(self, members: Members, present: Collection[int]) -> None:
        """Brings the list up to date with the fleet's members.

        A key that `add` brought is revoked once its agent is retired and has gone.
        """
        self._added = {key.encode(): agent_name(tx) for tx, key in members.keys.items() if tx in present}
        self._retired = {key.encode() for tx, key in members.keys.items() if tx not in present}

    def reload(self) -> None:
        """Reads the folder of keys again.

        A key that cannot be read lets nobody in. If the folder cannot be read, the list stays as it was.
        """
        stamps = self._stamps_now()
        if stamps is None or stamps == self._stamps:
            return
        self._stamps = stamps
        found = {}
        for name in stamps.keys() - {keys.CONTROLLER}:
            try:
                found[keys.public(self._folder, name)] = name
            except InputError as error:
                log.warning("%s", error)
        self._in_folder = found
        log.info("the keys have changed: %d are allowed", len(found))

    def _stamps_now(self) -> dict[str, tuple[int, int]] | None:
        try:
            found = {path.stem: path.stat() for path in self._folder.iterdir() if path.suffix == ".key"}
        except OSError:
            return None
        return {name: (status.st_ino, status.st_ctime_ns) for name, status in found.items()}
