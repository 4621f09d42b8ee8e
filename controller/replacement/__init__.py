"""When to move, and to what. No I/O."""
