"""The real fleet and agent state machines, on a network and disks that do their worst.

python -m tests.simulation --schedules 10000
python -m tests.simulation --seed 1234        replays one schedule, step by step
"""

import argparse
import dataclasses
import random
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from controller.fleet.state import Fleet, Identity, Target, Upheaval
from controller.placement import assignment, spread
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
        self.seats = pick.randint(2, 6)
        self.sizes = np.array([pick.randint(1, 60) for _ in range(pick.randint(1, 8))])
        self.digests = [bytes([n]) * 32 for n in range(len(self.sizes))]
        self.offsets = dict(zip(self.digests, (self.sizes.cumsum() - self.sizes).tolist(), strict=True))
        self.total = int(self.sizes.sum())
        mean = pick.choice([1, 1.2, 1.5, 2, 2.5, self.seats - 0.5])
        self.default = -int(-min(mean, self.seats) * self.total // self.seats)
        self.least = pick.choice([1, 1, 2]) if min(mean, self.seats) >= 2 else 1
        self.own = [pick.choice([None, None, None, self.default + pick.randint(1, 40)]) for _ in range(self.seats)]
        self.fetch_bytes = pick.choice([7, 50, 1000])
        self.loss, self.repetition = pick.choice([0, 0.05, 0.2]), pick.choice([0, 0.1])
        self.disks = [Stored() for _ in range(self.seats)]
        self.agents, self.disk_work, self.sessions = [None] * self.seats, [None] * self.seats, 0
        self.wire, self.routes, self.fleet, self.planned = [], {}, None, None
        self.wishes, self.undecided = self.random_wishes(), False
        self.identity = Identity("fleet")
        self.target = self.make_target(1, dict.fromkeys(range(self.seats), self.default), {}, True)
        # The fewest copies that each byte may have, from the last converged state and the targets since.
        self.floor = np.zeros(self.total, dtype=int)
        self.wipes = 0
        self.start_controller()
        for seat in range(self.seats):
            self.start_agent(seat)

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
        copies = self.count(spread.by_seat(target.assignment, range(self.seats)).values())
        return np.minimum(copies, np.maximum(target.least_copies, copies - 1))

    # The controller's shell.

    def start_controller(self):
        self.identity = dataclasses.replace(self.identity, generation=self.identity.generation + 1)
        options = {"heartbeat": HEARTBEAT, "grace": GRACE, "fetch_bytes": self.fetch_bytes}
        self.fleet, self.routes = Fleet(self.seats, self.identity, self.target, self.now, **options), {}

    def tick_controller(self):
        for seat, manifest in self.fleet.on_tick(self.now):
            self.send(self.routes.get(seat), manifest)
        if self.planned and self.random.random() < 0.3:
            (self.target, decided), self.planned = self.planned, None
            self.undecided &= decided is not self.wishes
            self.floor = np.minimum(self.floor, self.floor_of(self.target))
            self.fleet.set_target(self.target)
            self.say("epoch", self.target.epoch)
        elif not self.planned and ((reason := self.fleet.reason_to_replace(self.now)) or self.undecided):
            epoch = max(self.target.epoch, self.fleet.highest_epoch) + 1
            current = spread.by_file(self.fleet.holdings())
            target = self.make_target(epoch, self.fleet.capacities(self.default), current, reason is not Upheaval.STALL)
            self.planned = target and (target, self.wishes)
            self.say("planning for", reason or "an update")

    def to_controller(self, session, message):
        if isinstance(message, Report):
            answer = self.fleet.on_report(message, self.now)
            seat = self.fleet.by_name[message.name]
            if seat.report and seat.report.session == session:
                self.routes[seat.number] = session
            self.send(session, answer)
        elif session in self.routes.values():
            pieces = [Piece(digest, start, digest, bytes(stop - start)) for digest, start, stop in message.spans]
            self.send(session, Data(message.id, pieces))

    # An agent's shell.

    def start_agent(self, seat):
        self.sessions += 1
        disk, session = self.disks[seat], f"s{self.sessions}"
        self.agents[seat] = Agent(agent_name(seat), session, disk, self.own[seat])
        disk.session = session

    def perform(self, seat, actions):
        for action in actions:
            if isinstance(action, Report | Fetch):
                self.send("controller", action, self.agents[seat].session)
            elif self.disk_work[seat]:
                raise Violation(f"{agent_name(seat)} gave its disk two jobs at once")
            else:
                self.disk_work[seat] = action

    def to_agent(self, seat, message):
        agent = self.agents[seat]
        handler = {Ack: agent.on_ack, Manifest: agent.on_manifest, Data: agent.on_data}.get(type(message))
        self.perform(seat, handler(message, self.now) if handler else [])

    def apply(self, seat):
        work, disk, self.disk_work[seat] = self.disk_work[seat], self.disks[seat], None
        if isinstance(work, Commit):
            if not disk.epoch <= work.epoch <= self.target.epoch:
                raise Violation(f"{agent_name(seat)} went from epoch {disk.epoch} to {work.epoch}")
            disk.fleet, disk.epoch, disk.held = work.fleet, work.epoch, ranges.intersection(disk.held, work.keep)
        else:
            expected = ranges.total(disk.held) + sum(len(piece.content) for piece in work.pieces)
            if ranges.total(ranges.add(disk.held, (piece.span for piece in work.pieces))) != expected:
                raise Violation(f"{agent_name(seat)} stored a byte twice")
        self.say(agent_name(seat), "disk", {digest[0]: part for digest, part in disk.held.items()})
        self.check(seat)
        return work

    def finish_disk_work(self, seat, chaos):
        agent = self.agents[seat]
        if chaos and self.random.random() < 0.03:
            self.disk_work[seat] = None
            self.perform(seat, agent.on_disk_failed("the disk is full", self.now))
        elif isinstance(work := self.apply(seat), Write):
            self.perform(seat, agent.on_written([piece.span for piece in work.pieces], self.now))
        else:
            self.perform(seat, agent.on_committed(self.now))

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
        for seat, agent in enumerate(self.agents):
            if agent and agent.session == to:
                self.to_agent(seat, message)

    def upset(self):
        seat, fault = self.random.randrange(self.seats), self.random.random()
        if fault < 0.4:
            self.say("update")
            self.wishes, self.undecided = self.random_wishes(), True
        elif fault < 0.55:
            self.say("the controller crashes")
            self.fleet = self.planned = None
        elif self.agents[seat]:
            self.say(agent_name(seat), "crashes")
            # A write may have reached the disk without the agent ever learning of it.
            if self.disk_work[seat] and self.random.random() < 0.5:
                self.apply(seat)
            self.agents[seat] = self.disk_work[seat] = None
            if fault > 0.95:
                self.say("and its disk is wiped")
                self.disks[seat], self.wipes = Stored(), self.wipes + 1

    def step(self, chaos):
        pick = self.random
        seat, event = pick.randrange(self.seats), pick.random()
        if chaos and event < 0.015:
            self.upset()
        elif self.wire and event < 0.65:
            self.deliver(chaos)
        elif self.disk_work[seat]:
            self.finish_disk_work(seat, chaos)
        elif not self.agents[seat]:
            if not chaos or pick.random() < 0.05:
                self.start_agent(seat)
        elif not self.fleet:
            self.start_controller()
        else:
            self.now += pick.random() * 0.04 if self.wire else pick.choice([0.05, 0.05, 0.5])
            self.perform(seat, self.agents[seat].on_tick(self.now))
            self.tick_controller()
        if self.is_converged():
            self.floor, self.wipes = self.floor_of(self.target), 0

    def is_converged(self):
        """Judged from the disks, not from what the controller believes."""
        if not (self.fleet and self.fleet.converged) or self.planned or self.undecided:
            return False
        return [disk.held for disk in self.disks] == [seat.wanted for seat in self.fleet.seats]

    def check(self, seat):
        if ranges.total(self.disks[seat].held) > (self.own[seat] or self.default):
            raise Violation(f"{agent_name(seat)} is above its capacity")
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
            if all(self.agents) and self.is_converged() and len(self.target.capacities) == self.seats:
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
