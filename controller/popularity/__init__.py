"""From users' files and reported requests to a popularity."""
