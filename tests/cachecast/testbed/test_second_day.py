"""Waits end and tell the truth, and nothing piles up."""

import asyncio
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import threadpoolctl

import cachecast
from cachecast.fleet import waiting
from cachecast.radio import blas
from cachecast.testbed import log_files
from tests.helpers import ROOT, SMALL, SMALL_FLAGS, eventually, make_library, reversed_zipf

ZIPF = cachecast.zipf(40, 1.0)
PIN = {f"tx-{tx}": ZIPF.names[tx::4] for tx in range(4)}
OTHER_PIN = {f"tx-{tx}": ZIPF.names[3 - tx :: 4] for tx in range(4)}


@pytest.fixture
def bed(cachecast_testbed):
    return cachecast_testbed(SMALL, ZIPF, in_process=True)


def overtaken(bed, first, second):
    """A paused agent keeps the first request waiting until the second is in force."""
    serial = bed.status().epoch
    bed.agents[1].pause()
    with ThreadPoolExecutor() as pool:
        wait = pool.submit(first)
        eventually(lambda: bed.status().epoch > serial)
        second()
        bed.agents[1].resume()
        return wait.result()


def test_a_wait_fails_once_another_operator_has_undone_what_it_is_for(bed):
    with pytest.raises(cachecast.FleetError, match="not drained"):
        overtaken(bed, lambda: bed.drain("tx-0"), lambda: bed.drain("tx-0", undo=True, wait=False))
    with pytest.raises(cachecast.FleetError, match="released"):
        overtaken(bed, lambda: bed.pin(PIN), lambda: bed.unpin(wait=False))
    assert overtaken(bed, lambda: bed.update(reversed_zipf(40, 1)), lambda: bed.update(ZIPF, wait=False)).overtaken
    assert not bed.update(reversed_zipf(40, 1)).overtaken
    with pytest.raises(cachecast.FleetError, match="taken its place"):
        overtaken(bed, lambda: bed.pin(PIN), lambda: bed.pin(OTHER_PIN, wait=False))


def test_a_blocked_drain_ends_with_its_cause_and_verify_does_not_advise_a_repair(
    cachecast_testbed, cli, tmp_path, monkeypatch
):
    make_library(tmp_path / "lib", dict.fromkeys(ZIPF.names, 100))
    bed = cachecast_testbed(SMALL, ZIPF, library=tmp_path / "lib", in_process=True)
    for name in ZIPF.names:
        (tmp_path / "lib" / name).unlink()
    monkeypatch.setattr(waiting, "_BLOCKED_SECONDS", 0.3)
    bed.timeout = float("inf")
    with pytest.raises(TimeoutError, match=r"nothing moves.*changed or vanished"):
        bed.drain("tx-0")
    shown = cli.run("verify --state", bed.state, status=1).stdout
    assert "migration is under way" in shown
    assert "--repair" not in shown


def test_a_member_has_stopped_by_the_time_pause_returns(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF)
    process = psutil.Process(bed.controller.pid)
    for _ in range(20):
        bed.controller.pause()
        assert process.status() == psutil.STATUS_STOPPED
        bed.controller.resume()


def test_every_call_to_a_paused_controller_times_out_and_leaves_nothing_behind(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF)
    bed.controller.pause()
    bed.timeout = 0.2
    for call in lambda: bed.update(reversed_zipf(40, 1)), bed.holdings, lambda: bed.wait_for_event("out"):
        with pytest.raises(TimeoutError):
            call()
    bed.timeout = 60
    bed.controller.resume()
    assert bed.wait_converged().epoch == 1
    assert bed.where("1").rank == 1


async def test_a_testbed_can_be_cancelled_while_it_fills(tmp_path):
    async def fill():
        async with cachecast.Testbed(SMALL, ZIPF, max_rate=1, state=tmp_path, timeout=3600, in_process=True):
            pytest.fail("it cannot have filled at a byte a second")

    filling = asyncio.create_task(fill())
    await asyncio.to_thread(eventually, (tmp_path / "agents/tx-3").exists)
    filling.cancel()
    with pytest.raises(asyncio.CancelledError):
        await asyncio.wait_for(filling, 60)
    assert not (tmp_path / "controller/control.sock").exists()


def test_many_reads_of_one_agent_at_once_are_all_answered(cachecast_testbed, tmp_path):
    contents = make_library(tmp_path, dict.fromkeys("ab", 200_000))
    bed = cachecast_testbed(SMALL, {"a": 1, "b": 1}, scheme="uniform", library=tmp_path, in_process=True)
    holder = next(iter(bed.where("a").holders))
    with ThreadPoolExecutor(32) as pool:
        assert set(pool.map(lambda _: bed.get("a", agent=holder), range(32))) == {contents["a"]}


def test_refused_updates_leave_nothing_in_the_controller(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF)
    strangers = cachecast.Popularity([f"stranger {n}" for n in range(50_000)], [1] * 50_000)
    sizes = []
    for _ in range(14):
        with pytest.raises(cachecast.InputError, match="No name"):
            bed.update(strangers)
        sizes.append(psutil.Process(bed.controller.pid).memory_info().rss)
    # One that is kept holds 6 MiB.
    assert sizes[-1] - sizes[3] < 25 << 20


@pytest.mark.parametrize("size", [4000, 100_000])
def test_a_store_gives_its_room_back_when_its_capacity_falls(tmp_path, size):
    popularity = cachecast.zipf(12_000_000 // size // 2, 0)
    for capacity in 6_000_000, 1_600_000:
        options = {"capacities": dict.fromkeys(range(4), capacity), "file_size": size, "scheme": "uniform"}
        with cachecast.Testbed(SMALL, popularity, state=tmp_path, in_process=True, **options) as bed:
            assert bed.verify().ok
            on_disk = sum(path.stat().st_size for path in bed.agents[0].store.iterdir())
    assert on_disk < 1.35 * capacity + (1 << 20)


def test_logs_are_rotated_and_those_of_earlier_runs_are_kept(tmp_path):
    logs = tmp_path / "logs"
    for run in range(8):
        log_files.begin_run(logs)
        (logs / "controller.log").write_text(f"run {run}")
    assert [path.read_text() for path in sorted(logs.glob("earlier/*/*"))] == [f"run {n}" for n in (6, 5, 4, 3, 2)]
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path, in_process=True):
        (logs / "tx-0.log").write_bytes(bytes(log_files.MAX_LOG_BYTES + 1))
        eventually(lambda: (logs / "tx-0.log.1").exists() and not (logs / "tx-0.log").stat().st_size)
    assert (logs / "earlier/1/controller.log").read_text() == "run 7"


def test_an_in_process_testbed_leaves_the_hosts_warnings_alone():
    script = f"""
import logging, cachecast
from cachecast import Network
with cachecast.Testbed({SMALL!r}, cachecast.zipf(4, 1), in_process=True):
    logging.getLogger("cachecast.popularity").warning("for the host")
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == "for the host\n"


def test_overlapping_deliveries_give_blas_its_threads_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second = blas.one_thread(), blas.one_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        during = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
        second.__exit__(None, None, None)
        after = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
    assert during == {1}
    assert after == {2}


def test_slow_does_not_undo_cut_off(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, heartbeat=0.1, in_process=True)
    bed.agents[0].cut_off()
    bed.agents[0].slow(0.001)
    assert bed.wait_for_event("offline").agent == "tx-0"


def test_corrupt_refuses_a_store_that_a_users_own_agent_does_not_use(tmp_path):
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path, in_process=True):
        pass
    own = {"tx-0": [sys.executable, ROOT / "examples/own_agent.py"]}
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path, agent_commands=own) as bed:
        with pytest.raises(cachecast.FleetError, match="does not use"):
            bed.agents[0].corrupt()
        assert bed.agents[1].corrupt().name in ZIPF.names


def test_a_latin_1_name_can_be_read_back(cachecast_testbed, cli, tmp_path):
    name = os.fsdecode(b"caf\xe9")
    contents = make_library(tmp_path / "lib", {name: 50, "b": 60})
    bed = cachecast_testbed(SMALL, {"b": 1}, library=tmp_path / "lib", in_process=True)
    cli.run("get --out copy --state", bed.state, name)
    assert (tmp_path / "copy").read_bytes() == contents[name]


def test_a_service_that_finds_a_busy_port_or_no_mount_has_failed_and_is_not_misused(cli):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        cli.run(f"controller {SMALL_FLAGS} --files 9 --listen tcp://127.0.0.1:{busy.getsockname()[1]}", status=1)
    cli.run(f"controller {SMALL_FLAGS} --library unmounted", status=1)
    assert "Cannot read the keys" in cli.refuses(f"up {SMALL_FLAGS} --files 9 --keys unmounted")
