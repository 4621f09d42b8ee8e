"""The last step: which requests count, and their sums over all files."""
