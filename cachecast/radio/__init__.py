"""Sending orders, the channel and the receivers."""
