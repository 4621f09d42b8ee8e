"""Crosses this checkout with each release. `make compat` installs those from git history."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import cachecast
from tests.helpers import ROOT, SMALL_FLAGS, Processes, make_library
from tests.promises import ordinary_files
from tests.promises.test_surface import RELEASES, contains

FLEET = f"{SMALL_FLAGS} --library lib --popularity first.csv --cooldown 0"


only_the_first_release = pytest.mark.parametrize("old", RELEASES[:1], indirect=True)


@pytest.fixture(params=RELEASES)
def old(request, tmp_path):
    processes = Processes(tmp_path, str(ROOT / f".venv/released-{request.param}/bin/cachecast"))
    yield processes
    processes.end_all()


@pytest.fixture(autouse=True)
def contents(tmp_path):
    names = [f"f{n}" for n in range(1, 31)]
    for table, ranked in ("first", names), ("second", names[::-1]):
        rows = "".join(f"{name},{90_000 // rank}\n" for rank, name in enumerate(ranked, 1))
        (tmp_path / f"{table}.csv").write_text("name,count\n" + rows)
    return make_library(tmp_path / "lib", {name: 3000 + 500 * n for n, name in enumerate(names)})


def operate(commands, tmp_path, contents):
    assert commands.converged()["epoch"] == 1
    assert commands.json("update --popularity second.csv --wait 60")["replaced"]
    assert commands.json("feed", input="f30\nf29\nghost\n")["known"] == 2
    assert commands.json("verify")["ok"]
    assert commands.json("deliver --requests - --out out", input="f1\nf30\n")["decoded"] == 2
    assert (tmp_path / "out/0/1/f30").read_bytes() == contents["f30"]
    assert commands.json("deliver --rounds 2")["decoded"] == 48


@pytest.mark.parametrize("scheme", ["paper", "merged"])
@pytest.mark.parametrize(
    "ages", ["new old old", "new old new", "old new new", "old new old"], ids=lambda ages: ages.replace(" ", "-")
)
def test_controller_agents_and_commands_of_either_age_work_together(cli, old, tmp_path, contents, ages, scheme):
    controller, agents, commands = ({"new": cli, "old": old}[age] for age in ages.split())
    controller.start(f"controller {FLEET} --scheme {scheme}")
    for tx in range(4):
        agents.start(f"agent --name tx-{tx}")
    operate(commands, tmp_path, contents)


def test_a_state_folder_of_the_release_resumes_and_fetches_nothing(cli, old, tmp_path, contents):
    old.start(f"up {FLEET}")
    operate(old, tmp_path, contents)
    before = old.converged()
    old.end_all()
    cli.start(f"up {FLEET}")
    after = cli.converged()
    assert after["epoch"] == before["epoch"]
    assert after["served_bytes"] == 0
    assert contains(after["plan"], before["plan"])
    assert cli.json("verify")["ok"]


def test_a_plan_file_of_the_release_is_deployed(cli, old):
    planned = old.json(f"plan {SMALL_FLAGS} --popularity first.csv --out plan.json")
    cli.start("up --plan plan.json")
    assert cli.converged()["plan"]["copies"] == planned["copies"]


@pytest.mark.parametrize("old", RELEASES[1:], indirect=True)
def test_a_pin_and_a_drain_of_the_release_hold_and_its_commands_can_undo_them(cli, old, tmp_path, contents):
    old.start(f"up {FLEET}")
    old.converged()
    old.run("drain tx-3")
    pin = {f"tx-{tx}": sorted(list(contents)[tx::3]) for tx in range(3)}
    (tmp_path / "pin.json").write_text(json.dumps(pin))
    old.run("pin pin.json --wait 60")
    before = old.converged()
    old.end_all()
    cli.start(f"up {FLEET}")
    after = old.converged()
    assert [after[key] for key in ("epoch", "pinned", "drained", "served_bytes")] == [
        before["epoch"],
        True,
        ["tx-3"],
        0,
    ]
    old.run("unpin --wait 60")
    old.run("drain tx-3 --undo --wait 60")
    assert old.json("deliver --fec --snr-db 20")["decoded"] == 24


def test_an_old_agent_sends_its_copies_and_is_never_asked_for_a_miss(cli, old):
    cli.start(f"controller {FLEET.replace('--tx-cache 0.5', '--tx-cache 0.1')} --scheme fastest --min-copies 0")
    for tx, age in enumerate((old, old, cli, old)):
        age.start(f"agent --name tx-{tx}")
    cli.converged()
    report = cli.json("deliver --rounds 2")
    assert report["decoded"] == report["requests"]
    assert report["hit_ratio"] < 1
    assert cli.json("status")["refused_messages"] == 0


@only_the_first_release
def test_old_agents_can_be_read_and_are_named_by_fec(cli, old, tmp_path, contents):
    cli.start(f"controller {FLEET}")
    for tx, age in enumerate((cli, old, cli, old)):
        age.start(f"agent --name tx-{tx}")
    cli.converged()
    cli.run("drain tx-0")
    cli.run("get f30 --out copy")
    assert (tmp_path / "copy").read_bytes() == contents["f30"]
    assert "tx-1, tx-3" in cli.run("deliver --fec --snr-db 20", status=1).stderr


@only_the_first_release
def test_an_old_controller_is_named_by_the_new_commands(cli, old):
    old.start(f"up {FLEET}")
    cli.converged()
    assert all("older release" in cli.refuses(line) for line in ("where f1", "drain tx-0", "unpin"))


@only_the_first_release
def test_a_fleet_that_stored_too_many_copies_of_twins_migrates_down(cli, old, tmp_path, contents):
    for name, content in contents.items():
        (tmp_path / f"lib/twin of {name}").write_bytes(content)
    used = []
    for age in old, cli:
        age.start(f"up {FLEET} --scheme uniform")
        used.append(sum(agent["used_bytes"] for agent in age.converged()["agents"]) / sum(map(len, contents.values())))
        assert age.json("verify")["ok"]
        age.end_all()
    assert used == [4, 2]


@pytest.mark.parametrize("scheme", ["paper", "uniform"])
def test_seeded_results_are_those_of_the_release(cli, old, tmp_path, scheme):
    random, weights = np.random.default_rng(0), cachecast.zipf(60, 1.2).weights
    requests = np.concatenate([random.choice(60, 24 * 30, p=p) for p in (weights, weights[::-1])])
    (tmp_path / "trace").write_text("".join(f"f{file}\n" for file in requests))
    results = []
    for age, commands in enumerate((old, cli)):
        commands.start(f"up {FLEET} --scheme {scheme} --state state{age}")
        commands.converged("--state", f"state{age}")
        noisy = commands.run(f"deliver --seed 2 --snr-db 20 --modulation qpsk --json --state state{age}", status=1)
        results.append(
            {
                "plan": commands.json(f"plan --scenario tv --zipf 0.8 --seed 3 --scheme {scheme}"),
                "deliver": commands.json(f"deliver --seed 1 --rounds 2 --state state{age}"),
                "noisy": json.loads(noisy.stdout),
                "replay": commands.json(f"replay trace {SMALL_FLAGS} --warm-up 10 --half-life 5 --scheme {scheme}"),
            }
        )
    # Replay counts the copies that files gain, and the loop first looks near its last plan.
    before, now = (result.pop("replay") for result in results)
    for track in "uniform", "static", "adaptive":
        assert now[track]["airtime"] == pytest.approx(before[track]["airtime"], rel=0.01)
        assert now[track]["moved_files"] <= 1.05 * before[track]["moved_files"]
    # This baseline is simulated, and now on the rounds that every scheme gets.
    before, now = (result["plan"].get("baselines", {}).pop("most_popular_planned", None) for result in results)
    assert before is None or now == pytest.approx(before, rel=0.002)
    for result in results:
        result["plan"]["notes"] = [note for note in result["plan"]["notes"] if "baseline" not in note]
    for name, released in results[0].items():
        assert contains(results[1][name], released), (name, results[1][name], released)


def test_every_ordinary_file_that_the_release_read_rightly_still_reads_the_same(cli, old, tmp_path):
    folder = tmp_path / "ordinary"
    folder.mkdir()
    right = ordinary_files.write_all(folder)

    def readings(age):
        command = [Path(age.command).with_name("python"), "-I", ordinary_files.__file__, folder]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    promised = [name for name, found in readings(old).items() if found == right[name]]
    now = readings(cli)
    assert len(promised) > len(right) / 2
    assert {name: now[name] for name in promised if now[name] != right[name]} == {}
