"""What must hold of the agents' disks, at every change to one."""

from collections import defaultdict

import numpy as np

from controller.placement.holders import by_tx
from protocol import ranges
from protocol.messages import agent_name


class DiskRules:
    def __init__(self, files, verdict):
        self.files = files
        self.verdict = verdict
        # By transmitter.
        self.held = defaultdict(dict)
        self.epochs = defaultdict(int)
        self.commits = 0
        self.target = None
        # By digest, the fewest copies that each byte may have, from the last converged state and the targets since.
        self.floor = {}
        self.wipes = 0
        # The names that must be readable in some version. Only a loss, a pin or a named gap takes one out.
        self.promised = set()
        self.gone = set()

    def copies(self, holdings, digest):
        """Of each byte of one version of a file."""
        counts = np.zeros(len(self.files.contents[digest]), dtype=int)
        for held in holdings:
            for start, stop in held.get(digest, ()):
                counts[start:stop] += 1
        return counts

    def on_target(self, target, slots):
        wanted = by_tx(target.assignment, range(slots)).values()
        if self.target and not self.target.capacities.keys() <= {*target.capacities, *target.drained}:
            self.promised.clear()
        self.target = target
        self.floor_of_target = {}
        for digest in target.assignment:
            copies = self.copies(wanted, digest)
            usual = np.minimum(copies, np.maximum(target.least_copies, copies - 1))
            self.floor_of_target[digest] = usual if target.floor is None else np.minimum(usual, target.floor)
            if not self.floor_of_target[digest].all():
                self.promised.discard(self.files.names[digest])
        self.floor = {
            digest: np.minimum(self.floor.get(digest, 0), new) for digest, new in self.floor_of_target.items()
        }

    def on_converged(self):
        self.floor = self.floor_of_target
        self.wipes = 0
        self.promised = {self.files.names[digest] for digest, floor in self.floor.items() if floor.all()}

    def on_gap(self, digest):
        self.promised.discard(self.files.names[digest])

    def on_gone(self, tx):
        """A retired agent's connection has ended, so what it still had must come from the library."""
        if tx not in self.gone:
            self.gone.add(tx)
            self.promised -= {self.files.names[digest] for digest in self.held[tx]}

    def on_wiped(self, tx):
        self.held[tx] = {}
        self.epochs[tx] = 0
        self.wipes += 1
        self.promised.clear()

    def on_commit(self, tx, epoch, held):
        # An empty store writes its own epoch again as it opens, which a new journal has yet to catch up with.
        is_only_opened = epoch == self.epochs[tx] and not (held or self.held[tx])
        is_in_order = is_only_opened or self.epochs[tx] <= epoch <= self.target.epoch
        self.verdict.require(is_in_order, f"{agent_name(tx)} went from epoch {self.epochs[tx]} to {epoch}")
        self.epochs[tx] = epoch
        self.held[tx] = held
        self.commits += 1
        disks = self.held.values()
        is_covered = all((self.copies(disks, d) >= floor - self.wipes).all() for d, floor in self.floor.items())
        self.verdict.require(is_covered, "a byte has too few copies")
        stored = {digest for disk in disks for digest in disk}
        whole = {self.files.names[digest] for digest in stored if self.copies(disks, digest).all()}
        self.verdict.require(self.promised <= whole, "a file is whole in none of its versions")

    def on_write(self, tx, pieces, held, capacity):
        name = agent_name(tx)
        for piece in pieces:
            digest, start, stop = piece.span
            self.verdict.require(
                piece.content == self.files.contents[digest][start:stop], f"{name} stored a wrong byte"
            )
        expected = ranges.total(self.held[tx]) + sum(len(piece.content) for piece in pieces)
        self.verdict.require(ranges.total(held) == expected, f"{name} stored a byte twice")
        self.verdict.require(ranges.total(held) <= capacity, f"{name} is above its capacity")
        self.held[tx] = held
