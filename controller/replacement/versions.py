"""What an edit of the library means for the next target: which versions stay for a while, and what they spare."""

from collections.abc import Iterable, Sequence

from controller.catalog import Catalog, File
from controller.fleet.target import EarlierVersion
from controller.placement.holders import Assignment, least_copies
from protocol import ranges
from protocol.ranges import CHUNK_BYTES, Ranges


def earlier_versions(old: Catalog, new: Catalog, carried: Sequence[EarlierVersion]) -> tuple[EarlierVersion, ...]:
    """The versions that the files of `new` have had: those in `old`, and those `carried` from edits before that."""
    if old is new:
        return tuple(carried)
    present = {file.name: file for file in new.files if file.size}
    versions: list[tuple[str, File | EarlierVersion]] = [(file.name, file) for file in old.files if file.size]
    versions += [(version.name, version) for version in carried]
    found: dict[tuple[str, bytes], EarlierVersion] = {}
    for name, version in versions:
        file = present.get(name)
        if file and file.chunk_hashes != version.chunk_hashes:
            found[name, version.digest] = EarlierVersion(
                name=name,
                digest=version.digest,
                size=version.size,
                chunk_hashes=version.chunk_hashes,
                successor=file.digest,
                unchanged=_unchanged(version.chunk_hashes, file),
            )
    return tuple(found.values())


def _unchanged(old_hashes: list[bytes], file: File) -> Ranges:
    starts = range(0, file.size, CHUNK_BYTES)
    chunks = zip(starts, old_hashes, file.chunk_hashes, strict=False)
    return ranges.merged((start, min(file.size, start + CHUNK_BYTES)) for start, old, new in chunks if old == new)


def with_unchanged_chunks(held: Assignment, versions: Iterable[EarlierVersion]) -> Assignment:
    """What is held, and what its holders can have of the successors without fetching."""
    found = dict(held)
    for version in versions:
        for tx, part in held.get(version.digest, {}).items():
            _add(found, version.successor, tx, ranges.within(part, version.unchanged))
    return found


def with_successors_in_place(held: Assignment, versions: Sequence[EarlierVersion], catalog: Catalog) -> Assignment:
    """What is held, and each uncovered successor where its earlier version lies, whose room and chunks it can take."""
    found = dict(held)
    for version in versions:
        size = catalog.by_digest[version.successor][0].size
        if least_copies(found.get(version.successor, {}), size):
            continue
        for tx, part in held.get(version.digest, {}).items():
            stretched = tuple((start, size if stop == version.size else min(stop, size)) for start, stop in part)
            _add(found, version.successor, tx, stretched)
    return found


def _add(assignment: Assignment, digest: bytes, tx: int, part: Ranges) -> None:
    """The file's holders are replaced and not changed, since another assignment may share them."""
    held_by = assignment.get(digest, {})
    if joined := ranges.merged([*held_by.get(tx, ()), *part]):
        assignment[digest] = held_by | {tx: joined}
