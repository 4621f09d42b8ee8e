"""A fleet on one machine: launching it, and doing to it what the world does."""
