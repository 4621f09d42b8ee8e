"""The first step: from what a user names to plain bytes and lines of text."""
