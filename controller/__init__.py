"""Decides who caches what, and keeps the fleet so. Internal."""
