import csv
import json
import os
import subprocess

import pytest

import cachecast
from cachecast.cli import commands
from tests.helpers import COMMAND, SMALL, SMALL_FLAGS

PLAN = f"plan {SMALL_FLAGS} --files 40"


def test_plan_gives_the_contracts_figures(cli):
    plan = cli.json("plan --scenario tv --zipf 1.2 --users 2000")
    assert plan["files"] == 6000
    assert plan["scheme"] == "paper"
    assert len(plan["boundaries"]) == 3
    assert len(plan["copies"]) == 3
    assert [plan[key] for key in ("delay", "lower_bound", "uniform_delay", "gain")] == pytest.approx(
        [21.6, 21.6, 72, 72 / 21.6]
    )
    assert plan["gain"] < plan["gain_bound"]
    assert plan["uniform_airtime"] == {"mean": pytest.approx(72), "std": pytest.approx(0), "rounds": 1000}
    assert cli.json(PLAN, "--rounds", 0)["airtime"] is None


def test_the_table_warns_of_poor_airtime_and_of_a_binding_cap(cli):
    assert "--scheme merged" in cli.run("plan --scenario tv --zipf 0.4").stdout
    assert "binds for uniform" in cli.run("plan --scenario tv --users 100").stdout


def test_flags_beat_variables_which_beat_the_file_which_beats_the_scenario(cli, tmp_path):
    config = 'scenario = "tv"\r\n[network]\r\nusers = 300\r\n'
    config += "transmitters = 20\r\nTX-cache = 0.2\r\nstates = 10\r\nthreshold = 0.1\r\n"
    (tmp_path / "c.toml").write_bytes(config.encode("utf-16"))
    variables = os.environ | {"CACHECAST_USERS": "400", "CACHECAST_TRANSMITTERS": "30"}
    plan = cli.json("plan --config c.toml --users 500 --max-subfiles 200 --rounds 0", env=variables)
    assert plan["network"] == {"users": 500, "transmitters": 30, "tx_cache": 0.2, "rx_cache": 0.1, "states": 20}


@pytest.mark.parametrize(
    ("line", "content", "cause"),
    [
        ("plan --scenario tv --states 25", None, "2.5 states per subfile, which must be whole. Try 20 or 30."),
        ("plan --scenario tv --tx-cache 0.01", None, "below 1/50"),
        ("plan --scenario tv --zipf nan", None, "--zipf"),
        ("plan --scenario tv --users many", None, "--users"),
        ("plan --users 5", None, "lacks --transmitters"),
        ("plan --scenario tv --states 40 --max-subfiles 9", None, "no less than the 91,390 subfiles"),
        ("plan --scenario tv --popularity absent", None, "absent: No such file"),
        ("plan --scenario tv --popularity input", "name,count\na,-1\n", "line 2"),
        ("plan --scenario tv --popularity input", "", "empty"),
        ("plan --scenario tv --config input", "user = 5", "unknown key 'user'. Did you mean users?"),
        ("plan --scenario tv --config input", "users = 2.5", "'2.5' is not a valid integer"),
        ("plan --scenario tv --plot nowhere/a.png", None, "does not exist"),
        ("up --plan input", '{"format": "cachecast-plan", "version": 99}', "version 99"),
        (f"up {SMALL_FLAGS} --library empty --files 5", None, "empty"),
        ("compare --scenario tv --vary colour=1,2", None, "cannot vary 'colour'"),
        ("compare --scenario tv --vary zipf=1:2:0", None, "no usable values"),
        ("status", None, "No controller is running"),
        ("update --zipf 1", None, "No controller is running"),
        ("frobnicate", None, "No such command"),
    ],
)
def test_bad_input_gets_one_line_with_the_cause(cli, tmp_path, line, content, cause):
    (tmp_path / "empty").mkdir()
    if content is not None:
        (tmp_path / "input").write_text(content)
    assert cause in cli.refuses(line)


def test_a_saved_plan_loads_whole_and_is_drawn(cli, tmp_path):
    shown = cli.json(
        PLAN, *["--boundaries", "1", "9", "--copies", "3", "1.5", "--out", "plan.json", "--plot", "plan.png"]
    )
    assert shown["boundaries"] == [1, 9]
    assert shown["copies"] == [3, 1.5]
    assert cachecast.load_plan(tmp_path / "plan.json").summary() == shown
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_a_plan_file_of_version_one_opens(tmp_path):
    saved = {"format": "cachecast-plan", "version": 1, "network": vars(SMALL), "scheme": "paper", "boundaries": [1]}
    saved |= {"copies": [2], "lower_bound": 1, "airtime": None, "uniform_airtime": None}
    (tmp_path / "plan").write_text(json.dumps(saved | {"names": ["a", "b", "c"], "weights": [2, 1, 1]}))
    assert cachecast.load_plan(tmp_path / "plan").delay == pytest.approx(1 + 8 * 0.5 / 2)


def test_names_are_text_on_a_terminal_and_in_a_spreadsheet(cli, tmp_path):
    table = "name,count\n\x1b[2J[bold]x[/bold],3\n=cmd(),2\nz,\n"
    shown = cli.run("popularity - --out clean.csv", input=table).stdout
    assert "\\x1b[2J[bold]x[/bold]" in shown
    assert "skipped 1 (no count): line 4" in shown
    assert list(csv.reader((tmp_path / "clean.csv").read_text().splitlines()))[2] == ["'=cmd()", "2"]
    read = cli.json("popularity -", input=table)
    assert read["items"] == 2
    assert read["total"] == 5
    assert read["skipped"] == 1
    assert read["top"][1] == ["=cmd()", 2]


def test_every_command_has_an_example_and_the_shell_completes_them(cli):
    assert all("Example" in command.help for command in commands.load_all().values())
    assert cachecast.__version__ in cli.run("--version").stdout
    script = cli.run("completion bash").stdout
    script += '\nCOMP_WORDS=(cachecast plan --sce); COMP_CWORD=2; _cachecast_completion "$0"; echo "${COMPREPLY[@]}"'
    assert subprocess.check_output(["bash", "-c", script, COMMAND], text=True).strip() == "--scenario"
