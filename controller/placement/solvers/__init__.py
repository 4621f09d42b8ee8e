"""The searches for boundaries and copies."""
