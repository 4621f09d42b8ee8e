"""Memory that one process makes, and that other processes of the same user and machine can write to.

It has no name in any file system, so nothing is left of it when its maker is killed.
"""

import fcntl
import mmap
import os
import secrets
import weakref
from pathlib import Path

from protocol.messages import Mailbox

_PREFIX = "cachecast-samples-"
_TOKEN_BYTES = 16


class SharedMemory:
    """A memory file, mapped as `content`. Raises OSError where the system cannot make one."""

    def __init__(self, size: int) -> None:
        if not hasattr(os, "memfd_create"):
            raise OSError("this system has no memory files")
        self._token = secrets.token_hex(_TOKEN_BYTES)
        self._descriptor = os.memfd_create(_PREFIX + self._token, os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        weakref.finalize(self, os.close, self._descriptor)
        os.ftruncate(self._descriptor, size)
        # A writer that changed the size could crash the reader.
        fcntl.fcntl(self._descriptor, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW)
        self.content = mmap.mmap(self._descriptor, size)

    def mailbox(self, offset: int) -> Mailbox:
        return Mailbox(pid=os.getpid(), descriptor=self._descriptor, token=self._token, offset=offset)


def put(content: memoryview, mailbox: Mailbox) -> bool:
    """Writes to a mailbox, and says whether that worked. It never writes to anything but a `SharedMemory`."""
    try:
        # This opens nothing yet, so it is harmless whatever the descriptor turns out to be.
        handle = os.open(f"/proc/{mailbox.pid}/fd/{mailbox.descriptor}", os.O_PATH | os.O_CLOEXEC)
    except (OSError, AttributeError):
        return False
    try:
        path = Path(f"/proc/self/fd/{handle}")
        if str(path.readlink()) != f"/memfd:{_PREFIX}{mailbox.token} (deleted)":
            return False
        with path.open("r+b", buffering=0) as memory:
            return os.pwrite(memory.fileno(), content, mailbox.offset) == len(content)
    except OSError:
        return False
    finally:
        os.close(handle)
