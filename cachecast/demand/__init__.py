"""Requests over time: who asks for which file, and when. No I/O."""
