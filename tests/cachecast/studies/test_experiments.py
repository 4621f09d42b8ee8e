import csv
import json

import pytest

import cachecast
from cachecast.studies import timeline
from cachecast.studies.experiments.outcome import Fault
from tests.helpers import make_library

TOP = """users = 24
transmitters = 4
tx_cache = 1/2
rx_cache = 1/3
states = 3
files = 40
zipf = 1.2
scheme = "merged"
"""


def written(folder, text, top=TOP):
    (folder / "evening.csv").write_text("name,count\n" + "".join(f"{41 - n},{9000 // n**2}\n" for n in range(1, 41)))
    (folder / "day.toml").write_text(top + text)
    return folder / "day.toml"


def rows_in(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def events(*lines):
    return "".join(f"\n[[event]]\nat = {at}\n{action}\n" for at, action in lines)


def test_rounds_are_judged_on_what_live_agents_hold_and_a_colleague_gets_the_same(cli, tmp_path):
    steps = events(
        (60, 'popularity = "evening.csv"'),
        (300, 'kill = "tx-0"'),
        (300, 'kill = "tx-1"'),
        (500, 'restart = "tx-0"'),
        (560, "add = true"),
        (620, 'link = { agent = "tx-4", rate = "5kB" }\nretire = "tx-1"'),
        (700, "deliver = true"),
        (720, 'kill = "controller"'),
        (760, 'restart = "controller"'),
    )
    written(tmp_path, f'grace = 100\nhalf-life = 3\n[experiment]\nduration = "14m"\nround-every = "20s"\n{steps}')
    result = cli.json("run day.toml --out day")
    rows = {int(row["time"]): row for row in rows_in(tmp_path / "day/rounds.csv")}
    failed = {time for time, row in rows.items() if float(row["failed"])}
    # Two of four hold some sole copies until the grace is over, and nobody is served without a controller.
    assert {720, 740} < failed <= {300, 320, 340, 360, 380, 400, 720, 740, 760}
    assert result["rounds"] == 42
    assert result["notes"] == []
    assert result["failed_requests"] == sum(float(row["failed"]) for row in rows.values())
    assert result["moved_bytes"] == sum(int(row["moved_bytes"]) for row in rows.values()) > 0
    assert rows_in(tmp_path / "day/deliveries.csv")[0]["decoded"] == "24"

    (tmp_path / "evening.csv").unlink()
    command = json.loads((tmp_path / "day/run.json").read_text())["command"]
    cli.folder = tmp_path / "day"
    cli.run(" ".join(command[1:]))
    for name in "rounds.csv", "history.csv":
        assert (tmp_path / "day/again" / name).read_text() == (tmp_path / "day" / name).read_text()


@pytest.mark.slow
def test_real_processes_make_the_same_decisions(tmp_path):
    steps = events((0, 'popularity = "evening.csv"'), (1.5, 'update = "evening.csv"'), (3.5, 'drain = "tx-2"'))
    file = written(tmp_path, f"cooldown = 0\n[experiment]\nduration = 7.5\nround-every = 2.5\n{steps}")
    decisions = []
    for real in False, True:
        cachecast.run(file, out=tmp_path / "out", real=real)
        moves = [row for row in rows_in(tmp_path / "out/history.csv") if row["kind"] == "replaced"]
        decisions.append([(row["epoch"], row["reason"], row["moved_bytes"]) for row in moves])
    assert decisions[0] == decisions[1]
    assert len(decisions[0]) >= 2


def test_large_files_need_not_exist_and_a_link_carries_them_at_their_true_size(tmp_path):
    steps = events((0, 'update = "evening.csv"'))
    own = '[experiment]\nduration = "2h"\nround-every = "20m"\nbackhaul = "100kB"\n'
    file = written(tmp_path, f'file-size = "1GB"\ngrace = 1e5\n{own}{steps}', TOP.replace("merged", "paper"))
    result = cachecast.run(file, out=tmp_path / "out")
    # The last round is at 100 minutes.
    carried = 4 * 100_000 * 6000
    assert carried / 2 < result["moved_bytes"] <= carried


@pytest.mark.slow
def test_a_sweep_has_a_row_and_a_folder_for_each_case(tmp_path):
    file = written(tmp_path, '[experiment]\nduration = "3m"\n')
    result = cachecast.run(file, out=tmp_path / "out", vary={"tx-cache": [0.5, 1]}, seeds=2, scheme="uniform", jobs=2)
    # Uniform placement takes 24 * (2/3) / (2 * L).
    assert [(case["seed"], case["airtime"]) for case in result["cases"]] == [(0, 4), (1, 4), (0, 2), (1, 2)]
    assert len(rows_in(tmp_path / "out/sweep.csv")) == 4
    assert (tmp_path / "out/case-4/rounds.png").exists()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("cooldwon = 5\n[experiment]\nduration = 9", "line 9, cooldwon: .*Did you mean cooldown"),
        ('[experiment]\nduration = "soon"', "line 10, duration: 'soon' is not a time"),
        (
            "[experiment]\nduration = 9" + events((1, 'kill = "tx-0"'), (2, 'kill = "tx-4"')),
            "line 17, kill: .*no agent",
        ),
        (
            "[experiment]\nduration = 9" + events((5, 'kill = "tx-0"'), (2, 'retire = "tx-0"')),
            "line 13, kill: .*retired",
        ),
        ("[experiment]\nduration = 9" + events((10, 'kill = "tx-0"')), "line 12, at: .*after the end"),
        ("[experiment]\nduration = 9" + events((1, 'kill = "tx-0"\nrate = 5')), "line 14, rate: this key is unknown"),
        ("[experiment]\nduration = 9" + events((1, 'popularity = "none.csv"')), "line 13, popularity: .*none.csv"),
        ("", r"no \[experiment\]"),
    ],
)
def test_a_mistake_is_refused_with_its_line_before_anything_runs(tmp_path, text, complaint):
    with pytest.raises(cachecast.InputError, match=complaint):
        cachecast.run(written(tmp_path, text), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_edits_silent_faults_and_settings_are_events(tmp_path):
    steps = events(
        (60, 'edit = "1"\nrescan = true'),
        (120, 'pause = "tx-1"'),
        (140, 'pause = { agent = "tx-1", undo = true }'),
        (180, 'corrupt = { agent = "tx-2" }'),
        (240, 'set = { grace = "2m", max-rate = 0 }'),
        (500, "deliver = true"),
    )
    result = cachecast.run(written(tmp_path, f'[experiment]\nduration = "9m"\n{steps}'), out=tmp_path / "out")
    history = rows_in(tmp_path / "out/history.csv")
    assert result["notes"] == []
    assert any(row["kind"] == "replaced" and float(row["time"]) == 60 for row in history)
    # A frozen agent is missed after three heartbeats of 3 s.
    assert [120 < float(row["time"]) < 132 for row in history if row["kind"] == "offline"] == [True]
    assert "set" in [row["kind"] for row in history]
    assert rows_in(tmp_path / "out/deliveries.csv")[0]["decoded"] == "24"
    assert cachecast.run(tmp_path / "out/experiment.toml", out=tmp_path / "again") == result


def test_the_backhaul_limits_an_added_agent_too(tmp_path):
    own = '[experiment]\nduration = "2m"\nbackhaul = "1MB"\n' + events((0, "add = true"))
    result = cachecast.run(written(tmp_path, f'file-size = "100MB"\n{own}'), out=tmp_path / "out")
    # Five links for the minute before the last round.
    assert 0 < result["moved_bytes"] <= 5 * 60e6


def test_a_request_for_an_empty_file_does_not_fail(tmp_path):
    make_library(tmp_path / "library", {"1": 0, "2": 500, "3": 700})
    file = written(tmp_path, 'library = "library"\n[experiment]\nduration = "3m"\n', TOP.replace("40", "3"))
    assert cachecast.run(file, out=tmp_path / "out")["failed_requests"] == 0


def test_the_figure_marks_each_fault_and_the_controllers_outage():
    rounds = [{"time": time, "airtime": 1, "seconds": None, "total_moved_bytes": 0, "failed": 0} for time in (0, 100)]
    faults = [Fault(10, "kill", "controller", False), Fault(30, "restart", "controller", False)]
    faults += [Fault(40, "corrupt", "tx-1", False), Fault(50, "edit", "film", False)]
    axes = timeline.rounds_figure(rounds, cachecast.History([], []), faults).axes[-1]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["tx-1", "library", "controller"]
    outage, *marks = axes.collections
    assert outage.get_segments()[0].tolist() == [[10, 2], [30, 2]]
    assert [mark.get_offsets().tolist() for mark in marks] == [[[10, 2]], [[30, 2]], [[40, 0]], [[50, 1]]]
