"""What an operator might ask for next. Some of it must be refused."""

import numpy as np

from protocol.control import Add, Drain, Observe, PinFiles, Retire, Tune, Unpin, Update
from protocol.messages import agent_name


def random_weights(random, catalog):
    return np.array([0.001 + random.random() ** 3 for _ in catalog.names])


class Requests:
    def __init__(self, random, journal):
        self.random = random
        self.journal = journal
        self.changes_members = random.random() < 0.5

    @property
    def catalog(self):
        return self.journal.catalog

    def next(self):
        odds = {
            self.report: 25,
            self.rescan: 3,
            self.change_of_members: 5 * self.changes_members,
            self.update: 35,
            self.pin: 19,
            Unpin: 6,
            self.drain: 10,
        }
        (make,) = self.random.choices(list(odds), list(odds.values()))
        return make()

    def some_agent(self):
        return agent_name(self.random.randrange(self.journal.members.slots))

    def report(self):
        names = self.random.choices(self.catalog.names, k=self.random.randint(1, 9))
        return Observe(names, sync=self.random.random() < 0.6)

    def rescan(self):
        return Update(rescan=True)

    def change_of_members(self):
        pick = self.random
        losses = [pick.uniform(80, 120) for _ in range(self.journal.settings.network.users)]
        add = Add(losses=losses if self.journal.records.topology else [])
        retire = Retire(self.some_agent(), force=pick.random() < 0.5)
        tune = Tune({pick.choice(["cooldown", "grace"]): pick.choice([3.5, 5])})
        return pick.choice([add, retire, tune])

    def update(self):
        weights = random_weights(self.random, self.catalog)
        force = self.random.random() < 0.2
        dry_run = self.random.random() < 0.1
        self.journal.tables.append(weights)
        return Update(names=self.catalog.names, weights=weights.tolist(), force=force, dry_run=dry_run)

    def drain(self):
        return Drain(self.some_agent(), undo=self.random.random() < 0.4, force=self.random.random() < 0.5)

    def pin(self):
        """As full as whole files allow. Some do not cover the library, which only a fleet with misses accepts."""
        room = {agent_name(tx): size for tx, size in self.journal.target.capacities.items()}
        files = {agent: [] for agent in room}
        by_size = sorted(zip(self.catalog.sizes.tolist(), self.catalog.names, strict=True), reverse=True)
        for size, name in by_size * 3:
            if fitting := [agent for agent in room if room[agent] >= size and name not in files[agent]]:
                agent = self.random.choice(fitting)
                files[agent].append(name)
                room[agent] -= size
        return PinFiles(files)
