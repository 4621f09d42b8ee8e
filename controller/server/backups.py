"""A backup is a header, a hash, and the compressed journal. A stopped controller's past is read here too."""

import contextlib
import dataclasses
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
from blake3 import blake3

from controller.members import Members
from controller.replacement import membership
from controller.replacement.actions import WriteJournal
from controller.replacement.records import Records
from controller.server import roster
from controller.server.addresses import controller_folder
from controller.server.journal import FILE_NAME, Journal
from protocol.errors import FleetError, InputError
from protocol.host.storage import FolderLock, sync_file

_HEADER = b"cachecast backup 1\n"
_HASH_BYTES = 32
_FAST = 1


def backup_of(journal: Journal) -> bytes:
    if not journal.has_placement:
        raise FleetError(
            "The journal is empty, so there is nothing to back up. `cachecast restore` brings back a backup."
        )
    packed = zlib.compress(journal.image(), _FAST)
    return _HEADER + blake3(packed).digest() + packed


def image_in(backup: bytes, name: object) -> bytes:
    if not backup.startswith(_HEADER):
        raise InputError(f"{name} is not a backup that this release can read. Make one with `cachecast backup`.")
    packed = backup[len(_HEADER) + _HASH_BYTES :]
    if blake3(packed).digest() == backup[len(_HEADER) :][:_HASH_BYTES]:
        with contextlib.suppress(zlib.error):
            return zlib.decompress(packed)
    raise InputError(f"The backup {name} is damaged or cut short, so nothing was changed. Use another.")


@contextlib.contextmanager
def journal_at_rest(state: Path) -> Iterator[Journal]:
    """A copy of a stopped controller's journal, so that reading it changes nothing and blocks no start."""
    path = controller_folder(state) / FILE_NAME
    with tempfile.TemporaryDirectory() as folder:
        try:
            with (
                contextlib.closing(sqlite3.connect(path)) as original,
                contextlib.closing(sqlite3.connect(Path(folder, FILE_NAME))) as copy,
            ):
                original.backup(copy)
            journal = Journal(Path(folder), sets_damage_aside=False)
        except (sqlite3.Error, FleetError):
            raise FleetError(
                f"{path} is damaged or cannot be read. `cachecast restore` brings back a backup."
            ) from None
        with contextlib.closing(journal):
            yield journal


def has_journal(state: Path) -> bool:
    return (controller_folder(state) / FILE_NAME).is_file()


class Restored(NamedTuple):
    epoch: int
    # What has been done since the backup, and is now undone.
    warnings: list[str]


def restore(file: Path, state: Path, *, force: bool) -> Restored:
    """Makes a backup the journal. A journal that the backup replaces is kept, as journal.replaced."""
    try:
        image = image_in(file.read_bytes(), file)
    except OSError as error:
        raise InputError(f"Cannot read the backup {file}: {error.strerror}.") from None
    home = controller_folder(state)
    with contextlib.ExitStack() as stack:
        stack.callback(FolderLock(home, "A controller").release)
        if has_journal(state) and not force:
            raise InputError(f"{state} already has a state. Give --force to replace it, or pick another --state.")
        draft = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=home)))
        (draft / FILE_NAME).write_bytes(image)
        past = _mark_restored(draft, file)
        later = _latest_members(state)
        sync_file(draft / FILE_NAME)
        for name in FILE_NAME, f"{FILE_NAME}-journal":
            with contextlib.suppress(FileNotFoundError):
                (home / name).replace(home / name.replace(".sqlite", ".replaced"))
        (draft / FILE_NAME).replace(home / FILE_NAME)
        sync_file(home)
    assert past.deployment
    return Restored(past.deployment.target.epoch, membership.undone_by(past.members, later) if later else [])


def _latest_members(state: Path) -> Members | None:
    """The members that were last recorded.

    None if no agent was ever added or retired, or if that can no longer be told.
    """
    if kept := roster.read(state):
        return kept.members
    if not has_journal(state):
        return None
    with contextlib.suppress(FleetError, InputError, msgspec.DecodeError), journal_at_rest(state) as journal:
        members: Members | None = journal.take("members", Members | None)
        return members
    return None


def _mark_restored(folder: Path, file: Path) -> Records:
    try:
        with contextlib.closing(Journal(folder, sets_damage_aside=False)) as journal:
            past = journal.take_records()
            if not (past.deployment and past.identity):
                raise FleetError("it has no placement")
            # Agents may since have joined a controller that had lost its journal.
            identity = dataclasses.replace(past.identity, may_inherit=True)
            journal.commit(WriteJournal({"is_restored": True, "identity": identity}))
    except (FleetError, msgspec.DecodeError) as error:
        raise InputError(f"The backup {file} cannot be used, so nothing was changed: {error}") from None
    return past
