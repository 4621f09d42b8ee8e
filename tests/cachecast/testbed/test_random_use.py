"""Seeded runs through a testbed's own calls, with the real solvers, on the virtual clock."""

import random

import pytest

import cachecast
from tests.helpers import on_disk

FILES = 12
STEPS = 25


class Schedule:
    def __init__(self, seed):
        self.seed = seed
        self.random = random.Random(seed)
        self.network = cachecast.Network(users=4, transmitters=4, tx_cache=0.5, rx_cache=0.5, states=2)

    def popularity(self):
        return {str(file): self.random.random() ** 4 + 1e-3 for file in range(FILES)}

    def run(self):
        pick = self.random
        options = {
            "scheme": pick.choice(["paper", "merged", "uniform", "hybrid"]),
            "topology": pick.choice([None, None, cachecast.Topology.standard(self.network, 100, self.seed)]),
            "grace": pick.choice([2, 20]),
        }
        with cachecast.Testbed(
            self.network, self.popularity(), clock="virtual", seed=self.seed, file_size=600, **options
        ) as bed:
            bed.backup(bed.state / "backup")
            for _ in range(STEPS):
                try:
                    self.upset(bed)
                except (cachecast.InputError, cachecast.FleetError) as error:
                    assert "failed on this request" not in str(error), error
                    assert "ended" not in str(error), error
                bed.advance(pick.choice([0, 0.01, 0.5, 5]))
                self.check_capacities(bed)
            self.heal(bed)
            assert bed.verify().ok
            epochs = [move.epoch for move in bed.history().replacements]
            assert epochs == sorted(set(epochs))
            assert epochs[-1] == bed.status().epoch
            assert "Traceback" not in bed.logs()["fleet"], bed.logs()["fleet"].partition("Traceback")[2][:3000]

    def upset(self, bed):
        pick = self.random
        agent = pick.choice(bed.agents)
        has_topology = bed.controller.running and bed.status().has_topology

        def restore():
            bed.controller.kill()
            try:
                bed.restore(bed.state / "backup", force=True)
            finally:
                bed.controller.restart()

        pick.choice(
            [
                agent.kill,
                agent.restart,
                agent.fill_disk,
                agent.free_disk,
                bed.controller.restart,
                lambda: agent.link(
                    rate=pick.choice([None, 500]), latency=pick.random(), reset_every=pick.choice([None, 5000])
                ),
                lambda: bed.update(self.popularity(), force=True, wait=False),
                lambda: bed.report(pick.choices(range(FILES), k=pick.randint(1, 9))),
                lambda: bed.drain(agent.name, undo=pick.random() < 0.5, wait=False),
                lambda: bed.add(position=(50, 50) if has_topology else (), wait=False),
                lambda: bed.retire(agent.name, wait=False),
                lambda: bed.set(max_rate=pick.choice([0, 3000]), grace=pick.choice([2, 20])),
                lambda: bed.backup(bed.state / "backup"),
                restore,
            ]
        )()

    @staticmethod
    def check_capacities(bed):
        for agent in bed.agents:
            if (agent.store / "store.sqlite").exists():
                assert sum(len(content) for _, _, content in on_disk(agent.store)) <= FILES * 600 / 2

    @staticmethod
    def heal(bed):
        bed.set(max_rate=0)
        for agent in bed.agents:
            agent.free_disk()
            agent.link()
            if not agent.running:
                agent.restart()
        bed.wait_until(lambda status: status.health == "converged")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_fleet_comes_through_whatever_its_testbed_is_told(seed):
    Schedule(seed).run()
