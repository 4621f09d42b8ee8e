"""Who caches which subfile, and who is served together. A cache is a receiver's only way to the library's bytes."""
