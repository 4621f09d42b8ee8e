import asyncio
import json
import operator
import sys
import time

import pytest

import cachecast
from controller.server import index
from protocol import location
from protocol.origin.client import Origin
from protocol.origin.failures import OriginError
from tests import origins
from tests.helpers import ROOT, SMALL, SMALL_FLAGS, eventually, make_library

AWKWARD = ["a b.mp4", "50%.bin", "why?#.bin", "é/日本語", "a+b&c=d", "x%20y", "back\\slash", ".hidden"]
SIZES = dict.fromkeys(AWKWARD, 3000) | {"empty": 0, "large": 2_300_000, "other": 2_300_000}
EQUAL = dict.fromkeys(SIZES, 1)


@pytest.fixture
def library(tmp_path):
    folder = tmp_path / "bucket/videos"
    contents = make_library(folder, SIZES)
    index.write(folder)
    return folder, contents


@pytest.fixture
def server(library):
    with origins.WebServer(library[0]) as server:
        yield server


def assert_filled_from_the_origin(bed, contents):
    status = bed.status()
    assert status.served_bytes == 0
    assert status.origin_bytes == sum(agent.used_bytes for agent in status.agents)
    assert {name: bed.get(name) for name in contents} == contents
    assert bed.verify().ok


def test_index_hashes_only_what_changed_and_is_no_part_of_the_library(cli, tmp_path):
    make_library(tmp_path / "videos", {"a": 10, "b": 20, "c": 30, "line\nbreak": 5})
    figures = operator.itemgetter("files", "bytes", "hashed_files")
    assert figures(cli.json("index videos")) == (3, 60, 3)
    (tmp_path / "videos/b").write_bytes(b"edited")
    (tmp_path / "videos/c").unlink()
    assert figures(cli.json("index videos")) == (2, 16, 1)
    assert cli.json(f"plan {SMALL_FLAGS} --library videos --rounds 0")["files"] == 3


def test_an_index_of_version_1_is_read(tmp_path):
    """The hash is BLAKE3's published one for a single zero byte."""
    entry = {"name": "zero", "size": 1, "hashes": "LTre3/EbYfFMiG41r6A2c23Nh6dNJ7XBUQIl0PWS4hM="}
    (tmp_path / location.INDEX_NAME).write_text(
        json.dumps({"format": "cachecast-index", "version": 1, "files": [entry]})
    )
    (tmp_path / "zero").write_bytes(b"\0")
    with origins.WebServer(tmp_path) as server:
        assert index.read(server.url).digests == index.catalog_of(str(tmp_path)).digests


def test_agents_fill_from_the_origin_and_follow_a_new_index(cachecast_testbed, server, library):
    folder, contents = library
    bed = cachecast_testbed(SMALL, EQUAL, scheme="uniform", library=server.url + "/", in_process=True)
    assert_filled_from_the_origin(bed, contents)
    assert bed.deliver(requests=AWKWARD).ok
    (folder / "new").write_bytes(b"new")
    index.write(folder)
    assert bed.update(rescan=True).library_changes["added"] == ["new"]
    assert bed.get("new") == b"new"


def test_a_users_own_agent_is_fed_by_the_controller_in_the_same_fleet(cachecast_testbed, server, library):
    commands = {"tx-3": [sys.executable, ROOT / "examples/own_agent.py"]}
    bed = cachecast_testbed(SMALL, EQUAL, library=server.url, agent_commands=commands)
    *ours, own = bed.status().agents
    assert own.origin_bytes == 0
    assert bed.status().served_bytes == own.used_bytes
    assert all(agent.origin_bytes == agent.used_bytes > 0 for agent in ours)
    assert bed.verify().ok


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("slow", "is slow"), ("503", "answers 503"), ("no range", "ignores Range"), ("short", "cut an answer short")],
)
def test_a_faulty_origin_is_named_and_the_fill_ends_once_it_mends(cachecast_testbed, server, library, fault, cause):
    server.set_fault(fault)
    bed = cachecast_testbed(SMALL, EQUAL, library=server.url, in_process=True, wait=False, heartbeat=0.2)
    eventually(lambda: any(f"the origin {cause}" in agent.problem for agent in bed.status().agents))
    server.set_fault(None)
    assert not any(agent.problem for agent in bed.wait_converged().agents)
    assert_filled_from_the_origin(bed, library[1])


def test_a_fleet_resumes_while_its_origin_is_down_and_repairs_itself_afterwards(server, library, tmp_path):
    options = {"library": server.url, "state": tmp_path / "state", "in_process": True}
    with cachecast.Testbed(SMALL, EQUAL, **options) as bed:
        epoch = bed.status().epoch
    server.set_fault("down")
    (tmp_path / "state/agents/tx-1/store.sqlite").unlink()
    with cachecast.Testbed(SMALL, EQUAL, wait=False, **options) as bed:
        eventually(lambda: "the origin is down" in bed.status().agents[1].problem)
        server.set_fault(None)
        assert bed.wait_converged().epoch == epoch
        assert bed.verify().ok


@pytest.mark.parametrize("edit", [lambda old: old[::-1], lambda old: old + b"more"], ids=["same size", "longer"])
def test_a_changed_file_is_never_stored_and_holds_up_no_other(cachecast_testbed, server, library, edit):
    folder, contents = library
    (folder / "a b.mp4").write_bytes(edit(contents["a b.mp4"]))
    bed = cachecast_testbed(SMALL, EQUAL, scheme="uniform", library=server.url, in_process=True, wait=False)
    eventually(lambda: bed.status().missing_bytes == 2 * 3000)
    eventually(lambda: any("has changed 'a b.mp4'" in agent.problem for agent in bed.status().agents))
    assert bed.where("a b.mp4").holders == {}
    (folder / "a b.mp4").write_bytes(contents["a b.mp4"])
    bed.wait_converged()
    assert_filled_from_the_origin(bed, contents)


def test_max_rate_holds_and_costs_the_origin_nothing_more(cachecast_testbed, tmp_path):
    make_library(tmp_path, dict.fromkeys("abcd", 500_000))
    index.write(tmp_path)
    with origins.WebServer(tmp_path) as server:
        started = time.monotonic()
        options = {"scheme": "uniform", "library": server.url, "max_rate": 2_000_000, "in_process": True}
        cachecast_testbed(SMALL, dict.fromkeys("abcd", 1), **options)
        # A lower bound, which no slow machine can break.
        assert time.monotonic() - started > 1.9
        assert server.sent_bytes == 4_000_000


@pytest.mark.parametrize("name", ["../secret", "a/../../b", "/etc/passwd", "//host/x", "%2e%2e/x", "..\\x", "a\nb", ""])
def test_a_name_in_an_index_cannot_lead_outside_the_origin(server, library, name):
    path = library[0] / location.INDEX_NAME
    document = json.loads(path.read_text())
    document["files"][0]["name"] = name
    path.write_text(json.dumps(document))
    with pytest.raises(cachecast.InputError, match="lead outside"):
        index.read(server.url)
    with pytest.raises(OriginError, match="lead outside"):
        asyncio.run(Origin(server.url).read_chunk(name, 10, 0))
    assert server.paths == ["/library/cachecast-index.json"]


def test_bad_urls_and_a_missing_index_are_refused_with_the_way_out(cli, server):
    assert "cachecast index" in cli.refuses(f"up {SMALL_FLAGS} --library {server.url}/nothing")
    assert "hunter2" not in cli.refuses(f"up {SMALL_FLAGS} --library http://ann:hunter2@127.0.0.1:{server.port}/")
    assert "s3://" in cli.refuses(f"up {SMALL_FLAGS} --library ftp://127.0.0.1/videos")
    assert "URL" in cli.refuses("agent --name tx-0 --library videos")


def test_nginx_serves_a_fleet_that_up_starts_from_a_config_file(cli, library, tmp_path):
    folder, contents = library
    with origins.nginx(folder.parent, tmp_path) as url:
        (tmp_path / "fleet.toml").write_text(f'library = "{url}/videos"\ncapacity = ["3MB", "tx-1=4MB"]\n')
        cli.start(f"up {SMALL_FLAGS} --config fleet.toml")
        assert [agent["capacity_bytes"] // 10**6 for agent in cli.converged()["agents"]] == [3, 4, 3, 3]
        assert "from the origin, and 0 B from the controller" in cli.run("status").stdout
        with cachecast.connect(tmp_path / ".cachecast") as fleet:
            assert_filled_from_the_origin(fleet, contents)


@pytest.mark.parametrize("with_keys", [True, False], ids=["signed", "unsigned"])
def test_an_s3_bucket_serves_a_fleet_and_no_key_is_shown(cachecast_testbed, library, tmp_path, monkeypatch, with_keys):
    with origins.s3(tmp_path, with_keys=with_keys) as variables:
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        bed = cachecast_testbed(SMALL, EQUAL, library="s3://bucket/videos", timeout=40)
        assert_filled_from_the_origin(bed, library[1])
        shown = repr((bed.logs(), bed.status()))
        if with_keys:
            monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-and-wrong")
            with pytest.raises(cachecast.InputError, match="answers 40") as refusal:
                index.read("s3://bucket/videos")
            shown += str(refusal.value)
        assert "made-up" not in shown
