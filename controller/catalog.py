"""What files the library has: their names, sizes and hashes. Their bytes are the server's business."""

from collections.abc import Iterable, Sequence

import numpy as np
from blake3 import blake3
from msgspec import Struct

from controller.popularity.names import NameIndex
from controller.popularity.table import Popularity
from protocol.arrays import FloatArray
from protocol.errors import InputError
from protocol.ranges import CHUNK_BYTES


class File(Struct, frozen=True, array_like=True, gc=False):
    """`path` is relative to the folder, and `stamp` changes whenever the file does."""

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


def name_of(path: bytes) -> str:
    return path.decode(errors="backslashreplace")


def digest_of(chunk_hashes: Sequence[bytes]) -> bytes:
    if len(chunk_hashes) == 1:
        return chunk_hashes[0]
    return blake3(b"".join(chunk_hashes), derive_key_context="cachecast file of chunks").digest()


def generated_bytes(name: bytes, start: int, stop: int) -> bytes:
    """A generated file is the extendable BLAKE3 output of its name, so it needs no disk."""
    return blake3(name).digest(stop - start, seek=start)


def generated_file(name: str, size: int) -> File:
    path, starts = name.encode(), range(0, size, CHUNK_BYTES)
    hashes = [blake3(generated_bytes(path, at, min(size, at + CHUNK_BYTES))).digest() for at in starts]
    return File(path, size, (), hashes)


class Catalog:
    """Files with equal content are one file to the planner, and empty files are none.

    The distinct contents are numbered from 0, and every empty file has the number after the last.
    `root` is the library's folder, or None where the files are generated.
    """

    def __init__(self, root: str | None, files: list[File]) -> None:
        self.root, self.files = root, files
        self.by_digest: dict[bytes, list[File]] = {}
        for file in files:
            if file.size:
                self.by_digest.setdefault(file.digest, []).append(file)
        if not self.by_digest:
            raise InputError(f"The library {root or ''} is empty: it has no file with any content. Put files in it.")
        self.digests = list(self.by_digest)
        self.names = [same[0].name for same in self.by_digest.values()]
        self.sizes = np.array([same[0].size for same in self.by_digest.values()], dtype=np.int64)
        self.total_bytes, self.distinct_bytes = sum(file.size for file in files), int(self.sizes.sum())
        numbers = [(file.name, n) for n, same in enumerate(self.by_digest.values()) for file in same]
        self.index = NameIndex(numbers + [(file.name, len(self)) for file in files if not file.size])

    def __len__(self) -> int:
        return len(self.digests)

    @classmethod
    def generate(cls, sizes: Iterable[tuple[str, int]]) -> "Catalog":
        return cls(None, [generated_file(name, size) for name, size in sizes])

    def grown(self, sizes: Iterable[tuple[str, int]]) -> "Catalog":
        """With a generated file for each name that has none. Itself, if there is no such name."""
        added = [generated_file(name, size) for name, size in sizes if self.index.find(name) is None]
        return Catalog(None, self.files + added) if added else self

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
