"""Looking inside a fleet, and taking a hand in its placement."""

import json
import shutil

import pytest

import cachecast
from tests.helpers import SMALL, eventually, make_library, on_disk, reversed_zipf

ZIPF, REVERSED = cachecast.zipf(40, 1.0), reversed_zipf(40, 1.0)
HALVES = {f"tx-{n}": ZIPF.names[n % 2 :: 2] for n in range(4)}


def files_held(bed):
    return {agent: sorted(held, key=int) for agent, held in bed.holdings().items()}


def test_where_and_get_look_at_the_caches_even_with_the_library_away(cachecast_testbed, cli, tmp_path):
    contents = make_library(tmp_path / "lib", {"big": 2_300_000, "other": 2_000_000, "small": 9, "empty": 0})
    bed = cachecast_testbed(SMALL, {"small": 9, "big": 5, "other": 1}, library=tmp_path / "lib", in_process=True)
    shutil.rmtree(tmp_path / "lib")
    file = bed.where("big")
    assert file.rank == 2
    assert file.size == 2_300_000
    assert file.holders == {agent: held["big"] for agent, held in bed.holdings().items() if "big" in held}
    assert cli.json("where big --state", bed.state)["files"]["big"]["copies"] == file.copies > 1
    assert {name: bed.get(name) for name in contents} == contents
    cli.run("get big --out copy --state", bed.state)
    assert (tmp_path / "copy").read_bytes() == contents["big"]
    partial, held = next((agent, held) for agent, held in file.holders.items() if held != ((0, file.size),))
    with pytest.raises(cachecast.FleetError, match=f"{partial} is missing bytes (0 to {held[0][0]}|{held[0][1]} to)"):
        bed.get("big", agent=partial)
    cli.run(f"get big --from {partial} --out bad --state", bed.state, status=1)
    assert not [path for path in tmp_path.iterdir() if path.name == "bad" or path.suffix == ".part"]
    assert "operator" in cli.refuses("get big --out x --connect", bed.status().address)
    assert "no file named" in cli.refuses("where ghost --state", bed.state)


@pytest.mark.parametrize("size", [500, 40_000])
def test_corrupt_can_be_aimed_and_a_read_never_returns_the_bad_bytes(cachecast_testbed, cli, size):
    bed = cachecast_testbed(SMALL, ZIPF, scheme="uniform", file_size=size, in_process=True)
    agent, (name, other) = bed.agents[0], list(bed.agents[0].holdings())[-2:]
    right = agent.read(name)
    assert agent.corrupt(other) == (other, 0)
    with pytest.raises(cachecast.FleetError, match="does not match its hash"):
        agent.read(other)
    assert agent.read(name) == right
    bed.wait_converged()
    hit = cli.json("corrupt tx-1 --state", bed.state)
    assert any(repr(hit["name"]) in problem for problem in bed.verify().problems)


def test_the_order_of_fetches_changes_neither_what_corrupt_hits_nor_what_a_decision_lists(cachecast_testbed):
    network, hits = cachecast.Network(users=4, transmitters=2, tx_cache=1, rx_cache=0.5, states=2), set()
    both = ["1", "2"]
    for first in both:
        bed = cachecast_testbed(network, cachecast.zipf(2, 1.0), in_process=True)
        for own in [first], both:
            bed.pin({"tx-0": own, "tx-1": both})
        assert bed.pin({"tx-0": [], "tx-1": both}).dropped == {"tx-0": both}
        for own in [first], both:
            bed.pin({"tx-0": own, "tx-1": both})
        hits.add(bed.agents[0].corrupt())
    assert len(hits) == 1


async def test_a_decision_lists_what_it_adds_and_drops_and_a_rescan_what_changed(tmp_path):
    make_library(tmp_path, dict.fromkeys(ZIPF.names, 100))
    async with cachecast.Testbed(SMALL, ZIPF, scheme="merged", library=tmp_path, in_process=True) as bed:
        before, decision, after = await bed.holdings(), await bed.update(REVERSED), await bed.holdings()
        for lists, old, new in (decision.added, before, after), (decision.dropped, after, before):
            assert {a: set(own) for a, own in lists.items()} == {
                a: found for a in new if (found := new[a].keys() - old[a].keys())
            }
        (tmp_path / "1").unlink()
        make_library(tmp_path, {"2": 90, "new": 50})
        rescan = await bed.update(rescan=True)
        assert rescan.library_changes == {"added": ["new"], "removed": ["1"], "edited": ["2"]}
        assert rescan.unknown_names == ["1"]


def test_a_pin_holds_through_updates_reports_and_restarts_until_unpin(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=300, in_process=True)
    epoch = bed.pin(HALVES).epoch
    assert "pinned" in bed.update(REVERSED, force=True).reason
    bed.report(["40"] * 100)
    bed.controller.restart()
    status = bed.wait_converged()
    assert status.pinned
    assert status.epoch == epoch
    assert files_held(bed) == HALVES
    assert bed.verify().ok
    assert bed.deliver().ok
    assert bed.where("40").rank == 1
    assert bed.unpin().replaced
    assert bed.status().pinned is False
    assert bed.where("40").copies > bed.where("1").copies


def test_a_pinned_plan_is_held_as_it_is_and_delivered_under_its_own_scheme(cachecast_testbed, cli, tmp_path):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=768, in_process=True)
    plan = cachecast.plan(SMALL, REVERSED, scheme="merged", boundaries=[0, 10], copies=[4, 1])
    cachecast.save_plan(plan, tmp_path / "plan.json")
    assert cli.json("pin plan.json --wait 60 --state", bed.state)["replaced"]
    bed.controller.restart()
    assert bed.wait_converged().pinned
    assert [bed.where(name).copies for name in plan.popularity.names] == [4] * 10 + [1] * 30
    assert bed.deliver(requests=["1"] * 24).airtime == 1
    assert cli.json("unpin --wait 60 --state", bed.state)["replaced"]


@pytest.mark.parametrize(
    ("pin", "cause"),
    [
        (HALVES | {"tx-0": ["ghost"]}, "unknown.*'ghost'"),
        (HALVES | {"tx-9": []}, "no agent named 'tx-9'"),
        (HALVES | {"tx-0": ZIPF.names[:21]}, "tx-0 would hold.*capacity"),
        ({"tx-0": HALVES["tx-0"]}, "does not cover.*20 file"),
        ({"tx-0": "12"}, "list of names"),
        (lambda: cachecast.plan(SMALL, cachecast.zipf(39, 1), rounds=0), "does not cover.*'40'"),
        (lambda: cachecast.plan(SMALL, cachecast.zipf(41, 1), rounds=0), "unknown.*'41'"),
    ],
)
def test_a_bad_pin_is_refused_and_changes_nothing(cachecast_testbed, pin, cause):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=100, in_process=True)
    with pytest.raises(cachecast.InputError, match=cause):
        bed.pin(pin() if callable(pin) else pin)
    status = bed.status()
    assert status.epoch == 1
    assert status.pinned is False
    assert status.converged


def test_full_agents_can_swap_their_only_copies_by_a_detour(cachecast_testbed, cli, tmp_path):
    network = cachecast.Network(users=4, transmitters=4, tx_cache="1/3", rx_cache=0, states=1)
    bed = cachecast_testbed(network, cachecast.zipf(3, 0), file_size=500, in_process=True)
    bed.pin({"tx-0": ["1"], "tx-1": ["2"], "tx-2": ["3"], "tx-3": ["3"]})
    after = bed.events()[-1].serial
    (tmp_path / "pin.json").write_text(
        json.dumps(swapped := {"tx-0": ["2"], "tx-1": ["1"], "tx-2": ["3"], "tx-3": ["3"]})
    )
    cli.run("pin pin.json --wait 60 --state", bed.state)
    story = " ".join(event.detail for event in bed.events(after))
    assert files_held(bed) == swapped
    assert "detour" in story
    assert "uncovered" not in story


def test_an_agent_lost_while_pinned_is_reported_and_nothing_moves(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=100, heartbeat=0.2, grace=0.5, in_process=True)
    epoch = bed.pin(HALVES | {"tx-2": []}).epoch
    bed.agents[0].kill()
    bed.wait_for_event("out", agent="tx-0")
    status = bed.wait_converged()
    assert status.epoch == epoch
    assert status.least_copies == 0
    assert "20 file(s), such as '1'" in status.problems[0]
    bed.agents[0].restart()
    assert bed.wait_converged().problems == []
    assert bed.status().epoch == epoch


def test_a_drained_agent_is_empty_can_be_stopped_and_stays_so_across_a_restart(cli, tmp_path):
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path / "state", file_size=300, in_process=True) as bed:
        assert cli.json("drain tx-2 --state", bed.state)["dropped"]["tx-2"]
        assert on_disk(bed.agents[2].store) == []
        assert bed.status().drained == ["tx-2"]
        assert bed.status().least_copies == 1
        bed.agents[2].kill()
        assert bed.update(REVERSED).replaced
        assert bed.verify().ok
        assert bed.deliver().ok
        bed.drain("tx-0")
        with pytest.raises(cachecast.InputError, match="cannot hold the library"):
            bed.drain("tx-1")
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path / "state", file_size=300, in_process=True) as bed:
        assert [agent.state for agent in bed.status().agents] == ["drained", "ready", "drained", "ready"]
        eventually(lambda: bed.agents[2].status().online)
        bed.drain("tx-2", undo=True)
        assert bed.status().drained == ["tx-0"]
        assert bool(bed.agents[2].holdings())


def test_a_generated_library_grows_and_keeps_its_new_files_across_a_restart(cachecast_testbed, cli):
    bed = cachecast_testbed(SMALL, ZIPF, in_process=True)
    decision = cli.json(
        "update --grow --popularity - --wait 60 --state", bed.state, input="name,count\npilot,50\n1,9\n"
    )
    assert decision["library_changes"]["added"] == ["pilot"]
    assert decision["unknown_count"] == 0
    bed.controller.restart()
    assert bed.wait_converged().plan.files == 41
    assert bed.status().served_bytes == 0
    assert bed.where("pilot").rank == 1
    assert bed.deliver(requests=["pilot", "40"]).ok
