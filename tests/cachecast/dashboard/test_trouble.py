"""The page never looks better than the fleet is."""

import contextlib
import os
import re
import signal
import socket
import sys
import unicodedata
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

import cachecast
from cachecast.dashboard import server
from tests.helpers import SMALL, SMALL_FLAGS, eventually, free_port, get, reversed_zipf

pytestmark = pytest.mark.slow

# Each colour is painted over those behind it, so that the browser does the mixing.
CONTRAST = """(badge) => {
  const pen = document.createElement("canvas").getContext("2d");
  const luminance = (...colours) => {
    for (const colour of colours) { pen.fillStyle = colour; pen.fillRect(0, 0, 1, 1); }
    const [r, g, b] = [...pen.getImageData(0, 0, 1, 1).data].map((value) => ((value / 255 + 0.055) / 1.055) ** 2.4);
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const style = getComputedStyle(badge);
  const ratio = luminance(style.color) / luminance(getComputedStyle(document.body).backgroundColor,
  style.backgroundColor); return Math.max(ratio, 1 / ratio);
}"""


@pytest.fixture
def watched(browser):
    """A fleet on a virtual clock, whose controller keeps its process id through a restart, and a page that shows it."""
    with contextlib.ExitStack() as stack:

        def start(network, popularity, **options):
            bed = stack.enter_context(cachecast.Testbed(network, popularity, clock="virtual", **options))
            url = stack.enter_context(server.serving(bed._client, "127.0.0.1", 0, with_page=True))
            page = stack.enter_context(contextlib.closing(browser.new_page()))
            page.goto(url)
            return bed, page

        yield start


def test_trouble_is_named_in_words_that_fit_a_narrow_window(watched):
    bed, page = watched(SMALL, cachecast.zipf(8, 1.0), capacities={3: 1000})
    page.set_viewport_size({"width": 390, "height": 700})
    expect(page.locator("#agents li").last).to_have_class("troubled")
    expect(page.locator("#remarks")).to_contain_text("tx-3: its capacity of 1,000 bytes is less than the average file")

    bed.pin({"tx-0": list("1234"), "tx-1": list("5678")})
    bed.agents[1].kill()
    bed.advance(40)
    assert bed.status().converged
    expect(page.locator("#remarks")).to_contain_text("no live holder")
    expect(page.locator("#state")).to_have_text("degraded")
    expect(page.locator("#figures")).to_contain_text("Cached16.0 KiB")
    expect(page.locator("#past")).to_contain_text("pinned to the files given for each agent")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    for cell in page.locator("#past .long").all():
        box = cell.bounding_box()
        assert box["width"] > 200
        assert box["x"] + box["width"] <= 390
    for scheme in "light", "dark":
        page.emulate_media(color_scheme=scheme)
        for badge in page.locator(".badge:visible").all():
            assert badge.evaluate(CONTRAST) >= 4.5, (scheme, badge.inner_text())


def test_a_fleet_that_refuses_is_stuck_and_one_with_no_agents_has_moved_nothing(watched):
    bed, page = watched(SMALL, cachecast.zipf(40, 1.0), capacities=dict.fromkeys(range(4), 20_000), wait=False)
    bed.advance(5)
    expect(page.locator("#state")).to_have_text("stuck")
    expect(page.locator("#remarks")).to_contain_text("cannot hold the library")
    for agent in bed.agents:
        agent.kill()
    bed.advance(40)
    expect(page.locator("#online")).to_contain_text("0 of 4")
    expect(page.locator("#migration")).to_have_text(re.compile("^0 B of"))
    assert 'cachecast_health{state="stuck"} 1.0' in get(page.url + "metrics")[1]


def test_a_search_finds_what_where_does_marks_any_result_and_says_why_it_cannot(watched):
    names = ["Amélie.mp4", *(f"clip{number:02}.mp4" for number in range(11))]
    floors = [[50, 50, 3], [50, 50, 9], [0, 0, 3], [100, 100, 3]]
    users = np.random.default_rng(0).uniform(0, 100, (24, 2))
    topology = cachecast.Topology.from_positions(users=users, transmitters=floors)
    bed, page = watched(SMALL, dict.fromkeys(names, 1), scheme="uniform", topology=topology)
    for typed, name in (
        (unicodedata.normalize("NFD", names[0]), names[0]),
        ("amelie", names[0]),
        ("/clip07.mp4", "clip07.mp4"),
    ):
        page.fill("#search", typed)
        expect(page.locator("#found button")).to_have_text([name])
    page.fill("#search", "clip")
    page.click("#more")
    expect(page.locator("#found li")).to_have_count(11)
    page.get_by_role("button", name="clip09.mp4").press("Enter")
    marked = [marker.get_attribute("data-agent") for marker in page.locator("#place .holder").all()]
    assert marked == sorted(bed.where("clip09.mp4").holders)
    upper, lower = (page.locator(f"#place [data-agent=tx-{tx}] circle").first.bounding_box() for tx in (0, 1))
    assert np.hypot(upper["x"] - lower["x"], upper["y"] - lower["y"]) > 0.8 * upper["width"]

    page.fill("#search", "x" * 9000)
    expect(page.locator("#searched")).to_contain_text("at most 1,000 characters")
    assert get(page.url + "api/search?q=" + "x" * 9000)[0] == 200
    page.fill("#search", "clip")
    bed.controller.kill()
    expect(page.locator("#searched")).to_contain_text("does not answer")
    expect(page.locator("#found li")).to_have_count(0)
    page.locator("#search").scroll_into_view_if_needed()
    expect(page.locator("#lost")).to_be_in_viewport()


def test_the_timeline_of_fifty_outlasts_a_restart_and_polling_outlasts_an_error(watched):
    network = cachecast.Network(users=100, transmitters=50, tx_cache=0.1, rx_cache=0.5, states=2)
    topology = cachecast.Topology.standard(network, side=400)
    bed, page = watched(network, cachecast.zipf(100, 1.0), scheme="merged", topology=topology, file_size=256, grace=5)
    expect(page.locator("#place .transmitter")).to_have_count(50)
    page.locator("#network").select_text()
    bed.update(reversed_zipf(100, 1.0))
    bed.report([str(100 - number % 30) for number in range(100)])
    bed.agents[7].kill()
    bed.advance(20)
    bed.agents[7].restart()
    bed.add(position=(10, 10))
    bed.retire("tx-2")
    bed.controller.restart()
    bed.wait_converged()

    expect(page.locator("#past")).to_contain_text("restarted")
    expect(page.locator("#timeline .move")).to_have_count(len(bed.history().replacements))
    for kind, agent in ("outage", "tx-7"), ("added", "tx-50"), ("retired", "tx-2"):
        expect(page.locator(f"#timeline .{kind}:not([data-agent=controller])")).to_have_attribute("data-agent", agent)
    expect(page.locator("#past")).to_contain_text(f"{bed.history().replacements[1].realised_gain:.1%}")
    lefts = "cells => cells.slice(0, 4).map(cell => cell.getBoundingClientRect().left)"
    headings, figures = (page.eval_on_selector_all(cells, lefts) for cells in ("table:has(#past) th.n", "#past .n"))
    assert len(figures) == 4
    assert figures == pytest.approx(headings, abs=1)
    expect(page.locator("#place [data-agent=tx-50]")).to_be_visible()
    expect(page.locator("#place [data-agent=tx-2]")).to_be_hidden()

    page.locator("#past td").first.select_text()
    page.route("**/api/state", lambda route: route.fulfill(json={"status": None}), times=1)
    expect(page.locator("#broken")).to_be_visible()
    expect(page.locator("#broken")).to_be_hidden()
    assert re.fullmatch(r"19(69|70)-\d\d-\d\d \d\d:\d\d:\d\d", page.evaluate("String(getSelection())").strip())


def test_up_takes_the_last_port_of_its_dashboard_again_or_says_that_it_cannot(cli):
    addresses = set()
    line = f"up {SMALL_FLAGS} --files 8 --dashboard"
    for _ in range(2):
        up = cli.start(line)
        addresses.add(eventually(lambda up=up: re.search(r"dashboard at (\S+)", up.output()))[1])
        cli.converged()
        cli.end_all()
    (address,) = addresses
    with socket.create_server(("127.0.0.1", urlsplit(address).port)):
        up = cli.start(line)
        eventually(lambda: "is busy, so it takes another" in up.output())


def test_the_past_says_when_and_for_how_long_and_can_be_zoomed_after_a_night(watched):
    popularity = cachecast.zipf(40, 1.4)
    bed, page = watched(SMALL, popularity, scheme="merged", heartbeat=30, grace=200, scrub=0)
    bed.advance(10)
    gain = bed.update(reversed_zipf(40, 1.4)).gain
    bed.agents[1].kill()
    bed.advance(22)
    bed.agents[1].restart()
    bed.wait_converged()
    for _ in range(120):
        bed.update(reversed_zipf(40, 1.4))
    bed.advance(3 * 3600)
    outage = page.locator("#past tr", has_text="outage")
    expect(outage).to_contain_text("tx-122 s")
    expect(page.locator("#past .kept")).to_have_count(1)
    expect(page.locator("#timeline .tick").first).to_have_text(re.compile(r"\d\d:\d\d$|\d{4}-"))

    outage.get_by_role("button").press("Enter")
    eventually(lambda: page.locator("#timeline .outage").bounding_box()["width"] > 50)
    top, low = map(
        float, re.fullmatch(r"M.*,(.*)h6V(.*)", page.locator("#timeline .staying").get_attribute("d")).groups()
    )
    zero = float(page.locator("#timeline text", has_text=re.compile("^0$")).get_attribute("y"))
    assert (zero - low) / (zero - top) == pytest.approx(1 - gain)
    for _ in range(5):
        page.locator("#timeline").press("ArrowRight")
    expect(page.locator("#moment")).to_have_text(re.compile(r"tx-1: outage, .* to .*, 22 s|epoch 2"))
    page.locator("#map").press("ArrowDown")
    expect(page.locator("#pointed")).to_contain_text("tx-1 holds")


def test_a_selection_outlasts_a_migration_and_the_focus_a_feed(watched):
    bed, page = watched(SMALL, cachecast.zipf(40, 1.0), max_rate=2000, wait=False)
    bed.advance(5)
    expect(page.locator("#agents small").first).to_have_text(re.compile(r"KiB of"))
    page.locator("#agents small").first.select_text()
    selected = page.evaluate("String(getSelection())")
    before = page.locator("#migration").inner_text()
    bed.advance(60)
    expect(page.locator("#migration")).not_to_have_text(before)
    assert page.evaluate("String(getSelection())") == selected

    page.fill("#search", "1")
    result = page.locator("#found").get_by_role("button", name="10", exact=True)
    result.focus()
    bed.report([name for name in ("21", "31", "19", "18", "17", "16", "15") for _ in range(2000)])
    expect(page.locator("#found")).to_contain_text("31")
    expect(result).to_be_focused()


def test_the_page_shows_a_gateway_what_users_hold_a_crash_and_a_frozen_controller(cli, browser):
    port = free_port()
    line = f"up {SMALL_FLAGS} --files 30 --zipf 1.4 --scheme hybrid --min-copies 0 --gateway --grace 2"
    line += f" --dashboard {port}"
    cli.start(line, "--agent-command", f"tx-3={sys.executable} -c 'raise SystemExit(\"no radio here\")'")
    controller = cli.converged()["pid"]
    page = browser.new_page(color_scheme="dark")
    page.goto(f"http://127.0.0.1:{port}/")
    expect(page.locator("#remarks")).to_contain_text("no radio here")
    expect(page.locator("#tiers")).to_contain_text("Users hold all of ranks 1 to ")
    expect(page.locator("#figures")).to_contain_text(re.compile(r"Hit ratio\d+\.\d%"))
    page.fill("#search", "17")
    address = page.locator("#found a").get_attribute("href")
    assert address.endswith("/files/17")
    assert page.request.get(address).ok
    expect(page.locator("#figures")).to_contain_text(re.compile(r"Latency of a segment\d"))

    os.kill(controller, signal.SIGSTOP)
    try:
        expect(page.locator("#lost")).to_contain_text(re.compile(r"from .*, [\d.]+ s ago"))
        expect(page.locator("#state")).to_have_text("lost")
    finally:
        os.kill(controller, signal.SIGCONT)
    expect(page.locator("#lost")).to_be_hidden()
