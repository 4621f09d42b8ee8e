"""Seeded fault schedules, on the testbed's virtual clock and network.

python -m tests.simulation.schedule --schedules 3000
python -m tests.simulation.schedule --seed 1234        replays one schedule, step by step
"""

import argparse
import asyncio
import dataclasses
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from cachecast.testbed.link import LinkQuality
from cachecast.testbed.virtual.time import VirtualTime
from controller.delivery.topology import Topology, record_of
from controller.server import addresses, backups, journal
from protocol import ranges
from protocol.control import ExpectViewers, Observe, Update
from protocol.host import clock
from protocol.messages import FETCH_WINDOW, TRANSIT_SECONDS
from protocol.ranges import CHUNK_BYTES
from tests.simulation import misses, watching
from tests.simulation.cost import Cost
from tests.simulation.network import LONG_DELAY, delay
from tests.simulation.origin import FAULTS
from tests.simulation.reader import read_every_file
from tests.simulation.requests import Requests
from tests.simulation.violation import Violation
from tests.simulation.world import CONTROLLER, FIRST_FETCH_BYTES, World

UPSETS = 60
PAUSES = (0.01, 0.03, 0.1, 0.1, 0.3, 0.5, 2.0)
LOOK_SECONDS = 0.25
CALM_SECONDS = 200
SMALL_CHUNK_BYTES = 8
LATENCIES = (0, 0.2, 0.6)
SLOW_RATE = 30
# A disk's syncs are off on the virtual clock, but memory is quicker still.
SCRATCH = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


class Schedule:
    def __init__(self, world, *, has_viewers=False):
        self.world = world
        self.has_viewers = has_viewers
        self.random = world.random
        self.requests = Requests(world.random, world.journal)
        self.radios = []
        self.edits_files = self.random.random() < 0.5

    async def run(self):
        """A calm start, so that there are copies to lose; then chaos; then calm until convergence."""
        world = self.world
        watching.simulation.set(world)
        await self.calm()
        if self.has_viewers:
            world.call(ExpectViewers())
        await self.chaos()
        await self.calm()
        if self.edits_files and not world.journal.target.pinned:
            await self.edit_among_readers()
        await self.stop_editing()
        if world.settings.allows_misses:
            await self.send_misses_in_the_calm()

        target = world.journal.target
        # Edits may have shrunk the library, and with it the capacity that the other agents are given.
        lowered_room = sum(min(world.default_capacity, capacity) for capacity in target.capacities.values())
        has_room_to_spare = lowered_room >= world.catalog.distinct_bytes
        if world.own_capacities and has_room_to_spare and not target.pinned:
            await self.lower_capacities()
        if self.random.random() < 0.3:
            await self.go_back_to_a_backup()
        if world.journal.target.pinned:
            return
        if self.random.random() < 0.3:
            await self.lose_journals()
        else:
            await self.move_to_another_place()

    async def wait(self, seconds):
        await asyncio.sleep(seconds)
        read_every_file(self.world)
        self.world.verdict.check()
        if self.world.is_converged():
            self.world.disks.on_converged()

    async def calm(self, *, reports_a_round=True, awaits_decision=True, absent=()):
        world = self.world
        deadline = clock.now() + CALM_SECONDS
        is_settled = False
        while clock.now() < deadline:
            for member in CONTROLLER, *world.journal.members.numbers:
                if not world.is_running(member) and member not in absent:
                    world.start(member)
            await self.wait(LOOK_SECONDS)
            if not world.server:
                continue
            if reports_a_round:
                reports_a_round = False
                self.report_a_round()
            present = [tx for tx in world.server.fleet.members if tx.number not in absent]
            is_settled = all(map(world.is_admitted, present)) and world.is_converged(present)
            if is_settled and (not awaits_decision or world.is_decided()):
                return
        world.say_where_it_stands()
        raise Violation("the last estimate was never decided" if is_settled else "the fleet did not converge")

    def report_a_round(self):
        """Less than a round of requests is no news, so one more round makes the last estimate due."""
        world = self.world
        if world.server.runner.loop.demand.estimator.seen:
            world.call(Observe(self.random.choices(world.catalog.names, k=world.settings.network.users)))

    async def chaos(self):
        world = self.world
        world.is_chaos = True
        world.network.loss = self.random.choice([0, 0.05, 0.2])
        world.network.repetition = self.random.choice([0, 0.1])
        odds = {
            self.operate: 60,
            self.upset_the_origin: 30 * bool(world.with_origin),
            partial(world.kill, CONTROLLER): 8,
            self.fill_or_free_a_disk: 4,
            self.kill_an_agent: 23,
            self.edit: 12 * self.edits_files,
            self.change_a_latency: 4,
            self.start_a_miss: 25 * world.settings.allows_misses,
        }
        for upset in self.random.choices(list(odds), list(odds.values()), k=UPSETS):
            await upset()
            await self.wait(self.random.choice(PAUSES))
            await self.restart_some()
        world.is_chaos = False
        world.network.loss = 0
        world.network.repetition = 0
        world.origin.fault = None
        world.full_disks.clear()
        for backhaul in world.backhauls.values():
            backhaul.change(LinkQuality())

    async def start_a_miss(self):
        """It goes on beside the next upsets, and often over a slow link."""
        if self.random.random() < 0.3:
            self.random.choice(list(self.world.backhauls.values())).change(LinkQuality(rate=SLOW_RATE))
        self.radios.append(asyncio.create_task(misses.send_a_miss(self.world, f"miss-{len(self.radios)}")))

    async def send_misses_in_the_calm(self):
        await asyncio.gather(*self.radios)
        if not await misses.send_a_miss(self.world, "calm"):
            raise Violation("a miss was not served by a sound fleet")
        await self.wait(TRANSIT_SECONDS + 2 * self.world.settings.heartbeat)
        if misses.bytes_in_transit(self.world):
            raise Violation("a miss was never forgotten")

    async def edit(self):
        world = self.world
        world.origin.indexed = world.files.edited(world.catalog)
        world.say("files are edited")
        if world.server:
            world.call(Update(rescan=True))

    async def edit_among_readers(self):
        """With no fault at all, so that every file must stay readable. Edits and updates overtake each other."""
        for _ in range(2):
            for step in self.random.choices([self.edit, self.edit, self.update], k=3):
                await step()
                await self.wait(self.random.choice(PAUSES))
            await self.calm()

    async def update(self):
        self.world.call(self.requests.update())

    async def stop_editing(self):
        """An edit that a pin has held back is taken out of the index, and out of the controller's mind."""
        world = self.world
        if not world.origin.indexed.has_same_files(world.catalog):
            world.origin.indexed = world.catalog
            await world.kill(CONTROLLER)
            await self.calm()

    async def change_a_latency(self):
        """A new connection then has a long handshake, in whose middle either end may die."""
        self.random.choice(list(self.world.backhauls.values())).change(
            LinkQuality(latency=self.random.choice(LATENCIES))
        )

    async def restart_some(self):
        world = self.world
        for tx in world.slots:
            if not world.is_running(tx) and self.random.random() < 0.25:
                world.start(tx)
        if not world.is_running(CONTROLLER):
            if self.random.random() < 0.3:
                await world.start_wrongly()
            world.start(CONTROLLER)

    async def operate(self):
        if self.world.server:
            self.world.call(self.requests.next())

    async def upset_the_origin(self):
        self.world.origin.fault = self.random.choice([None, None, *FAULTS])
        self.world.say("the origin is now", self.world.origin.fault or "sound")

    async def fill_or_free_a_disk(self):
        self.world.full_disks ^= {self.random.choice(self.world.slots)}
        self.world.say("the full disks are now", self.world.full_disks)

    async def kill_an_agent(self):
        tx = self.random.choice(self.world.slots)
        await self.world.kill(tx)
        if self.random.random() < 0.1:
            self.world.wipe(tx)

    async def lower_capacities(self):
        world = self.world
        for tx in world.own_capacities:
            await world.kill(tx)
            world.own_capacities[tx] = world.default_capacity
        await self.calm()
        if any(ranges.total(world.disks.held[tx]) > world.default_capacity for tx in world.journal.members.numbers):
            raise Violation("an agent stayed above its capacity")

    async def go_back_to_a_backup(self):
        world = self.world
        backup = world.folder / "backup"
        backup.write_bytes(backups.backup_of(world.server.runner.journal))
        saved = world.journal.records.deployment
        self.requests.changes_members = False
        for _ in range(3):
            await self.operate()
            await self.calm()

        await world.kill(CONTROLLER)
        backups.restore(backup, world.folder, force=True)
        world.journal.forget_acknowledged()
        await self.calm(reports_a_round=False, awaits_decision=False)
        followed = world.journal.records.deployment
        is_same_room = followed.target.capacities == saved.target.capacities
        if is_same_room and not followed.target.stalls and followed.copies != saved.copies:
            raise Violation("the agents did not follow the backup")

    async def lose_journals(self):
        world = self.world
        if world.journal.records.members and self.random.random() < 0.5:
            await self.lose_the_members_too()
            return
        await self.lose_the_journal()
        if self.random.random() < 0.5:
            await self.calm(reports_a_round=False, awaits_decision=False)
            replaced = self.random.choice(world.journal.members.numbers)
            await world.kill(replaced)
            world.wipe(replaced)
            await self.calm(reports_a_round=False, awaits_decision=False)
            await self.lose_the_journal()

    async def remove_the_journal(self):
        world = self.world
        await world.kill(CONTROLLER)
        (addresses.controller_folder(world.folder) / journal.FILE_NAME).unlink()
        world.journal.forget_acknowledged()

    async def lose_the_journal(self):
        """Perhaps with an agent, whose bytes alone may then be fetched or make others give way."""
        world = self.world
        first, *others = world.journal.members.numbers
        others_room = sum(
            min(world.journal.target.capacities.get(tx, 0), world.catalog.distinct_bytes) for tx in others
        )
        absent = [first] if others_room >= world.catalog.distinct_bytes and self.random.random() < 0.5 else []
        for tx in absent:
            await world.kill(tx)
        await self.remove_the_journal()

        before = {tx: world.disks.held[tx] for tx in [first, *others] if tx not in absent}
        copies = [world.disks.copies(before.values(), digest) for digest in world.catalog.digests]
        missing = sum((max(world.settings.min_copies, of_file.any()) - of_file).clip(0).sum() for of_file in copies)
        await self.calm(reports_a_round=False, awaits_decision=False, absent=absent)
        if world.journal.members.numbers != [first, *others]:
            raise Violation("the members were lost with the journal")
        dropped = sum(ranges.total(ranges.difference(held, world.disks.held[tx])) for tx, held in before.items())
        is_unmoved = all(held == world.disks.held[tx] for tx, held in before.items())
        if not (missing or is_unmoved):
            raise Violation("copies moved though nothing had been learned since they were adopted")
        if dropped > 2 * missing + len(world.catalog) * bool(missing):
            raise Violation(f"{dropped} adopted bytes were dropped to make room for {missing}")

    async def lose_the_members_too(self):
        """The controller's whole folder is gone, so only the added agents' stores say that they belong."""
        world = self.world
        holding = {tx for tx in world.journal.members.numbers if world.disks.held[tx]}
        await self.remove_the_journal()
        (world.folder / "roster").unlink()
        for _ in range(CALM_SECONDS):
            for tx in holding:
                if not world.is_running(tx):
                    world.start(tx)
            await self.calm(reports_a_round=False, awaits_decision=False)
            if holding <= set(world.journal.members.numbers):
                return
        raise Violation("an added agent was not taken back")

    async def move_to_another_place(self):
        """Full caches get new holders, over links that keep their order but may reset. Its cost is counted."""
        world = self.world
        await world.kill(CONTROLLER)
        await self.wait(LONG_DELAY)
        resetting = [tx for tx in world.journal.members.numbers if self.random.random() < 0.3]
        for tx in resetting:
            world.backhauls[tx].change(LinkQuality(reset_every=self.random.choice([10, 40])))
        world.network.keeps_order = True
        world.network.connections_made = 0
        world.origin.sent_bytes = 0
        world.disks.commits = 0
        world.cost = Cost(world.disks.held, world.catalog, world.with_origin)

        network = dataclasses.replace(world.settings.network, transmitters=len(world.slots))
        world.topology = record_of(Topology.standard(network, side=500, seed=self.random.randrange(1 << 30)))
        await self.calm(reports_a_round=False)
        world.cost.check(
            sent_bytes=world.server.connections.served_bytes + world.origin.sent_bytes,
            steps=world.disks.commits,
            # A link that resets before it has shown what it can carry may take one window with it.
            spare_bytes=len(resetting) * FETCH_WINDOW * FIRST_FETCH_BYTES,
            connections=world.network.connections_made,
        )


def run(seed, verbose=False):
    chunk_bytes = SMALL_CHUNK_BYTES if seed % 5 < 2 else CHUNK_BYTES
    with tempfile.TemporaryDirectory(dir=SCRATCH) as folder, watching.chunks_of(chunk_bytes):
        world = World(seed, Path(folder), verbose)
        time = VirtualTime(work_seconds=partial(delay, world.random))
        with watching.watching(world):
            try:
                time.run(Schedule(world, has_viewers=seed % 7 == 6).run)
            finally:
                time.close()


def failure_of(seed):
    try:
        run(seed)
    except Exception as error:
        return f"seed {seed}: {error!r}"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--schedules", type=int, default=3000)
    parser.add_argument("--seed", type=int)
    options = parser.parse_args()
    if options.seed is not None:
        return run(options.seed, verbose=True)
    failures = 0
    with ProcessPoolExecutor() as pool:
        for failure in filter(None, pool.map(failure_of, range(options.schedules), chunksize=10)):
            failures += 1
            print(failure, flush=True)
    print(f"{options.schedules - failures} passed, {failures} failed")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
