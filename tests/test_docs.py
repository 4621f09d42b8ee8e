"""Runs what the documentation and the examples show."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.helpers import COMMAND, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def shell(script, folder):
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}:{os.environ['PATH']}"}
    command = ["bash", "-euo", "pipefail", "-c", script]
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, start_new_session=True) as run:
        try:
            output = run.communicate(timeout=300)[0].decode()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGTERM)
    assert run.returncode == 0
    return output


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_snippets_run(page, tmp_path):
    for code in blocks(page, "python"):
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=300)


@pytest.mark.parametrize("name", ["tutorial", "commands", "deployment"])
def test_shell_snippets_run(name, tmp_path):
    assert shell("\n".join(blocks(ROOT / f"docs/{name}.md", "sh")), tmp_path)


def test_the_readme_shows_real_output(tmp_path):
    (session,) = blocks(ROOT / "README.md", "console")
    command, shown = session.removeprefix("$ ").split("\n", 1)
    assert shell(command, tmp_path) == shown


@pytest.mark.parametrize("name", ["trace_replay", "own_placement"])
def test_examples_run(name, tmp_path):
    assert "airtime" in shell(f"'{sys.executable}' '{ROOT}/examples/{name}.py'", tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_paths_exist(page):
    text = page.read_text()
    links = [page.parent / target for target in re.findall(r"\]\((?!http)([^)#]+)", text)]
    sources = [ROOT / path for path in re.findall(r"`([\w/]+/\w+\.py)`", text)]
    assert [path for path in links + sources if not path.exists()] == []
