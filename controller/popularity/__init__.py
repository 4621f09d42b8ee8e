"""A table of popularity, and the estimate that reported requests make of it."""
