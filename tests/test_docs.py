"""Runs what the documentation and the examples show."""

import dataclasses
import os
import re
import runpy
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import cachecast
from controller.scheduling.precoders import Precoder
from tests.helpers import COMMAND, ROOT, tool

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SEPARATOR = "\n--- next ---\n"


def blocks(page):
    found = re.findall(r"^```(sh|console|python)\n(.*?)^```", page.read_text(), re.M | re.S)
    # The README's shell blocks install the project and run these very tests.
    return [block for block in found if (page.name, block[0]) != ("README.md", "sh")]


def steps(page):
    """Each command, with the output that the page shows for it, if it shows any."""
    for language, text in blocks(page):
        if language == "console":
            yield from re.findall(r"^\$ (.*\n)((?:(?!\$ ).*\n)*)", text, re.M)
        else:
            yield text if language == "sh" else f"python -c {shlex.quote(text)}\n", None


def shell(script, folder):
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}:{os.environ['PATH']}"}
    command = ["bash", "-euo", "pipefail", "-c", script]
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, start_new_session=True) as run:
        try:
            output = run.communicate(timeout=300)[0].decode()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGTERM)
    assert run.returncode == 0, output
    return output


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path):
    shutil.copy(ROOT / "examples/own_agent.py", tmp_path)
    for name in "ffmpeg", "curl":
        if f"{name} -" in page.read_text():
            tool(name)
    commands, shown = zip(*steps(page), strict=True)
    printed = shell(f"printf '%s' '{SEPARATOR}'\n".join(commands), tmp_path).split(SEPARATOR)
    for expected, output in zip(shown, printed, strict=True):
        if expected is not None and not re.fullmatch(".*".join(map(re.escape, expected.split("…"))), output, re.S):
            assert output == expected


@pytest.mark.slow
def test_the_snippets_pass_a_type_check(tmp_path):
    snippets = [text for page in PAGES for language, text in blocks(page) if language == "python"]
    for number, snippet in enumerate(snippets):
        (tmp_path / f"snippet_{number}.py").write_text(snippet)
    options = [
        "--config-file=",
        "--ignore-missing-imports",
        "--follow-imports=silent",
        "--cache-dir=.mypy_cache/manual",
    ]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", *options, tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert f"no issues found in {len(snippets)} source files" in checked.stdout


def test_the_small_example_sends_what_zero_forcing_gives():
    """The weights of A₁ and B₁, then of B₀ and A₀, as its two lines have them."""
    page = (ROOT / "docs/example.md").read_text()
    lines = [re.search(rf"tx-{tx} sends(.*)", page)[1].replace("−", "-").replace(" ", "") for tx in (0, 1)]

    def weights(subfile):
        terms = (re.search(rf"([+-]?)(?:(\d)·)?{subfile}", line) for line in lines)
        return np.array([int(term[1] + (term[2] or "1")) for term in terms])

    figure = (ROOT / "docs/example.svg").read_text().replace("−", "-")
    gains = np.array(re.findall(r"gains \((-?\d), (-?\d)\)", figure), dtype=np.complex64)
    for state, subfiles in enumerate([("A₁", "B₁"), ("B₀", "A₀")]):
        ours = Precoder("zf", "total", 2).beams(
            gains[2 * state :][:2], [(0, 1)] * 2, ~np.eye(2, dtype=bool), np.zeros(2)
        )
        for beam, subfile in zip(ours, subfiles, strict=True):
            assert beam / beam[0] == pytest.approx(weights(subfile) / weights(subfile)[0], abs=1e-5)
    assert [gains[0] @ weights(subfile) for subfile in ("A₁", "B₁", "B₀", "A₀")] == [2, 0, 1, 1]


def test_the_reference_is_current_and_explains_every_public_name_and_field():
    generator = runpy.run_path(ROOT / "docs/generate.py")
    assert generator["reference"]() == generator["PAGE"].read_text(), "run `make pages`"
    assert sorted(" ".join(generator["GROUPS"].values()).split()) == sorted(cachecast.__all__)
    for name in cachecast.__all__:
        thing, entry = getattr(cachecast, name), generator["entry"](name)
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        assert thing.__doc__
        assert [
            field
            for field in getattr(thing, "__struct_fields__", fields)
            if f"`{field}`" not in entry and field[0] != "_"
        ] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trace_replay", "own_placement", "own_policy", "own_scheme"])
def test_examples_run(name, tmp_path):
    assert "airtime" in shell(f"'{sys.executable}' '{ROOT}/examples/{name}.py'", tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_paths_exist(page):
    text = page.read_text()
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', text)
    targets = [(page.parent / path if path else page, anchor) for path, anchor in links]
    targets += [(ROOT / path, "") for path in re.findall(r"`([\w/]+/\w+\.py)`", text)]
    assert [(path, at) for path, at in targets if not path.exists() or (at and at not in anchors(path))] == []
