import json
import os
import re
import signal
import time

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from tests.helpers import SMALL_FLAGS, eventually, free_port, get

HOSTILE = "<img src=x onerror=document.title='hacked'>"


@pytest.fixture
def site(cli, tmp_path):
    (tmp_path / "views.csv").write_text(
        f"name,count\n{HOSTILE},900\n" + "".join(f"f{n},{500 // n}\n" for n in range(1, 40))
    )
    up = cli.start(f"up {SMALL_FLAGS} --popularity views.csv --dashboard --metrics 0")
    cli.converged()
    found = eventually(lambda: re.search(r"dashboard at (\S+).*metrics at (\S+)metrics", up.output(), re.S))
    return up, found[1], found[2]


def test_metrics_probes_and_guards(site, cli):
    _, page, bare = site
    samples = [s for family in text_string_to_metric_families(get(page + "metrics")[1]) for s in family.samples]
    used = {s.labels["agent"]: s.value for s in samples if s.name == "cachecast_agent_used_bytes"}
    assert used == {agent["name"]: agent["used_bytes"] for agent in cli.json("status")["agents"]}
    assert [get(bare + path)[0] for path in ("healthz", "readyz", "api/state", "")] == [200, 200, 404, 404]
    assert [get(page, Host=host)[0] for host in ("localhost:1", "evil.example", "127.0.0.1.evil.example")] == [
        200,
        403,
        403,
    ]
    assert get(page + "api/state", "POST")[0] == 405
    os.kill(cli.json("status")["agents"][0]["pid"], signal.SIGSTOP)
    cli.run("update --force --popularity -", input="name,count\nf39,5\nf38,5\n")
    assert [get(bare + path)[0] for path in ("healthz", "readyz")] == [200, 503]


def test_every_decision_is_dated_whether_made_at_start_up_or_later(cli):
    began, port = time.time(), free_port()
    for exponent in 0.2, 1.0:
        cli.end_all()
        cli.start(f"up {SMALL_FLAGS} --files 40 --zipf {exponent} --dashboard {port}")
        cli.converged()
    cli.run("drain tx-3")

    def dates():
        decisions = json.loads(get(f"http://127.0.0.1:{port}/api/state")[1])["overview"]["decisions"]
        return [decision["time"] for decision in decisions] if len(decisions) == 3 else None

    first, changed, drained = eventually(dates)
    assert began < first < changed < drained < time.time()


def test_the_page_shows_a_migrations_pace_events_pins_drains_and_holders(cli, browser, tmp_path):
    names = [HOSTILE, *(f"f{n}" for n in range(1, 12))]
    (tmp_path / "views.csv").write_text("name,count\n" + "".join(f"{name},9\n" for name in names))
    line = f"up {SMALL_FLAGS} --popularity views.csv --dashboard {(port := free_port())}"
    cli.start(line, "--max-rate", "2kB")
    eventually(lambda: cli.run("status --wait 0.5 --json", status=1).stdout.count('"online": true') == 4)
    page = browser.new_page()
    page.goto(f"http://127.0.0.1:{port}/")
    expect(page.locator("#pace")).to_have_text(re.compile(r"[12]\.\d KiB/s, about [\d.]+ s left"))
    cli.end_all()
    cli.start(line, "--heartbeat", 0.5)
    cli.converged()
    cli.run("drain tx-3")
    expect(page.locator("#agents li").last).to_contain_text("drained")
    expect(page.locator("#past")).to_contain_text("tx-3 is drained")
    expect(page.locator("#timeline .outage[data-agent=controller]")).to_have_count(1)
    expect(page.locator("#pinned")).to_be_hidden()
    page.get_by_label("Who holds a file").fill("<IMG")
    cli.run("pin - --wait 60", input=json.dumps({"tx-0": names[:6], "tx-1": names[6:], "tx-2": names[:1]}))
    expect(page.locator("#pinned")).to_be_visible()
    expect(page.locator("#found li")).to_have_text([f"{HOSTILE}rank 1, 2.0 copiestx-0, tx-2"])
    os.kill(cli.json("status")["agents"][2]["pid"], signal.SIGSTOP)
    expect(page.locator("#found li div")).to_have_text("tx-0")
    assert page.locator("img").count() == 0


def test_the_page_is_live_keeps_names_as_text_and_says_when_it_is_lost(site, cli, browser):
    up, url, _ = site
    page, errors, requested = browser.new_page(), [], []
    page.on("pageerror", errors.append)
    page.on("request", lambda request: requested.append(request.url))
    page.goto(url)
    expect(page.locator("#state")).to_have_text("converged")
    expect(page.locator("#agents li")).to_have_count(4)
    expect(page.locator("#top td").first).to_have_text(HOSTILE)
    assert page.locator("img").count() == 0
    assert page.title() == "cachecast"
    for chart in "ranks", "map":
        pixels = f"document.getElementById('{chart}').getContext('2d').getImageData(80, 0, 400, 200).data"
        assert page.evaluate(f"{pixels}.filter(Boolean).length") > 5000
    page.locator("#map").hover(position={"x": 62, "y": 5})
    expect(page.locator("#pointed")).to_contain_text(f"of rank 1: {HOSTILE}")

    decision = cli.json("update --force --popularity -", input="name,count\nf39,500\nf38,500\nf1,1\n")
    expect(page.locator("#past tr").first).to_contain_text(f"{decision['gain']:.1%}")
    expect(page.locator("#lost")).to_be_hidden()
    up.terminate()
    expect(page.locator("#lost")).to_be_visible()
    assert errors == []
    assert all(address.startswith(url) for address in requested)


def test_a_search_marks_a_files_holders_on_the_map(cli, browser):
    cli.run(f"topology {SMALL_FLAGS} --side 300 --out town.json")
    cli.start(f"up {SMALL_FLAGS} --files 40 --scheme uniform --topology town.json --dashboard {(port := free_port())}")
    cli.converged()
    page = browser.new_page()
    page.goto(f"http://127.0.0.1:{port}/")
    expect(page.locator("#place .user")).to_have_count(24)
    expect(page.locator("#place .holder")).to_have_count(0)
    page.fill("#search", "37")
    expect(page.locator("#place .holder")).to_have_count(2)
    marked = [marker.get_attribute("data-agent") for marker in page.locator("#place .holder").all()]
    assert marked == sorted(cli.json("where 37")["files"]["37"]["holders"])
