"""What both ends need from their machine: logs, processes and SQLite."""
