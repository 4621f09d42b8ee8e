"""Puts together a manifest that comes in parts. No I/O."""

import msgspec
from blake3 import blake3

from protocol import ranges
from protocol.codec import MAX_MESSAGE_BYTES
from protocol.messages import Hash, Manifest, ManifestPart, Reuse
from protocol.ranges import Ranges


class Listing:
    """As much of a manifest's list of holdings as has arrived. It outlasts connections and tickets."""

    def __init__(self) -> None:
        self.hash = b""
        self.content = bytearray()
        self._step = 0

    def add(self, part: ManifestPart) -> Manifest | None:
        """The manifest, if this part completes it."""
        if part.head.step < self._step or part.size > MAX_MESSAGE_BYTES:
            return None
        self._step = part.head.step
        if part.listing != self.hash:
            self.hash = part.listing
            self.content.clear()
        if part.start == len(self.content) < part.size:
            self.content += part.content
        if len(self.content) < part.size:
            return None
        manifest = self._manifest(part.head)
        if manifest is None:
            self.content.clear()
        return manifest

    def on_new_ticket(self) -> None:
        self._step = 0

    def _manifest(self, head: Manifest) -> Manifest | None:
        if blake3(self.content).digest() != self.hash:
            return None
        try:
            holdings, reuse = msgspec.msgpack.decode(self.content, type=tuple[dict[Hash, Ranges], list[Reuse]])
            ranges.check(holdings)
            ranges.check({reused.new: reused.same for reused in reuse})
        except (msgspec.DecodeError, ValueError):
            return None
        return msgspec.structs.replace(head, holdings=holdings, reuse=reuse)
