"""Sweeps, trace replays and the paper's figures."""
