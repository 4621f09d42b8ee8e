"""From a file to counts: bytes, text, rows, columns, tally."""
