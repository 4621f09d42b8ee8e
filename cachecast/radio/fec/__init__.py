"""Delivery through noise: rates that follow the channel, LDPC decoding, and repeats of what fails."""
