import json
import os
import pty
import signal
import subprocess
import sys

import psutil
import pytest

from tests.helpers import COMMAND, SMALL_FLAGS, eventually, make_library

UP = f"up {SMALL_FLAGS} --files 40 --zipf 1"


def table(counts):
    return "name,count\n" + "".join(f"{name},{count}\n" for name, count in counts.items())


@pytest.mark.slow
def test_an_agent_and_the_short_commands_load_no_numpy():
    code = "import sys\nfrom cachecast.cli import commands, entry, main\n"
    code += "commands.preload(['agent', 'status', 'where', 'history'])\nprint('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True) == "False\n"


def test_the_main_job_on_a_real_folder(cli, tmp_path):
    (tmp_path / "protocol.py").write_text("raise SystemExit('shadowed')")
    contents = make_library(
        tmp_path / "lib", {"a": 30_000, "sub/é 日本": 777, "empty": 0, **{f"f{n}": 2000 * n for n in range(1, 9)}}
    )
    (tmp_path / "lib/twin").write_bytes(contents["f3"])
    (tmp_path / "views.csv").write_text(table({"/sub/%C3%A9 日本": 900, "f1": 500, "ghost": 7}))
    up = cli.start(f"up {SMALL_FLAGS} --library lib --popularity views.csv")
    status = cli.converged()
    assert [(agent["name"], agent["online"], agent["epoch"]) for agent in status["agents"]] == [
        (f"tx-{n}", True, 1) for n in range(4)
    ]
    assert {agent["capacity_bytes"] for agent in status["agents"]} == {(30_777 + 72_000 + 1) // 2}
    eventually(lambda: "'ghost'" in up.output() and "Running until" in up.output())
    assert "already running" in cli.refuses(UP)
    assert "line 2" in cli.refuses("update --popularity -", input=table({"a": -1}))

    decision = cli.json("update --popularity - --wait 60", input=table({"f8": 9000, "f7": 9000, "a": 1}))
    assert decision["replaced"]
    assert decision["epoch"] == 2
    assert decision["reason"] in cli.run("status").stdout
    assert cli.json("verify")["problems"] == []
    delivered = cli.json("deliver --requests - --out out", input="sub/é 日本\nempty\ntwin\n")
    assert delivered["requests"] == 3
    assert delivered["decoded"] == 3
    assert (tmp_path / "out/0/0/sub/é 日本").read_bytes() == contents["sub/é 日本"]

    os.truncate(tmp_path / ".cachecast/agents/tx-1/store.sqlite", 9000)
    assert not cli.json("verify", status=1)["ok"]
    assert cli.json("verify --repair")["ok"]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_up_leaves_no_process_behind(cli, ending):
    up = cli.start(UP)
    frozen = cli.converged()["agents"][0]["pid"]
    family = psutil.Process(up.pid).children(recursive=True)
    assert len(family) == 6
    os.kill(frozen, signal.SIGSTOP)
    up.send_signal(ending)
    assert up.wait(60) == (-9 if ending == signal.SIGKILL else 0)

    def is_gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    eventually(lambda: all(map(is_gone, family)))
    assert "Traceback" not in up.output()
    assert "No controller" in cli.refuses("status")


def test_agents_may_start_before_the_controller_or_late(cli):
    agents = [cli.start(f"agent --name tx-{n} --log-json") for n in range(3)]
    cli.start(f"controller {SMALL_FLAGS} --files 40 --scheme uniform")
    eventually(lambda: sum(a["state"] == "ready" for a in cli.json("status --wait 0.3", status=1)["agents"]) == 3)
    cli.start("agent --name tx-3")
    cli.converged()
    for agent in agents[:2]:
        agent.kill()
    done = cli.run("deliver --rounds 2", status=1)
    assert "No live holder: 1" in done.stdout
    assert all(json.loads(line)["level"] for line in agents[2].output().splitlines())


def test_a_saved_plan_is_deployed_as_it_is(cli):
    cli.run(f"plan {SMALL_FLAGS} --files 40 --boundaries 1,9 --copies 3,1.5 --out plan.json")
    cli.start("up --plan plan.json --file-size 1000")
    assert sum(agent["used_bytes"] for agent in cli.converged()["agents"]) == 1000 * (1 + 8 * 3 + 31 * 1.5)


def test_a_watched_file_is_followed_but_not_while_broken_or_half_written(cli, tmp_path):
    path, names = tmp_path / "views.csv", [f"file{n}" for n in range(30)]
    path.write_text(table({name: 9000 // rank for rank, name in enumerate(names, 1)}))
    changed = table({name: 9000 // rank for rank, name in enumerate(reversed(names), 1)})
    up = cli.start(f"up {SMALL_FLAGS} --watch views.csv")
    eventually(lambda: "Running until" in up.output())
    path.write_text("name,count\nfile1,oops\n")
    eventually(lambda: "not a number" in up.output())
    path.write_text(changed[:32])
    eventually(lambda: "half-written" in up.output())
    assert cli.converged()["epoch"] == 1
    path.write_text(changed)
    eventually(lambda: cli.converged()["epoch"] == 2)


def test_feed_reports_lines_as_they_come(cli):
    cli.start(UP)
    cli.converged()
    feed = cli.start("feed --json", stdin=subprocess.PIPE)
    for batch in 1, 2:
        feed.stdin.write(b"40\n39\n" * 200)
        feed.stdin.flush()
        eventually(lambda: cli.json("status")["reported_requests"] == 400 * batch)  # noqa: B023
    feed.stdin.close()
    assert feed.wait(60) == 0
    assert json.loads(feed.output()) == {"requests": 800, "known": 800}
    assert cli.converged()["epoch"] > 1


@pytest.mark.slow
def test_a_terminal_shows_a_progress_bar_while_caches_fill(tmp_path):
    screen, terminal = pty.openpty()
    command = [COMMAND, *UP.split(), "--max-rate", "300kB"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as up:
        os.close(terminal)
        shown = b""
        try:
            while b"Running until" not in shown:
                shown += os.read(screen, 65536)
        finally:
            up.terminate()
    os.close(screen)
    assert b"filling caches" in shown


def test_the_demo_tells_the_whole_story(cli):
    story = cli.json("demo")
    assert story["delivery"]["decoded"] == story["degraded"]["decoded"] == 200
    assert story["plans"]["merged"]["airtime"]["mean"] < story["plans"]["uniform"]["airtime"]["mean"]
    assert story["update"]["moved_bytes"] >= story["update"]["min_moved_bytes"] > 0
