"""The real start-up and loop, on a journal and a library in memory. Every write goes through the journal's codec."""

import dataclasses
from typing import get_type_hints

import msgspec
import numpy as np
from blake3 import blake3

import cachecast
from controller.catalog import Catalog, File
from controller.fleet.state import FleetState
from controller.replacement.actions import Answer
from controller.replacement.deployer import Deployer
from controller.replacement.driver import run_until_idle
from controller.replacement.records import Records
from controller.replacement.startup import Startup
from controller.replacement.startup_inputs import StartupInputs
from controller.settings import Policy, Settings
from protocol.control import Update

NETWORK = cachecast.Network(users=12, transmitters=4, tx_cache=0.6, rx_cache=0.5, states=2)
KINDS = get_type_hints(Records)


def table(counts):
    return cachecast.Popularity(list(counts), list(counts.values()))


def update(counts, **options):
    return Update(names=list(counts), weights=[float(count) for count in counts.values()], **options)


class Bench:
    """`files` is the library's folder, as each name's content."""

    def __init__(self, files, popularity, deployer=Deployer, **settings):
        self.files = files
        self.given = StartupInputs(popularity and table(popularity))
        usual = {"network": NETWORK, "state": "", "library": "folder", "policy": Policy(cooldown=0, half_life=5)}
        self.settings = Settings(**usual | settings)
        self.deployer = deployer
        self.journal = {}
        self.now = 0.0
        self.start()

    def scan(self, known, patience):
        named = sorted(self.files.items())
        return Catalog("folder", [File(name.encode(), len(data), (), [blake3(data).digest()]) for name, data in named])

    def store(self, write):
        self.journal |= {name: msgspec.msgpack.encode(record) for name, record in write.records.items()}

    def start(self, *, is_restart=False, **settings):
        self.settings = dataclasses.replace(self.settings, **settings)
        decoded = {name: msgspec.msgpack.decode(value, type=KINDS[name]) for name, value in self.journal.items()}
        startup = Startup(
            settings=self.settings,
            given=dataclasses.replace(self.given, is_restart=is_restart),
            past=Records(**decoded),
            store=self.store,
            scan=self.scan,
            make_fleet=lambda settings, *rest: FleetState(settings.members, *rest, now=self.now, heartbeat=1, grace=30),
            new_name="fleet",
            now=self.now,
            deployer=self.deployer,
        )
        self.loop = startup.run()
        return startup.warnings

    def _answer(self, actions):
        said = run_until_idle(self.loop, actions, self.now, self.store)
        return next((action.result for action in said if isinstance(action, Answer)), None)

    def ask(self, request):
        """The answer, which may be an error."""
        return self._answer(self.loop.on_request(1, request, self.now))

    def report(self, names):
        return self._answer(self.loop.on_observed(1, names, True, self.now))

    def wait(self, seconds):
        self.now += seconds
        self._answer(self.loop.on_tick(self.now))

    @property
    def target(self):
        return self.loop.deployment.target

    def shares(self):
        """The estimate, by name."""
        weights = self.loop.demand.estimator.estimate().weights
        return dict(zip(self.loop.catalog.names, np.round(weights / weights.sum(), 9).tolist(), strict=True))

    def favourite(self):
        shares = self.shares()
        return max(shares, key=shares.get)

    def lose(self, *txs):
        for tx in txs:
            self.loop.fleet.transmitters[tx].out = True
