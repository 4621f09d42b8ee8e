"""What must hold of the agents' disks, at every change to one."""

from collections import defaultdict

import numpy as np

from controller.catalog import generated_bytes
from controller.placement.holders import by_tx
from protocol import ranges
from protocol.messages import agent_name


class DiskRules:
    def __init__(self, catalog, verdict):
        self.catalog = catalog
        self.verdict = verdict
        self.offsets = dict(zip(catalog.digests, (catalog.sizes.cumsum() - catalog.sizes).tolist(), strict=True))
        # By transmitter.
        self.held = defaultdict(dict)
        self.epochs = defaultdict(int)
        self.commits = 0
        self.target = None
        # The fewest copies that each byte may have, from the last converged state and the targets since.
        self.floor = np.zeros(catalog.distinct_bytes, dtype=int)
        self.wipes = 0

    def copies(self, holdings):
        """Of each byte of the library."""
        counts = np.zeros(self.catalog.distinct_bytes, dtype=int)
        for held in holdings:
            for digest, start, stop in ranges.spans(held):
                counts[self.offsets[digest] + start : self.offsets[digest] + stop] += 1
        return counts

    def on_target(self, target, slots):
        copies = self.copies(by_tx(target.assignment, range(slots)).values())
        usual = np.minimum(copies, np.maximum(target.least_copies, copies - 1))
        self.target = target
        self.floor_of_target = usual if target.floor is None else np.minimum(usual, target.floor)
        self.floor = np.minimum(self.floor, self.floor_of_target)

    def on_converged(self):
        self.floor = self.floor_of_target
        self.wipes = 0

    def on_wiped(self, tx):
        self.held[tx] = {}
        self.epochs[tx] = 0
        self.wipes += 1

    def on_commit(self, tx, epoch, held):
        is_in_order = self.epochs[tx] <= epoch <= self.target.epoch
        self.verdict.require(is_in_order, f"{agent_name(tx)} went from epoch {self.epochs[tx]} to {epoch}")
        self.epochs[tx] = epoch
        self.held[tx] = held
        self.commits += 1
        is_covered = (self.copies(self.held.values()) >= self.floor - self.wipes).all()
        self.verdict.require(is_covered, "a byte has too few copies")

    def on_write(self, tx, pieces, held, capacity):
        name = agent_name(tx)
        for piece in pieces:
            digest, start, stop = piece.span
            true_bytes = generated_bytes(self.catalog.by_digest[digest][0].path, start, stop)
            self.verdict.require(piece.content == true_bytes, f"{name} stored a wrong byte")
        expected = ranges.total(self.held[tx]) + sum(len(piece.content) for piece in pieces)
        self.verdict.require(ranges.total(held) == expected, f"{name} stored a byte twice")
        self.verdict.require(ranges.total(held) <= capacity, f"{name} is above its capacity")
        self.held[tx] = held
