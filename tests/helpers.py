"""What several test files need."""

import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import cachecast

ROOT = Path(__file__).parent.parent
COMMAND = str(Path(sys.executable).with_name("cachecast"))
SMALL = cachecast.Network(users=24, transmitters=4, tx_cache=0.5, rx_cache=1 / 3, states=3)
SMALL_FLAGS = "--users 24 --transmitters 4 --tx-cache 0.5 --rx-cache 0.333333 --states 3"
TV = cachecast.Network(users=2000, transmitters=50, tx_cache=0.1, rx_cache=0.1, states=40)


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def skip_or_fail(reason):
    (pytest.fail if os.environ.get("REQUIRE_TOOLS") else pytest.skip)(reason)


def tool(*names):
    return next(filter(None, map(shutil.which, names)), None) or skip_or_fail(f"{names[0]} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def reversed_zipf(files, exponent):
    popularity = cachecast.zipf(files, exponent)
    return cachecast.Popularity(popularity.names, popularity.weights[::-1])


def make_library(folder, sizes):
    """Writes random files, and returns their contents by name."""
    random = np.random.default_rng(len(sizes))
    contents = {name: random.bytes(size) for name, size in sizes.items()}
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return contents


def on_disk(store):
    """An agent's pieces, read with none of cachecast's code. It must not be in mid-commit."""
    with closing(sqlite3.connect(f"file:{store}/store.sqlite?immutable=1", uri=True)) as database:
        rows = database.execute("SELECT digest, start, content, extents FROM pieces").fetchall()
    bulk = Path(store, "store.bulk").read_bytes() if any(row[3] for row in rows) else b""
    return [
        (digest, start, content or b"".join(bulk[low:high] for low, high in json.loads(extents)))
        for digest, start, content, extents in rows
    ]


class Processes:
    def __init__(self, folder, command=COMMAND):
        self.folder, self.command, self.started = folder, command, []

    def run(self, line, *more, status=0, **options):
        command = [self.command, *line.split(), *map(str, more)]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=300, **options)
        assert done.returncode == status, done.stderr
        return done

    def json(self, line, *more, **options):
        return json.loads(self.run(line, *more, "--json", **options).stdout)

    def refuses(self, line, *more, **options):
        """The one line with which bad input is turned down."""
        done = self.run(line, *more, status=2, **options)
        assert not done.stdout
        (message,) = done.stderr.splitlines()
        assert message.startswith("error: ")
        return message

    def start(self, line, *more, prefix=(), **options):
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("w") as output:
            command = [*prefix, self.command, *line.split(), *map(str, more)]
            process = subprocess.Popen(command, cwd=self.folder, stdout=output, stderr=output, **options)
        process.output = log.read_text
        self.started.append(process)
        return process

    def converged(self, *more):
        return self.json("status --wait 90", *more)

    def end_all(self):
        for process in self.started:
            process.terminate()
        for process in self.started:
            try:
                process.wait(20)
            finally:
                process.kill()


def get(url, method="GET", **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=headers, method=method), timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, ""
