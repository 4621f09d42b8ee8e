"""A library of tiny files, which are edited now and then."""

from blake3 import blake3

from controller import catalog
from controller.catalog import Catalog, File

URL = "http://origin"
MOST_BYTES_CUT = 3


class Files:
    def __init__(self, sizes, random):
        self.random = random
        self.first_sizes = {f"f{number}": size for number, size in enumerate(sizes)}
        # By digest, every version that any file has had.
        self.contents = {}
        self.names = {}
        self.first = Catalog(URL, [self.file(name, random.randbytes(size)) for name, size in self.first_sizes.items()])

    def file(self, name, content):
        starts = range(0, len(content), catalog.CHUNK_BYTES)
        hashes = [blake3(content[start : start + catalog.CHUNK_BYTES]).digest() for start in starts]
        file = File(name.encode(), len(content), (), hashes)
        self.contents[file.digest] = content
        self.names[file.digest] = name
        return file

    def edited(self, old):
        """One file always stays, or this would count as another library."""
        chosen = self.random.sample(old.files, min(len(old.files) - 1, self.random.choice([1, 1, 3])))
        return Catalog(URL, [self.new_version(file) if file in chosen else file for file in old.files])

    def new_version(self, file):
        """It is never longer than at first, so the capacities still do."""
        size = self.first_sizes[file.name] - self.random.randint(0, MOST_BYTES_CUT)
        kept = self.contents[file.digest][: self.random.choice([0, size // 2, size - 1])]
        return self.file(file.name, kept + self.random.randbytes(size - len(kept)))
