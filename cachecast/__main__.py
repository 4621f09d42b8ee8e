"""`python -m cachecast`."""

import sys
from pathlib import Path

# `-m` puts the working folder first, where a user's own protocol.py would shadow ours.
if Path(sys.path[0]) == Path.cwd():
    sys.path.append(sys.path.pop(0))

from cachecast.cli.entry import main

main()
