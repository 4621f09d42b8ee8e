"""What a move has cost, beside what it had to."""

from controller.placement.holders import by_tx
from protocol import ranges
from tests.simulation.violation import Violation

# An agent's step for each target, and one for each range that anyone gains or drops, both with room to spare.
STEPS_A_CHANGE = 2


class Cost:
    """`held` is each disk at the start. Any part of a file costs an origin all of it."""

    def __init__(self, held, catalog, with_origin):
        self.held = dict(held)
        self.sizes = dict(zip(catalog.digests, catalog.sizes.tolist(), strict=True))
        self.with_origin = with_origin
        self.owed_bytes = 0
        self.owed_steps = 0

    def on_target(self, target, disks):
        """The first target is owed in full. One that follows a stall is owed only what it adds to that."""
        wanted = by_tx(target.assignment, self.held)
        for tx, known in self.held.items():
            spans = list(ranges.spans(ranges.difference(wanted[tx], known)))
            for digest, start, stop in spans:
                self.owed_bytes += self.sizes[digest] if tx in self.with_origin else stop - start
            self.owed_steps += 1 + len(spans) + len(ranges.difference(disks[tx], wanted[tx]))
            self.held[tx] = wanted[tx]

    def check(self, *, sent_bytes, steps, spare_bytes, connections):
        """Each new connection is owed a step of its own."""
        if sent_bytes > 2 * self.owed_bytes + spare_bytes:
            raise Violation(f"{sent_bytes} bytes were sent where {self.owed_bytes} had to move")
        changes = self.owed_steps + max(0, connections - len(self.held))
        if steps > STEPS_A_CHANGE * changes:
            raise Violation(f"{steps} steps were taken for {changes} changes")
