"""What files the library has: their names, sizes and hashes. Their bytes are the server's business."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from blake3 import blake3
from msgspec import Struct

from controller.popularity.names import NameIndex, name_of
from controller.popularity.table import Popularity, equal_popularity
from protocol import location
from protocol.array_types import FloatArray
from protocol.errors import InputError, Unavailable
from protocol.ranges import CHUNK_BYTES


class File(Struct, frozen=True, array_like=True, gc=False):
    """One file of the library. `path` is relative to the folder, and `stamp` changes whenever the file does.

    The stamp of a generated file is empty, or else the number of times that it was edited.
    """

    path: bytes
    size: int
    stamp: tuple[int, ...]
    chunk_hashes: list[bytes]

    @property
    def name(self) -> str:
        return name_of(self.path)

    @property
    def digest(self) -> bytes:
        return digest_of(self.chunk_hashes)

    @property
    def is_servable(self) -> bool:
        """Whether an origin can be asked for it by its name."""
        return self.name.encode() == self.path and location.is_servable(self.name)


def digest_of(chunk_hashes: Sequence[bytes]) -> bytes:
    if len(chunk_hashes) == 1:
        return chunk_hashes[0]
    return blake3(b"".join(chunk_hashes), derive_key_context="cachecast file of chunks").digest()


def generated_bytes(file: File, start: int, stop: int) -> bytes:
    """A generated file is the extendable BLAKE3 output of its name and its version, so it needs no disk."""
    seed = file.path + b"".join(b"\0%d" % edits for edits in file.stamp)
    return blake3(seed).digest(stop - start, seek=start)


def generated_file(name: str, size: int, edits: int = 0) -> File:
    file = File(name.encode(), size, (edits,) if edits else (), [])
    for start in range(0, size, CHUNK_BYTES):
        file.chunk_hashes.append(blake3(generated_bytes(file, start, min(size, start + CHUNK_BYTES))).digest())
    return file


class Catalog:
    """Files with equal content are one file to the planner, and empty files are none.

    The distinct contents are numbered from 0, and every empty file has the number after the last.
    `root` is the library's folder, or None where the files are generated.
    """

    def __init__(self, root: str | None, files: list[File]) -> None:
        self.root = root
        self.files = files
        self.by_digest: dict[bytes, list[File]] = {}
        for file in files:
            if file.size:
                self.by_digest.setdefault(file.digest, []).append(file)
        if not self.by_digest:
            raise Unavailable(f"The library {root or ''} is empty: it has no file with any content. Put files in it.")
        self.digests = list(self.by_digest)
        self.names = [same[0].name for same in self.by_digest.values()]
        self.sizes = np.array([same[0].size for same in self.by_digest.values()], dtype=np.int64)
        self.total_bytes = sum(file.size for file in files)
        self.distinct_bytes = int(self.sizes.sum())
        numbers = [(file.name, n) for n, same in enumerate(self.by_digest.values()) for file in same]
        self.index = NameIndex(numbers + [(file.name, len(self)) for file in files if not file.size])

    def __len__(self) -> int:
        return len(self.digests)

    @classmethod
    def generate(cls, sizes: Iterable[tuple[str, int]], edits: Mapping[str, int] | None = None) -> "Catalog":
        return cls(None, [generated_file(name, size, (edits or {}).get(name, 0)) for name, size in sizes])

    @classmethod
    def without_content(cls, sizes: Iterable[tuple[str, int]]) -> "Catalog":
        """A catalog of names and sizes, for a study that moves no bytes."""
        return cls(None, [File(name.encode(), size, (), [blake3(name.encode()).digest()]) for name, size in sizes])

    def grown(self, popularity: Popularity, file_size: int) -> "Catalog":
        """The catalog with a generated file for each new name, and at each size that is given.

        Itself, if nothing differs.
        """
        added = [
            generated_file(name, size) for name, size in popularity.sized(file_size) if self.index.find(name) is None
        ]
        resized = self.resized_by(popularity)
        if not (added or resized):
            return self
        kept = [
            generated_file(file.name, resized[file.name], *file.stamp) if file.name in resized else file
            for file in self.files
        ]
        return Catalog(None, kept + added)

    def edited(self, names: Iterable[str]) -> "Catalog":
        """The same generated library, with a new version of each of these files."""
        digests = {self.digests[number] for number in map(self.number_of, names) if number < len(self)}
        files = [
            generated_file(file.name, file.size, sum(file.stamp) + 1) if file.digest in digests else file
            for file in self.files
        ]
        return Catalog(None, files)

    def resized_by(self, popularity: Popularity) -> dict[str, int]:
        """The files to which it gives another size than they have."""
        if popularity.sizes is None:
            return {}
        found = ((self.index.find(name), size) for name, size in popularity.sized(0))
        known = ((number, size) for number, size in found if number is not None and number < len(self))
        return {self.names[number]: size for number, size in known if size != self.sizes[number]}

    def has_same_files(self, other: "Catalog") -> bool:
        def contents(catalog: Catalog) -> list[tuple[bytes, list[bytes]]]:
            return [(file.path, file.chunk_hashes) for file in catalog.files]

        return (self.root is None) == (other.root is None) and contents(self) == contents(other)

    def successors_of(self, old: "Catalog") -> list[int | None]:
        """For each distinct file of an earlier library, the file here that inherits its requests.

        That is the same content, under any name. Content that is gone was edited if all its names now lead to one
        file, and otherwise has no successor.
        """
        if old is self:
            return list(range(len(self)))
        numbers = {digest: number for number, digest in enumerate(self.digests)}
        successors = []
        for digest, twins in old.by_digest.items():
            by_name = {self.index.exact.get(file.name) for file in twins}
            edited = by_name.pop() if len(by_name) == 1 else None
            successors.append(numbers.get(digest, edited))
        return successors

    def equal_popularity(self) -> Popularity:
        return equal_popularity([file.name for file in self.files])

    def number_of(self, name: str) -> int:
        if (number := self.index.find(name)) is None:
            raise InputError(f"The library has no file named {name!r}. Check the name.")
        return number

    def weigh(self, popularity: Popularity) -> tuple[FloatArray, list[str]]:
        """The weight of each distinct file, and the names that have none."""
        found = [self.index.find(name) for name in popularity.names]
        unknown = [name for name, number in zip(popularity.names, found, strict=True) if number is None]
        numbers = np.array([len(self) if number is None else number for number in found])
        return np.bincount(numbers, popularity.weights, len(self) + 1)[:-1].astype(float), unknown

    def some_of(self, digests: Sequence[bytes]) -> str:
        """Files as a message names them."""
        names = [self.by_digest[digest][0].name for digest in digests[:3] if digest in self.by_digest]
        return f"{len(digests):,} file(s), such as {', '.join(map(repr, names))}"
