"""Each seeded history runs twice, with and without restarts, and must end the same."""

import dataclasses
import random

import pytest

import cachecast
from controller.replacement.driver import run_until_idle
from protocol.control import Drain, PinFiles, Unpin, Update
from tests.controller.replacement.bench import Bench, table, update
from tests.simulation.planner import BrimDeployer

pytestmark = pytest.mark.slow

NAMES = [f"f{n}" for n in range(7)]
AGENTS = [f"tx-{n}" for n in range(4)]


class History:
    """Whatever the restarts, the same seed makes the same moves."""

    def __init__(self, seed, has_restarts):
        self.pick = random.Random(seed)
        self.accidents = random.Random(f"accidents {seed}")
        self.has_restarts = has_restarts
        files = {name: self.content() for name in NAMES[:4]}
        popularity = self.pick.choice([None, self.counts(NAMES[:4])])
        self.bench = Bench(files, popularity, BrimDeployer, min_copies=self.pick.choice([1, 2]))
        self.watched = self.counts(NAMES)
        self.bench.given = dataclasses.replace(self.bench.given, is_watching=True)
        self.bench.start()

    def content(self):
        return self.pick.randbytes(self.pick.randint(20, 30))

    def counts(self, names):
        return {name: self.pick.randint(1, 99) for name in names}

    def state(self):
        bench = self.bench
        return bench.shares(), bench.target.pinned, bench.loop.deployment.pinned_files, bench.target.drained

    def ask(self, request):
        before = self.state(), dict(self.bench.journal)
        answer = self.bench.ask(request)
        if isinstance(answer, Exception):
            assert isinstance(answer, cachecast.InputError | cachecast.FleetError), answer
            assert (self.state(), self.bench.journal) == before

    def maybe_restart(self, chance=0.3):
        if is_restarted := self.has_restarts and self.accidents.random() < chance:
            self.bench.start(is_restart=self.accidents.random() < 0.5)
        return is_restarted

    def change_the_library(self):
        """A restart may find the change before the operator's rescan does."""
        files = self.bench.files
        name = self.pick.choice(NAMES)
        kind = self.pick.random()
        if kind < 0.3 and len(files) > 3:
            files.pop(name, None)
        elif kind < 0.5:
            files[name] = files[self.pick.choice(sorted(files))]
        else:
            files[name] = self.content()
        self.maybe_restart()
        self.ask(Update(rescan=True))

    def write_the_watched_file(self):
        """A new version, or only a touch. It may be written while no controller runs."""
        if self.pick.random() < 0.6:
            self.watched = self.counts(NAMES)
        self.bench.given = dataclasses.replace(self.bench.given, watched=table(self.watched))
        self.maybe_restart()
        self.ask(update(self.watched, is_watched=True))

    def pin(self):
        agents = [agent for tx, agent in enumerate(AGENTS) if tx not in self.bench.target.drained]
        files = {agent: [] for agent in agents}
        for at, name in enumerate(self.bench.loop.catalog.names * self.bench.settings.min_copies):
            files[agents[at % len(agents)]].append(name)
        self.ask(PinFiles(files))

    def unpin(self):
        self.ask(Unpin())
        self.ask(Update(rescan=True))

    def two_operators(self):
        """Both requests are waiting before either is served."""
        first, second = update(self.counts(NAMES)), update(self.counts(NAMES), force=True)
        loop, now = self.bench.loop, self.bench.now
        actions = [*loop.on_request(1, first, now), *loop.on_request(2, second, now)]
        run_until_idle(loop, actions, now, self.bench.store)

    def run(self):
        pick = self.pick
        moves = [
            self.change_the_library,
            self.write_the_watched_file,
            self.pin,
            self.unpin,
            self.two_operators,
            lambda: self.bench.report(pick.choices([*NAMES, "ghost"], k=pick.randint(1, 40))),
            lambda: self.bench.report(pick.choices(NAMES, k=5)),
            lambda: self.ask(update(self.counts(pick.sample(NAMES, 3)))),
            lambda: self.ask(update({"ghost": 1})),
            lambda: self.ask(Drain(pick.choice(AGENTS), undo=pick.random() < 0.4, force=pick.random() < 0.3)),
            lambda: self.bench.wait(2),
        ]
        for _ in range(40):
            pick.choice(moves)()
            self.maybe_restart()
        return self.state()


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_restarts_change_neither_the_estimate_nor_the_pin_nor_the_drains(first):
    for seed in range(first, first + 40):
        (calm_shares, *calm), (shaken_shares, *shaken) = (History(seed, restarts).run() for restarts in (False, True))
        assert shaken_shares == pytest.approx(calm_shares, abs=1e-8), seed
        assert shaken == calm, seed
