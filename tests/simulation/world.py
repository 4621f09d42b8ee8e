"""One seeded fleet on the virtual clock: its real controller and agents, and the means to start and kill them."""

import asyncio
import contextlib
import dataclasses
import random
import shutil

import numpy as np

from cachecast.testbed.link import Backhaul
from cachecast.testbed.virtual.network import ADDRESS, MemoryLine
from controller.delivery.topology import Topology, record_of
from controller.network import Network
from controller.popularity.table import Popularity
from controller.replacement.deployment import default_capacity
from controller.replacement.startup_inputs import StartupInputs
from controller.server import server
from controller.settings import Policy, Settings
from protocol import codec
from protocol.control import Call
from protocol.errors import FleetError, InputError
from protocol.host import clock
from protocol.messages import agent_name
from tests.simulation.disk_rules import DiskRules
from tests.simulation.journal_rules import JournalRules
from tests.simulation.library import URL, Files
from tests.simulation.network import UnreliableNetwork
from tests.simulation.origin import Origin
from tests.simulation.planner import BrimDeployer
from tests.simulation.requests import random_weights
from tests.simulation.violation import Verdict
from tests.simulation.watching import WatchedAgent
from transmitter_agent.runtime import AgentSettings

CONTROLLER = "controller"
FIRST_FETCH_BYTES = 16


class World:
    def __init__(self, seed, folder, verbose):
        self.random = random.Random(seed)
        self.folder = folder
        self.verbose = verbose
        self.verdict = Verdict()
        transmitters = self.random.randint(2, 6)
        self.files = self.random_files(transmitters)
        first = self.files.first
        self.settings = self.random_settings(transmitters, seed)
        self.given = StartupInputs(Popularity(first.names, random_weights(self.random, first)))
        self.fetch_bytes = self.random.choice([7, 50, 1000])
        self.default_capacity = default_capacity(self.settings, first)
        self.own_capacities = {
            tx: self.default_capacity + self.random.randint(1, 40)
            for tx in range(transmitters)
            if self.random.random() < 0.25
        }
        self.with_origin = {tx for tx in range(transmitters) if seed % 2 and self.random.random() < 0.7}

        self.network = UnreliableNetwork(self.random, self.verdict)
        self.journal = JournalRules(self.settings, first, self.given.popularity.weights, self.verdict)
        self.origin = Origin(self.files, self.journal, self.random)
        self.disks = DiskRules(self.files, self.verdict)
        self.cost = None
        self.is_chaos = False
        self.full_disks = set()
        self.backhauls = {}
        # By transmitter's number, or CONTROLLER.
        self.tasks = {}
        self.agents = {}
        self.server = None
        self.calls = []
        # One that a start was given, until a controller has taken it up.
        self.topology = self.settings.topology
        self.is_starting_wrongly = False

    @property
    def catalog(self):
        return self.journal.catalog

    def random_files(self, transmitters):
        pick = self.random
        # Whole files of one size can fill every cache exactly, which is the hard case for a pin.
        equal = [20] * transmitters * pick.randint(1, 2)
        uneven = pick.choices(range(8, 60), k=pick.randint(1, 8))
        return Files(pick.choice([equal, uneven]), pick)

    def random_settings(self, transmitters, seed):
        pick = self.random
        mean_copies = min(transmitters, pick.choice([1, 1.2, 1.5, 2, 2.5, transmitters - 0.5]))
        users = pick.choice([1, 1, 5])
        has_misses = seed % 8 >= 6
        mean_copies *= pick.choice([0.4, 1]) if has_misses else 1
        network = Network(
            users=users, transmitters=transmitters, tx_cache=mean_copies / transmitters, rx_cache=0, states=1
        )
        return Settings(
            network=network,
            state=str(self.folder),
            library=URL,
            policy=Policy(cooldown=pick.choice([0, 0.5, 5]), half_life=10),
            topology=record_of(Topology.standard(network, side=500, seed=seed)) if seed % 3 == 1 else None,
            scheme="uniform" if has_misses else "paper",
            min_copies=0 if has_misses else pick.choice([1, 1, 2]) if mean_copies >= 2 else 1,
            heartbeat=1.0,
            grace=pick.choice([3.5, 12]),
        )

    def say(self, *words):
        if self.verbose:
            print(f"{clock.now():7.2f}", *(str(word)[:200] for word in words))

    def happens(self, chance):
        return self.is_chaos and self.random.random() < chance

    def capacity_of(self, tx):
        return self.own_capacities.get(tx, self.default_capacity)

    @property
    def slots(self):
        return range(self.journal.members.slots)

    def on_target(self, target):
        if target is not self.disks.target:
            self.disks.on_target(target, len(self.slots))
            if self.cost:
                self.cost.on_target(target, self.disks.held)

    # Starting and killing.

    def is_running(self, member):
        return member in self.tasks and not self.tasks[member].done()

    def start(self, member):
        self.say(member, "starts")
        self.tasks[member] = asyncio.create_task(
            self.run_controller() if member == CONTROLLER else self.run_agent(member)
        )
        self.tasks[member].add_done_callback(self.on_ended)

    def on_ended(self, task):
        if not task.cancelled() and task.exception():
            self.verdict.fail(task.exception())

    async def run_controller(self):
        # A topology is given only once, so every later start must find it in the journal.
        await server.serve(dataclasses.replace(self.settings, topology=self.topology), self.given, self.network.admit)

    async def run_agent(self, tx):
        settings = AgentSettings(
            name=agent_name(tx),
            connect=ADDRESS,
            store=str(self.folder / agent_name(tx)),
            capacity=self.own_capacities.get(tx),
            origin=URL if tx in self.with_origin else None,
            first_fetch_bytes=FIRST_FETCH_BYTES,
        )
        self.agents[tx] = WatchedAgent(settings, MemoryLine(self.network, self.backhauls.setdefault(tx, Backhaul())))
        try:
            await self.agents[tx].run()
        except FleetError as error:
            if "refuses this agent" not in str(error):
                raise

    async def kill(self, member):
        """A write that has begun reaches the disk, though its writer never learns of that."""
        if self.is_running(member):
            self.say(member, "is killed")
            self.tasks[member].cancel()
            await asyncio.wait([self.tasks[member]])

    def wipe(self, tx):
        self.say(tx, "has its disk wiped")
        shutil.rmtree(self.folder / agent_name(tx), ignore_errors=True)
        self.disks.on_wiped(tx)

    async def start_wrongly(self):
        """With names that match nothing, and settings that would drop the topology and perhaps a pin."""
        network = self.settings.network
        network = dataclasses.replace(network, users=7, tx_cache=1 / network.transmitters)
        min_copies = min(1, self.settings.min_copies)
        settings = dataclasses.replace(self.settings, network=network, topology=None, min_copies=min_copies)
        self.is_starting_wrongly = True
        with contextlib.suppress(InputError, TimeoutError):
            await asyncio.wait_for(
                server.serve(settings, StartupInputs(Popularity(["nobody"], [1])), self.network.admit), 5
            )
        self.is_starting_wrongly = False

    def call(self, request, timeout=None):
        self.say(request)
        self.calls = [call for call in self.calls if not call.done()]
        self.calls.append(self.network.admission.call(codec.encode(Call(0, request, timeout))))
        return self.calls[-1]

    # Where the fleet stands.

    def is_converged(self, present=None):
        """Judged from the disks, and not only from what the controller believes."""
        if not (self.server and self.server.fleet.converged):
            return False
        loop = self.server.runner.loop
        if loop.is_planning or loop._task or loop._scans or not all(call.done() for call in self.calls):
            return False
        return all(self.disks.held[tx.number] == tx.wanted for tx in present or self.server.fleet.members)

    def say_where_it_stands(self):
        if self.verbose and self.server:
            status = self.server.operations._status()
            print(status.decision, status.problems, *status.agents, sep="\n")

    def is_connected(self, tx):
        return tx.online and self.is_running(tx.number) and self.session_of(tx.number) == tx.report.session

    def is_admitted(self, tx):
        return self.is_connected(tx) and not tx.full

    def session_of(self, tx):
        state = getattr(self.agents[tx], "_agent", None)
        return state and state.session

    def is_decided(self):
        """Whether the placement is the one for the last estimate."""
        deployment = self.journal.records.deployment
        if deployment.target.pinned:
            return deployment.target.assignment == deployment.pinned_files
        deployer = BrimDeployer(self.settings, self.catalog, deployment.target.capacities)
        best = deployer.propose(self.server.runner.loop.demand.estimator.estimate().weights)
        return np.allclose(best.file_copies(), deployment.placement.file_copies(), atol=1e-7)
