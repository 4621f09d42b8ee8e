"""The read-only web page, metrics and health probes."""
