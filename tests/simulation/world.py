"""The real fleet and agent state machines, on a network and disks that do their worst.

python -m tests.simulation.world --schedules 10000
python -m tests.simulation.world --seed 1234        replays one schedule, step by step
"""

import argparse
import dataclasses
import random
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from controller.fleet.state import Fleet, Identity, ReplanReason, Target
from controller.placement import assignment
from controller.placement.holders import by_file, by_tx
from protocol import ranges
from protocol.messages import Ack, Data, Fetch, Manifest, Piece, Report, agent_name
from transmitter_agent.state import Agent, Commit, Stored, Write

CHAOS_STEPS, CALM_STEPS = 700, 20_000
HEARTBEAT, GRACE = 1.0, 12.0


class Violation(AssertionError):
    pass


class Simulation:
    def __init__(self, seed, verbose=False):
        self.random, self.verbose, self.now = random.Random(seed), verbose, 0.0
        pick = self.random
        self.transmitters = pick.randint(2, 6)
        self.sizes = np.array([pick.randint(1, 60) for _ in range(pick.randint(1, 8))])
        self.digests = [bytes([n]) * 32 for n in range(len(self.sizes))]
        self.offsets = dict(zip(self.digests, (self.sizes.cumsum() - self.sizes).tolist(), strict=True))
        self.total = int(self.sizes.sum())
        mean = pick.choice([1, 1.2, 1.5, 2, 2.5, self.transmitters - 0.5])
        self.default = -int(-min(mean, self.transmitters) * self.total // self.transmitters)
        self.least = pick.choice([1, 1, 2]) if min(mean, self.transmitters) >= 2 else 1
        self.own = [
            pick.choice([None, None, None, self.default + pick.randint(1, 40)]) for _ in range(self.transmitters)
        ]
        self.fetch_bytes = pick.choice([7, 50, 1000])
        self.loss, self.repetition = pick.choice([0, 0.05, 0.2]), pick.choice([0, 0.1])
        self.disks = [Stored() for _ in range(self.transmitters)]
        self.agents, self.disk_work, self.sessions = [None] * self.transmitters, [None] * self.transmitters, 0
        self.wire, self.routes, self.fleet, self.planned = [], {}, None, None
        self.wishes, self.undecided = self.random_wishes(), False
        self.identity = Identity("fleet")
        self.target = self.make_target(1, dict.fromkeys(range(self.transmitters), self.default), {}, True)
        # The fewest copies that each byte may have, from the last converged state and the targets since.
        self.floor = np.zeros(self.total, dtype=int)
        self.wipes = 0
        self.start_controller()
        for tx in range(self.transmitters):
            self.start_agent(tx)

    def say(self, *words):
        if self.verbose:
            print(f"{self.now:7.2f}", *(str(word)[:200] for word in words))

    def random_wishes(self):
        return np.array([self.random.random() ** 3 for _ in self.sizes])

    def make_target(self, epoch, capacities, current, tidy):
        """Random copies that fill the caches to the brim, which is the hard case for a migration."""
        room = sum(min(capacity, self.total) for capacity in capacities.values())
        if room < self.total:
            return None
        least = min(self.least, room // self.total)
        copies = least + self.wishes * (room - least * self.total) / (self.wishes @ self.sizes)
        wanted = assignment.wants(self.digests, self.sizes, copies, list(capacities.values()))
        dealt = assignment.assign(wanted, capacities, current, tidy=tidy)
        return Target(epoch, dealt, capacities, self.default, least)

    def count(self, holdings):
        counts = np.zeros(self.total, dtype=int)
        for held in holdings:
            for digest, start, stop in ranges.spans(held):
                counts[self.offsets[digest] + start : self.offsets[digest] + stop] += 1
        return counts

    def floor_of(self, target):
        copies = self.count(by_tx(target.assignment, range(self.transmitters)).values())
        return np.minimum(copies, np.maximum(target.least_copies, copies - 1))

    # The controller's shell.

    def start_controller(self):
        self.identity = dataclasses.replace(self.identity, generation=self.identity.generation + 1)
        options = {"heartbeat": HEARTBEAT, "grace": GRACE, "fetch_bytes": self.fetch_bytes}
        self.fleet, self.routes = Fleet(self.transmitters, self.identity, self.target, self.now, **options), {}

    def tick_controller(self):
        for tx, manifest in self.fleet.on_tick(self.now):
            self.send(self.routes.get(tx), manifest)
        if self.planned and self.random.random() < 0.3:
            (self.target, decided), self.planned = self.planned, None
            self.undecided &= decided is not self.wishes
            self.floor = np.minimum(self.floor, self.floor_of(self.target))
            self.fleet.set_target(self.target)
            self.say("epoch", self.target.epoch)
        elif not self.planned and ((reason := self.fleet.reason_to_replace(self.now)) or self.undecided):
            epoch = max(self.target.epoch, self.fleet.highest_epoch) + 1
            current = by_file(self.fleet.holdings())
            target = self.make_target(
                epoch, self.fleet.capacities(self.default), current, reason is not ReplanReason.STALL
            )
            self.planned = target and (target, self.wishes)
            self.say("planning for", reason or "an update")

    def to_controller(self, session, message):
        if isinstance(message, Report):
            answer = self.fleet.on_report(message, self.now)
            tx = self.fleet.by_name[message.name]
            if tx.report and tx.report.session == session:
                self.routes[tx.number] = session
            self.send(session, answer)
        elif session in self.routes.values():
            pieces = [Piece(digest, start, digest, bytes(stop - start)) for digest, start, stop in message.spans]
            self.send(session, Data(message.id, pieces))

    # An agent's shell.

    def start_agent(self, tx):
        self.sessions += 1
        disk, session = self.disks[tx], f"s{self.sessions}"
        self.agents[tx] = Agent(agent_name(tx), session, disk, self.own[tx])
        disk.session = session

    def perform(self, tx, actions):
        for action in actions:
            if isinstance(action, Report | Fetch):
                self.send("controller", action, self.agents[tx].session)
            elif self.disk_work[tx]:
                raise Violation(f"{agent_name(tx)} gave its disk two jobs at once")
            else:
                self.disk_work[tx] = action

    def to_agent(self, tx, message):
        agent = self.agents[tx]
        handler = {Ack: agent.on_ack, Manifest: agent.on_manifest, Data: agent.on_data}.get(type(message))
        self.perform(tx, handler(message, self.now) if handler else [])

    def apply(self, tx):
        work, disk, self.disk_work[tx] = self.disk_work[tx], self.disks[tx], None
        if isinstance(work, Commit):
            if not disk.epoch <= work.epoch <= self.target.epoch:
                raise Violation(f"{agent_name(tx)} went from epoch {disk.epoch} to {work.epoch}")
            disk.fleet, disk.epoch, disk.held = work.fleet, work.epoch, ranges.intersection(disk.held, work.keep)
        else:
            expected = ranges.total(disk.held) + sum(len(piece.content) for piece in work.pieces)
            if ranges.total(ranges.add(disk.held, (piece.span for piece in work.pieces))) != expected:
                raise Violation(f"{agent_name(tx)} stored a byte twice")
        self.say(agent_name(tx), "disk", {digest[0]: part for digest, part in disk.held.items()})
        self.check(tx)
        return work

    def finish_disk_work(self, tx, chaos):
        agent = self.agents[tx]
        if chaos and self.random.random() < 0.03:
            self.disk_work[tx] = None
            self.perform(tx, agent.on_disk_failed("the disk is full", self.now))
        elif isinstance(work := self.apply(tx), Write):
            self.perform(tx, agent.on_written([piece.span for piece in work.pieces], self.now))
        else:
            self.perform(tx, agent.on_committed(self.now))

    # The world.

    def send(self, to, message, sender=None):
        if to and message:
            self.wire.append((to, sender, message))

    def deliver(self, chaos):
        at = self.random.randrange(len(self.wire)) if self.random.random() < 0.4 else 0
        to, sender, message = self.wire[at]
        if not (chaos and self.random.random() < self.repetition):
            del self.wire[at]
        if chaos and self.random.random() < self.loss:
            return
        self.say(sender or "controller", "->", to, message)
        if to == "controller" and self.fleet:
            self.to_controller(sender, message)
        for tx, agent in enumerate(self.agents):
            if agent and agent.session == to:
                self.to_agent(tx, message)

    def upset(self):
        tx, fault = self.random.randrange(self.transmitters), self.random.random()
        if fault < 0.4:
            self.say("update")
            self.wishes, self.undecided = self.random_wishes(), True
        elif fault < 0.55:
            self.say("the controller crashes")
            self.fleet = self.planned = None
        elif self.agents[tx]:
            self.say(agent_name(tx), "crashes")
            # A write may have reached the disk without the agent ever learning of it.
            if self.disk_work[tx] and self.random.random() < 0.5:
                self.apply(tx)
            self.agents[tx] = self.disk_work[tx] = None
            if fault > 0.95:
                self.say("and its disk is wiped")
                self.disks[tx], self.wipes = Stored(), self.wipes + 1

    def step(self, chaos):
        pick = self.random
        tx, event = pick.randrange(self.transmitters), pick.random()
        if chaos and event < 0.015:
            self.upset()
        elif self.wire and event < 0.65:
            self.deliver(chaos)
        elif self.disk_work[tx]:
            self.finish_disk_work(tx, chaos)
        elif not self.agents[tx]:
            if not chaos or pick.random() < 0.05:
                self.start_agent(tx)
        elif not self.fleet:
            self.start_controller()
        else:
            self.now += pick.random() * 0.04 if self.wire else pick.choice([0.05, 0.05, 0.5])
            self.perform(tx, self.agents[tx].on_tick(self.now))
            self.tick_controller()
        if self.is_converged():
            self.floor, self.wipes = self.floor_of(self.target), 0

    def is_converged(self):
        """Judged from the disks, not from what the controller believes."""
        if not (self.fleet and self.fleet.converged) or self.planned or self.undecided:
            return False
        return [disk.held for disk in self.disks] == [tx.wanted for tx in self.fleet.transmitters]

    def check(self, tx):
        if ranges.total(self.disks[tx].held) > (self.own[tx] or self.default):
            raise Violation(f"{agent_name(tx)} is above its capacity")
        if (self.count(disk.held for disk in self.disks) < self.floor - self.wipes).any():
            raise Violation("a byte has too few copies")

    def run(self):
        """A calm start, so that there are copies to lose; then chaos; then calm until convergence."""
        self.calm()
        for _ in range(CHAOS_STEPS):
            self.step(chaos=True)
        self.calm()

    def calm(self):
        for _ in range(CALM_STEPS):
            self.step(chaos=False)
            if all(self.agents) and self.is_converged() and len(self.target.capacities) == self.transmitters:
                return
        raise Violation("the fleet did not converge")


def failure_of(seed):
    try:
        Simulation(seed).run()
    except Exception as error:
        return f"seed {seed}: {error!r}"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--schedules", type=int, default=10_000)
    parser.add_argument("--seed", type=int)
    options = parser.parse_args()
    if options.seed is not None:
        return Simulation(options.seed, verbose=True).run()
    with ProcessPoolExecutor() as pool:
        failures = list(filter(None, pool.map(failure_of, range(options.schedules), chunksize=20)))
    print(*failures[:20], f"{options.schedules - len(failures)} passed, {len(failures)} failed", sep="\n")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
