"""A fleet on one machine, with an emulated channel and receivers."""
