"""One transmitter: its cache, and the signal it sends. Internal."""
