"""Delivery with no error-correcting code: bytes are modulated as they are, many slots at a time."""
