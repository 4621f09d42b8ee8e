"""An origin that does its worst, and the controller's answers that lead an agent to it."""

from controller.catalog import generated_bytes
from protocol.messages import Directions, Source
from transmitter_agent.downloads import checked_piece

FAULTS = ["down", "503", "slow", "no range", "short", "changed"]


class Origin:
    def __init__(self, catalog):
        self.files = {digest: twins[0] for digest, twins in catalog.by_digest.items()}
        self.fault = None

    def true_bytes(self, digest, start, stop):
        return generated_bytes(self.files[digest].path, start, stop)

    def directions(self, fetch):
        files = [self.files[digest] for digest, _, _ in fetch.spans]
        spans = zip(fetch.spans, files, strict=True)
        return Directions(fetch.id, [Source(*span, f.name, f.size, f.chunk_hashes[0]) for span, f in spans])

    def download(self, wanted):
        """The pieces that pass the agent's own check, and the failure."""
        if self.fault in ("down", "503"):
            return [], self.fault
        pieces = [checked_piece(source, self._body(source)) for source in wanted.sources]
        return [piece for piece in pieces if piece], "" if all(pieces) else "sent wrong bytes"

    def _body(self, source):
        body = self.true_bytes(source.digest, 0, source.size)
        # Only some files are struck, so that one download has both kinds.
        if source.digest[0] % 2:
            return body
        return {"no range": body + body, "short": body[:-1], "changed": body[::-1]}.get(self.fault, body)
