import ast
import shlex
import subprocess
import sys

import psutil
import pytest

import cachecast
from tests.helpers import COMMAND, ROOT, SMALL, SMALL_FLAGS, eventually, reversed_zipf

EXAMPLE = ROOT / "examples/own_agent.py"


def conformance(command, folder, *more):
    line = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--pyargs",
        "cachecast.conformance",
        "--cachecast-agent",
        shlex.join(map(str, command)),
    ]
    return subprocess.run([*line, "-p", "no:cacheprovider", *more], cwd=folder, capture_output=True, text=True)


def test_our_agent_conforms(tmp_path):
    """The example agent passes the same suite in its how-to page, which `test_docs.py` runs."""
    done = conformance([COMMAND, "agent"], tmp_path)
    assert "25 passed" in done.stdout, done.stdout


@pytest.mark.parametrize(
    ("right", "wrong", "test"),
    [
        ("if not fits or ", "if ", "over_capacity"),
        ('manifest["epoch"] < self.epoch', "False", "stale"),
        ('folder.glob("*.piece")', "()", "restart_remembers"),
        ('bad and audit.get("repair")', "False", "repair"),
        ('manifest["step"] <= max(self.step, self.refused_step)', "False", "step_that_it_has_seen"),
        ("2 * bool(self.asked)", "0", "left_out"),
        ('[], self.manifest["fetch_bytes"]', "[], CHUNK", "limits"),
        (" and blake3(content).digest() == own_hash", "", "piece_that_fails_its_hash"),
        ("complex(real, imaginary)", "complex(real, -imaginary)", "decodes"),
    ],
)
def test_the_suite_catches_an_agent_with_a_fault(tmp_path, right, wrong, test):
    assert right in EXAMPLE.read_text()
    (tmp_path / "faulty.py").write_text(EXAMPLE.read_text().replace(right, wrong))
    assert "1 failed" in conformance([sys.executable, tmp_path / "faulty.py"], tmp_path, "-x", "-k", test).stdout


def test_the_example_imports_nothing_of_ours():
    nodes = [node for node in ast.walk(ast.parse(EXAMPLE.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)]
    imported = {(getattr(node, "module", None) or node.names[0].name).partition(".")[0] for node in nodes}
    assert imported - sys.stdlib_module_names == {"blake3", "msgpack", "zmq"}


def test_faults_and_logs_reach_a_users_agent_even_behind_a_script(cli, tmp_path):
    cli.run("keys --transmitters 4")
    command = ["sh", "-c", f"'{sys.executable}' '{EXAMPLE}'; echo done"]
    options = {"agent_commands": {"tx-3": command}, "file_size": 90, "keys": tmp_path / "keys"}
    with cachecast.Testbed(SMALL, cachecast.zipf(20, 1), **options) as bed:
        agent, process = bed.agents[3], psutil.Process(bed.agents[3].status().pid)
        agent.pause()
        eventually(lambda: process.status() == psutil.STATUS_STOPPED)
        agent.resume()
        assert bed.update(reversed_zipf(20, 1)).replaced
        agent.restart()
        assert bed.wait_converged().agents[3].fetched_bytes == 0
        assert bed.deliver().ok
        assert bed.logs()["tx-3"].count("tx-3 started") == 2
        with pytest.raises(cachecast.FleetError, match="tx-3"):
            bed.deliver(fec=True, snr_db=20)
        last = psutil.Process(agent.status().pid)
    eventually(lambda: not any(own.is_running() and own.status() != psutil.STATUS_ZOMBIE for own in (process, last)))


def test_up_takes_an_agents_command_as_a_flag_but_never_from_a_file(cli, tmp_path):
    line = f"up {SMALL_FLAGS} --files 9 --file-size 50"
    (tmp_path / "c.toml").write_text('agent_command = "tx-0=sh"\n')
    assert "as a flag" in cli.refuses(f"{line} --config c.toml")
    assert "missing or not executable" in cli.refuses(f"{line} --agent-command tx-0=./absent")
    cli.start(line, "--agent-command", f"tx-0='{sys.executable}' '{EXAMPLE}'")
    assert [agent["features"] for agent in cli.converged()["agents"]] == [[], *[["fec", "train", "miss"]] * 3]
