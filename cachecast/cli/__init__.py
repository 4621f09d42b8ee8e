"""The `cachecast` command."""
