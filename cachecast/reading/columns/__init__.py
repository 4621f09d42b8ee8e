"""The third step: what the columns and cells of a table mean."""
