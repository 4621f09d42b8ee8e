"""The shell around the fleet and the re-placement loop: sockets, journal, library and threads."""
