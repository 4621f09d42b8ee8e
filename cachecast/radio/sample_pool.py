"""Memory for the agents' samples. It is used again and again, since mapping it anew costs more than filling it."""

import contextlib
import mmap
import threading

from protocol.host.shared_memory import SharedMemory
from protocol.messages import Mailbox

_MOST_IDLE_BYTES = 128 << 20


class SampleMemory:
    """Memory for samples. Agents on this machine can write to its `content`, if it `may_share` and the system can."""

    def __init__(self, size: int, *, may_share: bool) -> None:
        self._shared: SharedMemory | None = None
        if may_share:
            with contextlib.suppress(OSError):
                self._shared = SharedMemory(size)
        self.content = self._shared.content if self._shared else mmap.mmap(-1, size, mmap.MAP_PRIVATE)

    def mailbox(self, offset: int) -> Mailbox | None:
        return self._shared.mailbox(offset) if self._shared else None


class SamplePool:
    """Safe to share between threads."""

    def __init__(self, *, may_share: bool) -> None:
        self._may_share = may_share
        self._idle: list[SampleMemory] = []
        # The collector may give memory back while this thread is taking some.
        self._lock = threading.RLock()
        # Whether every agent of the last order used its mailbox.
        self.are_agents_local = False

    def take(self, size: int) -> SampleMemory:
        with self._lock:
            memory = self._idle.pop() if self._idle else None
        if memory and len(memory.content) >= size:
            return memory
        # Pages cost nothing until they are used, and the next order may be a little larger.
        return SampleMemory(1 << size.bit_length(), may_share=self._may_share)

    def give_back(self, memory: SampleMemory) -> None:
        """Keeps memory for a later order. No agent may still be writing to it."""
        with self._lock:
            if sum(len(idle.content) for idle in [memory, *self._idle]) <= _MOST_IDLE_BYTES:
                self._idle.append(memory)

    def clear(self) -> None:
        with self._lock:
            self._idle.clear()
