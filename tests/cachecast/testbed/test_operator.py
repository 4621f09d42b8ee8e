"""An operator's habits and mistakes lose nothing, and the fleet tells the truth."""

import os
import re
import resource
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
from fractions import Fraction

import psutil
import pytest
from blake3 import blake3

import cachecast
from controller.server import folder
from protocol.host import storage
from protocol.messages import Piece
from tests.helpers import SMALL, SMALL_FLAGS, eventually, free_port, get, make_library, reversed_zipf
from transmitter_agent.store import Store

ZIPF, REVERSED = cachecast.zipf(40, 1.0), reversed_zipf(40, 1.0)


def table(names):
    return "name,count\n" + "".join(f"{name},{90_000 // rank}\n" for rank, name in enumerate(names, 1))


def started(cli, line):
    up = cli.start(line)
    eventually(lambda: "Running until" in up.output() or up.poll() is not None)
    return up


def test_a_restart_on_a_watched_file_that_has_changed_resumes(cli, tmp_path):
    names, line = [f"f{n}" for n in range(30)], f"up {SMALL_FLAGS} --watch views.csv --cooldown 0 --half-life 5"
    (tmp_path / "views.csv").write_text(table(names))
    up = started(cli, line)
    (tmp_path / "views.csv").write_text(table([*names[::-1], "ghost"]))
    eventually(lambda: "left out 1 name(s) with no file in the library: 'ghost'" in up.output())
    (tmp_path / "views.csv").write_text(table(names[::-1]))
    eventually(lambda: up.output().count("views.csv changed") == 2)
    fed = cli.run("feed", input="f15\nf16\nstranger\n" * 500)
    assert "left out 500 request(s) with no file in the library: 'stranger'" in fed.stderr
    before = cli.converged()
    cli.end_all()
    again = started(cli, line)
    assert cli.converged()["epoch"] == before["epoch"]
    assert "warning" not in again.output()
    assert cli.json("where f15")["files"]["f15"]["rank"] <= 2


def test_a_forgotten_library_is_refused_and_other_losses_are_warned_of(cli, tmp_path):
    make_library(tmp_path / "lib", dict.fromkeys(ZIPF.names, 300))
    line = f"up {SMALL_FLAGS} --files 40"
    started(cli, f"{line} --library lib")
    cli.end_all()
    assert re.search("--library.*--fresh", cli.refuses(line))
    assert "caches drop 40 file(s)" in started(cli, f"{line} --fresh").output()
    cli.run("feed", input="7\n" * 9)
    cli.end_all()
    assert "9 reported requests, are dropped" in started(cli, f"{line} --zipf 0.1").output()


def test_a_plan_that_the_fleet_has_left_behind_is_named_and_fresh_brings_it_back(cli):
    cli.run(f"plan {SMALL_FLAGS} --files 40 --boundaries 1,9 --copies 3,1.5 --out mine.json")
    started(cli, "up --plan mine.json")
    cli.run("update --zipf 0 --force --wait 60")
    cli.end_all()
    assert re.search(r"resumed.*mine\.json.*--fresh", started(cli, "up --plan mine.json").output())
    cli.end_all()
    started(cli, "up --plan mine.json --fresh")
    assert cli.converged()["plan"]["copies"] == [3, 1.5]


def test_a_broken_floor_of_copies_shows_in_status_and_verify(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, min_copies=2, heartbeat=0.2, grace=0.5, in_process=True)
    assert bed.status().least_copies == 2
    assert bed.status().problems == []
    bed.agents[0].kill()
    bed.wait_for_event("out")
    status = bed.wait_converged()
    assert status.least_copies == 1
    assert "--min-copies 2" in status.problems[0]
    assert "--min-copies 2" in bed.verify().problems[0]


def test_twins_are_stored_and_budgeted_once(cachecast_testbed, tmp_path):
    contents = make_library(tmp_path, dict.fromkeys(ZIPF.names, 100))
    for name in ZIPF.names[:24]:
        (tmp_path / f"twin{name}").write_bytes(contents[name])
    bed = cachecast_testbed(SMALL, ZIPF, scheme="uniform", library=tmp_path, in_process=True)
    assert sum(agent.used_bytes for agent in bed.status().agents) == 2 * 40 * 100


def test_verify_blames_a_missing_library_and_no_agent(cachecast_testbed, tmp_path):
    make_library(tmp_path / "lib", dict.fromkeys(ZIPF.names, 100))
    bed = cachecast_testbed(SMALL, ZIPF, library=tmp_path / "lib", in_process=True)
    (tmp_path / "lib").rename(tmp_path / "away")
    (problem,) = bed.verify().problems
    assert f"{tmp_path}/lib is gone" in problem


def test_a_full_disk_is_planned_around_and_taken_back_when_it_has_room(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, heartbeat=0.2, grace=1)
    agent = psutil.Process(bed.agents[0].pid)
    unlimited = agent.rlimit(resource.RLIMIT_FSIZE)
    agent.rlimit(resource.RLIMIT_FSIZE, (2000, unlimited[1]))
    bed.update(REVERSED)
    assert [agent.state for agent in bed.status().agents] == ["full", "ready", "ready", "ready"]
    assert bed.verify().ok
    assert bed.deliver(requests=ZIPF.names).ok
    agent.rlimit(resource.RLIMIT_FSIZE, unlimited)
    eventually(lambda: bed.agents[0].status().state == "ready")
    assert bed.wait_converged().plan.delay == pytest.approx(cachecast.plan(SMALL, REVERSED).delay)


def test_an_agent_comes_up_on_a_full_disk_and_serves_what_it_has(cachecast_testbed, cli):
    bed = cachecast_testbed(SMALL, ZIPF, scheme="uniform", in_process=True)
    name = next(iter(bed.agents[0].holdings()))
    content = bed.agents[0].read(name)
    bed.agents[0].kill()
    cli.start(
        "agent --name tx-0 --state", bed.state, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
    )
    eventually(lambda: bed.agents[0].status().online)
    assert "free space" in bed.agents[0].status().problem
    assert bed.agents[0].read(name) == content


def test_agents_say_why_they_cannot_reach_a_controller_and_join_once_their_key_is_allowed(cli, tmp_path):
    cli.run("keys --transmitters 4")
    shutil.copytree(tmp_path / "keys", tmp_path / "allowed", ignore=shutil.ignore_patterns("tx-0.key"))
    address, nowhere = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    line = f"controller {SMALL_FLAGS} --files 9 --keys allowed --listen {address}"
    controller = cli.start(line)
    refused = cli.start(f"agent --name tx-0 --keys keys --connect {address} --ready-file ready")
    lonely = cli.start(f"agent --name tx-1 --connect {nowhere}")
    eventually(lambda: f"{nowhere}: nothing listens" in lonely.output() and "key is allowed" in refused.output())
    assert not (tmp_path / "ready").exists()
    controller.terminate(), controller.wait()
    shutil.copy(tmp_path / "keys/tx-0.key", tmp_path / "allowed")
    cli.start(line)
    eventually((tmp_path / "ready").exists)


def test_event_serials_keep_rising_and_an_old_convergence_ends_no_new_wait(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=500, max_rate=100_000, in_process=True)
    bed.update(REVERSED, wait=False)
    last = bed.wait_for_event("converged")
    assert last.detail == "epoch 2"
    for lose_the_journal in False, True:
        bed.controller.kill()
        if lose_the_journal:
            (bed.state / "controller/journal.sqlite").unlink()
        bed.controller.restart()
        last = bed.wait_for_event("converged", after=last.serial)
    for mistake, listed in ({"kind": "replace"}, "replaced, kept"), ({"kind": "out", "agent": "tx-9"}, "tx-0 to tx-3"):
        with pytest.raises(cachecast.InputError, match=listed):
            bed.wait_for_event(**mistake)


def test_a_busy_port_fails_before_anything_starts_and_a_free_one_listens_first(cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert "another port" in cli.refuses(f"up {SMALL_FLAGS} --files 9 --dashboard {busy.getsockname()[1]}")
    assert not (tmp_path / ".cachecast").exists()
    cli.start(f"up {SMALL_FLAGS} --files 9 --dashboard {(port := free_port())}")
    cli.converged()
    assert (
        f"cachecast_least_copies {cli.json('status')['least_copies']}.0" in get(f"http://127.0.0.1:{port}/metrics")[1]
    )


@pytest.mark.parametrize("host", ["[::1]", "ip6-localhost"])
def test_ipv6_addresses_and_names_work(cli, host):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        socket.getaddrinfo(host.strip("[]"), None)
    except OSError:
        pytest.skip("this machine has no IPv6 loopback by that name")
    address, port = f"tcp://{host}:{free_port()}", free_port()
    cli.start(f"up {SMALL_FLAGS} --files 9 --listen {address} --metrics [::1]:{port}")
    assert cli.converged("--connect", address)["address"].startswith("tcp://[::1]")
    assert get(f"http://[::1]:{port}/readyz")[0] == 200


def test_an_unreadable_lost_and_found_is_passed_over_and_any_other_folder_is_not(tmp_path, monkeypatch):
    make_library(tmp_path, {"a": 5, "lost+found/x": 5})
    listing = os.scandir

    def as_another_user(path):
        if os.fspath(path).endswith(("lost+found", "private")):
            raise PermissionError(13, "Permission denied", path)
        return listing(path)

    monkeypatch.setattr(os, "scandir", as_another_user)
    assert folder.scan(tmp_path).names == ["a"]
    (tmp_path / "private").mkdir()
    with pytest.raises(cachecast.InputError, match="private"):
        folder.scan(tmp_path)


def test_sigterm_does_not_wait_for_the_librarys_hashing(cli, tmp_path):
    (tmp_path / "lib").mkdir()
    with (tmp_path / "lib/hours of hashing").open("wb") as sparse:
        sparse.truncate(1 << 40)
    controller = cli.start(f"controller {SMALL_FLAGS} --library lib")
    eventually(lambda: any("hashing" in file.path for file in psutil.Process(controller.pid).open_files()))
    controller.terminate()
    assert controller.wait(60) == 0


def test_a_store_needs_no_temporary_folder_and_fits_an_old_sqlites_limit(tmp_path):
    store = Store(tmp_path, "session")
    store.open()
    store._database.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
    pieces = [Piece(n.to_bytes(32), 0, blake3(b"x").digest(), memoryview(b"x")) for n in range(1200)]
    assert len(store.write(pieces)) == 1200
    assert [store._database.execute(f"PRAGMA {name}").fetchone() for name in ("temp_store", "fullfsync")] == [
        (2,),
        (1,),
    ]
    store.close()


def test_a_sync_asks_macos_for_a_full_one(monkeypatch):
    asked = []
    monkeypatch.setattr(storage.fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(storage.fcntl, "fcntl", lambda *given: asked.append(given))
    storage.sync(7)
    assert asked == [(7, 51)]


def test_shares_may_be_fractions_everywhere_and_a_rounded_one_is_recognised(cli, tmp_path):
    (tmp_path / "c.toml").write_text('tx_cache = 1/3\nrx_cache = "1/3"\n')
    rest = "--users 9 --transmitters 3 --states 3 --files 9 --rounds 0"
    for given in "--tx-cache 1/3 --rx-cache 1/3", "--config c.toml":
        assert cli.json(f"plan {rest} {given}")["network"]["rx_cache"] == 1 / 3
    assert (
        cachecast.Network(users=9, transmitters=3, tx_cache="1/3", rx_cache=Fraction(1, 3), states=3).mean_copies == 1
    )
    assert "--rx-cache 1/3" in cli.refuses(f"plan {rest} --tx-cache 1 --rx-cache 0.3333")
    assert "to 1/3" in cli.refuses(f"plan {rest} --tx-cache 0.3333 --rx-cache 0")
    assert "not a share" in cli.refuses(f"plan {rest} --tx-cache 1/0 --rx-cache 0")


def test_plan_takes_a_library_alone_and_up_starts_with_its_capacity(cli, tmp_path):
    make_library(tmp_path / "lib", dict.fromkeys("abcdef", 1000))
    assert cli.json(f"plan {SMALL_FLAGS} --library lib")["files"] == 6
    for epoch, flags in enumerate(("--capacity 2000", "--capacity 1700", ""), 1):
        up = started(cli, f"up {SMALL_FLAGS} --library lib {flags}")
        assert cli.converged()["epoch"] == epoch
        assert "refused" not in up.output()
        cli.end_all()


def test_ctrl_c_while_the_command_loads_prints_nothing(cli):
    up = cli.start(f"up {SMALL_FLAGS} --files 9")
    eventually(lambda: any("numpy" in part.path for part in psutil.Process(up.pid).memory_maps()))
    up.send_signal(signal.SIGINT)
    assert up.wait(60) in (0, 130)
    assert "Traceback" not in up.output()


@pytest.mark.parametrize("name", ["controller", "protocol"])
def test_a_users_file_that_hides_a_package_is_named_in_the_last_line(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("")
    (tmp_path / "script.py").write_text("import cachecast\ncachecast.zipf(3, 1)\n")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert re.search(f"{tmp_path}/{name}.py hides.*Rename", done.stderr.splitlines()[-1])
