import itertools
import json

import numpy as np
import pytest

import cachecast
from cachecast.reading.delivery_arrays import read_array
from controller.delivery import delivery_array
from tests.helpers import make_library

THREE = [["*", 1, 2], [2, "*", 1], [1, 2, "*"]]
NAMES = ["1", "2", "3"]


def network_of(users, cached, copies):
    return cachecast.Network(users=users, transmitters=4, tx_cache=copies / 4, rx_cache=cached / users, states=users)


@pytest.fixture(scope="module")
def bed():
    options = {"scheme": "uniform", "file_size": 6000, "in_process": True}
    with cachecast.Testbed(network_of(3, 1, 2), cachecast.zipf(8, 0), **options) as bed:
        yield bed


@pytest.mark.parametrize(
    ("users", "cached", "copies", "rows", "airtime"),
    [(3, 1, 2, 3, 2 / 3), (4, 1, 2, 8, 1), (4, 2, 1, 6, 2 / 3), (6, 2, 3, 45, 4 / 5)],
)
def test_multi_server_takes_its_published_airtime(cachecast_testbed, tmp_path, users, cached, copies, rows, airtime):
    network = network_of(users, cached, copies)
    contents = make_library(tmp_path / "library", {str(n): 3600 for n in range(1, 9)})
    options = {"scheme": "uniform", "library": tmp_path / "library", "in_process": True}
    bed = cachecast_testbed(network, cachecast.zipf(8, 0), **options)
    array = delivery_array.multi_server(network, copies)
    array.check(network)
    assert array.rows == rows
    report = bed.deliver(array="multi-server", out=tmp_path / "out")
    assert report.airtime == pytest.approx(airtime)
    assert report.predicted_airtime == pytest.approx(airtime)
    assert report.users_at_once == cached + copies
    assert all((tmp_path / f"out/0/{u.user}/{u.file}").read_bytes() == contents[u.file] for u in report.users)


def test_the_papers_first_example_written_as_an_array_takes_the_time_of_its_formula(cachecast_testbed):
    """Example 1 of Lampiris et al. has 50 users in 10 groups. With 5 copies, their formula (4) gives 4.5."""
    slot_of = {pair: slot for slot, pair in enumerate(itertools.combinations(range(10), 2))}
    array = [[slot_of.get(tuple(sorted((row, user % 10))), "*") for user in range(50)] for row in range(10)]
    network = cachecast.Network(users=50, transmitters=5, tx_cache=1, rx_cache=0.1, states=10)
    bed = cachecast_testbed(network, cachecast.zipf(50, 0), scheme="uniform", file_size=200, in_process=True)
    report = bed.deliver(array=array)
    assert report.decoded == 50
    assert report.airtime == 4.5


def test_an_array_beats_the_papers_delivery_and_plan_says_by_how_much(bed):
    assert bed.deliver(requests=NAMES).airtime == 1
    assert bed.deliver(requests=NAMES, array=THREE).airtime == 2 / 3
    notes = cachecast.plan(network_of(3, 1, 2), cachecast.zipf(8, 0), scheme="uniform").notes
    assert any("multi-server scheme would be 1.50 times as fast" in note for note in notes)
    assert not any(
        "multi-server" in note for note in cachecast.plan(network_of(4, 2, 1), [1] * 8, scheme="uniform").notes
    )


@pytest.mark.parametrize("requests", [["1", None, "3"], [None, "2"], ["4", "4", "4"]])
def test_idle_users_and_equal_requests_work(bed, requests):
    report = bed.deliver(requests=requests, array=THREE)
    assert report.ok
    assert report.airtime == 2 / 3


def test_an_array_works_with_a_code_and_over_a_topology(bed):
    plain = bed.deliver(array=THREE, fec=True, snr_db=15, coherence=300)
    assert plain.ok
    assert 1 < plain.seconds / plain.ideal_seconds < 2.5
    assert 2 / 3 - 1e-9 <= plain.airtime < 0.8
    topology = cachecast.Topology.standard(network_of(3, 1, 2), side=150)
    assert bed.deliver(array=THREE, fec=True, topology=topology).ok
    assert bed.deliver(array=THREE, topology=topology).ok
    assert bed.deliver(array=THREE, channel=lambda samples, gains: 0.9j * gains @ samples).ok


def test_uneven_sizes_and_split_copies_arrive(cachecast_testbed, tmp_path):
    sizes = {"empty": 0, "tiny": 2, "odd": 1001, "big": 300_007, "other": 250_000}
    make_library(tmp_path, sizes)
    bed = cachecast_testbed(network_of(3, 1, 2.5), {"big": 1}, scheme="uniform", library=tmp_path, in_process=True)
    assert bed.deliver(requests=[*sizes, "big"], array=THREE).decoded == 6
    assert bed.deliver(requests=["odd", "tiny", "empty"], array=THREE, fec=True, snr_db=20).ok


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        ([["*", 1, 2], [1, "*", 3], [1, 2, "*"]], r"slot 1 twice for user 0 \(column 1\), in row 2 and row 3"),
        ([["*", 1, 2], [2, "*", 1], [1, "*", "*"]], r"user 1 \(column 2\) 2 stars in 3 rows.*allows 1.*row 3"),
        ([[1, 1, 1]], r"slot 1, row 1 for user 0 \(column 1\).*needs 3 holders, but '1' has 2"),
        ([["*", 1], [1, "*"], [2, 3]], "2 columns.*Transpose"),
        ([["*", 1, 2], [2, "*"]], "Row 2.*2 cells"),
        ([["*", "x", 2]], "Row 1.*'x' for user 1"),
        ([["*", -1, 2.5]], "Row 1.*-1"),
        ([], "empty"),
    ],
)
def test_a_bad_array_is_refused_with_its_place(bed, array, cause):
    with pytest.raises(cachecast.InputError, match=cause):
        bed.deliver(requests=NAMES, array=array)


def test_an_array_past_the_limit_is_refused_before_it_is_built():
    for users in 40, 2000, 10**8:
        network = cachecast.Network(users=users, transmitters=50, tx_cache=0.1, rx_cache=0.1, states=40)
        with pytest.raises(cachecast.InputError, match="10,000 rows"):
            delivery_array.multi_server(network, 5)


@pytest.mark.parametrize(
    "text",
    [
        "*  1  2\n2  *  1\n1  2  *\n",
        "\ufeff# three users\r\n*,1,2\r\n2,*,1\r\n\r\n1,2,*",
        "*;1;2\n2;*;1\n1;2;*\n",
        "[* 1 2; 2 * 1; 1 2 *]",
        json.dumps(THREE),
        json.dumps(THREE, indent=1),
        "| ∗ | 1 | 2 |\n|---|---|---|\n| 2 | ∗ | 1 |\n| 1 | 2 | ∗ |\n",
        "\\mathbf{P} = \\left(\\begin{array}{ccc}\n"
        "\\ast & 1 & 2 \\\\\n2 & * & 1 \\\\ 1 & 2 & \\star\n\\end{array}\\right).",
        "$$\\begin{pmatrix}*&1&2\\\\2&*&1\\\\1&2&*\\\\\\end{pmatrix}$$",
    ],
)
def test_an_array_is_read_as_papers_print_it(tmp_path, text):
    (tmp_path / "array").write_text(text)
    assert np.array_equal(read_array(tmp_path / "array").cells, [[-1, 1, 2], [2, -1, 1], [1, 2, -1]])


def test_the_command_takes_a_file(bed, cli, tmp_path):
    (tmp_path / "three.txt").write_text("* 1 2\n2 * 1\n1 2 *\n")
    assert cli.json("deliver --array three.txt --state", bed.state)["airtime"] == 2 / 3
    assert "nowhere.txt" in cli.refuses("deliver --array nowhere.txt --state", bed.state)
