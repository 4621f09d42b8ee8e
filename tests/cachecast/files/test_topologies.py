import json

import numpy as np
import pandas as pd
import pytest
import scipy.io

import cachecast
from tests.helpers import SMALL, SMALL_FLAGS

LOSSES = np.array([[80.5, 90, np.inf], [100, 70.25, 95]])
LABELLED = pd.DataFrame(LOSSES, index=["ann", "bob"], columns=["tx-0", "tx-1", "tx-2"])
WRITERS = {
    "npy": lambda path: np.save(path.open("wb"), LOSSES),
    "mat": lambda path: scipy.io.savemat(path, {"L": LOSSES, "x": [1, 2, 3], "snr": 9}, appendmat=False),
    "savetxt": lambda path: np.savetxt(path, LOSSES, header="losses in dB"),
    "pandas": lambda path: pd.DataFrame(LOSSES).to_csv(path),
    "pandas without index": lambda path: pd.DataFrame(LOSSES).to_csv(path, index=False),
    "labels": lambda path: LABELLED.to_csv(path, index_label="user", sep="\t"),
    "european": lambda path: LABELLED.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "gzip": lambda path: LABELLED.to_csv(path, compression="gzip"),
    "json": lambda path: path.write_text("[[80.5, 90, null], [100, 70.25, 95]]"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_matrix_of_losses_is_read_as_other_programs_write_it(tmp_path, kind):
    WRITERS[kind](tmp_path / "losses")
    assert np.array_equal(cachecast.load_topology(tmp_path / "losses", snr_db=120).loss_db, LOSSES)
    with pytest.raises(cachecast.InputError, match="needs --snr-db"):
        cachecast.load_topology(tmp_path / "losses")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("80,90\n70,abc\n", "line 2 has 'abc', which is not a number"),
        ("80,90\n70,\n80,80\n", "line 2 has '', which is not a number"),
        ("80,90\n70,nan\n", "tx-1 to user 1 is nan"),
        ("80,90\n70\n60,50\n", "line 2 has 1 values"),
        ("-80,-90\n-70,-60\n", "look like gains in dB"),
        ("1e-8,1e-9\n1e-7,0\n", "look like linear gains"),
        ("1e8,1e9\n1e7,1e6\n", "Give decibels"),
        ("inf,inf\n", "Every loss is infinite"),
        ("", "empty"),
        ('{"format": "cachecast-plan", "version": 1}', "not a topology"),
        ('{"format": "cachecast-topology", "version": 2}', "version 2"),
        ('{"loss_db": [[80, "a"]]}', "not a number"),
        ("x,y\n1,2\n", "line 2 does not say what is there"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "losses.csv").write_text(text)
    with pytest.raises(cachecast.InputError, match=f"losses.csv: .*{cause}"):
        cachecast.load_topology(tmp_path / "losses.csv", snr_db=120)


def test_a_wrong_shape_says_what_the_network_needs():
    with pytest.raises(cachecast.InputError, match=r"\(4, 24\).*\(24, 4\).*Transpose"):
        cachecast.plan(SMALL, [1] * 9, topology=cachecast.Topology(np.full((4, 24), 90), 110))
    with pytest.raises(cachecast.InputError, match="--gains"):
        cachecast.Topology(np.ones((2, 2), complex), 110)


def test_positions_give_the_standard_losses_in_the_order_of_their_numbers(tmp_path):
    (tmp_path / "sites.csv").write_text("name,x (m),y (m)\ntx-1,1000,0\nuser,0,0\ntx-0,0,0\n")
    (tmp_path / "sites.json").write_text(json.dumps({"users": [[0, 0]], "transmitters": [[0, 0], [1000, 0]]}))
    for name in "sites.csv", "sites.json":
        topology = cachecast.load_topology(tmp_path / name)
        assert topology.loss_db[0] == pytest.approx([30.5 + 36.7, 30.5 + 3 * 36.7], abs=0.01)
        assert topology.snr_db == pytest.approx(23 + 3.01 + 94, abs=0.01)


def test_a_saved_topology_keeps_its_missing_links_and_a_version_1_file_opens(tmp_path):
    cachecast.save_topology(cachecast.Topology(LOSSES, 120), tmp_path / "saved.json")
    sample = {
        "format": "cachecast-topology",
        "version": 1,
        "snr_db": 120,
        "loss_db": [[80.5, 90, None], [100, 70.25, 95]],
    }
    assert json.loads((tmp_path / "saved.json").read_text()) == sample
    assert np.array_equal(cachecast.load_topology(tmp_path / "saved.json").loss_db, LOSSES)


def test_the_commands_draw_plan_and_compare_a_topology(cli, tmp_path):
    made = cli.json("topology --users 24 --transmitters 4 --side 400 --seed 2 --out town.json --plot town.png")
    assert made["users"] == 24
    assert (tmp_path / "town.png").exists()
    town = cachecast.Topology.standard(SMALL, side=400, seed=2)
    expected = cachecast.plan(SMALL, cachecast.zipf(40, 0.8), scheme="merged", topology=town, rounds=50)
    flags = f"{SMALL_FLAGS} --files 40 --rounds 50 --topology town.json"
    assert cli.json(f"plan {flags} --scheme merged")["seconds"]["mean"] == pytest.approx(expected.seconds.mean)
    (row,) = cli.json(f"compare {flags} --vary zipf=0.8")["rows"]
    assert row["merged_seconds"] == pytest.approx(expected.seconds.mean)
    assert "dealt in order" in cli.run(f"plan {flags} --plot plan.png").stdout
    assert "needs (30, 4)" in cli.refuses(f"compare {flags} --vary users=24,30")


@pytest.mark.parametrize("cell", ["", "#DIV/0!", "#N/A"])
def test_a_broken_first_cell_is_neither_a_heading_nor_a_comment(tmp_path, cell):
    (tmp_path / "loss.csv").write_text(f"{cell},95\n101,77\n88,90\n")
    with pytest.raises(cachecast.InputError, match=r"line 1 .* not a number"):
        cachecast.load_topology(tmp_path / "loss.csv", 120)


@pytest.mark.parametrize(("before", "after"), [("Site survey\n\n", ""), ("sep=,\n", ""), ("```csv\n", "```\n")])
def test_positions_are_found_under_a_title_or_in_a_fence(tmp_path, before, after):
    (tmp_path / "site.csv").write_text(f"{before}kind,x,y\ntx,1,2\nuser,30,40\n{after}")
    assert cachecast.load_topology(tmp_path / "site.csv").user_positions[0, :2].tolist() == [30, 40]
