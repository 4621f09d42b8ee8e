"""Lists what the installed cachecast offers, one promise a line. It runs on any release.

To record a release, run this file with that release's Python: python -P surface.py > released/COMMIT.txt
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import click

import cachecast
from cachecast.cli.main import cli

COMMAND = str(Path(sys.executable).with_name("cachecast"))
COMMANDS = {name: cli.get_command(None, name) for name in cli.list_commands(None)}
NETWORK = cachecast.Network(users=12, transmitters=3, tx_cache=0.7, rx_cache=0.5, states=2)
FLAGS = "--users 12 --transmitters 3 --tx-cache 0.7 --rx-cache 0.5 --states 2"
ROUTES = "", "app.js", "charts.js", "style.css", "api/state", "metrics", "healthz", "readyz"

# These came with 0882e01.
LATER_COMMANDS = (
    "where 1",
    "get 1 --out copy",
    "deliver --fec --snr-db 20",
    "drain tx-2",
    "drain tx-2 --undo --wait 60",
    f"plan {FLAGS} --files 20 --snr-db 10 --out plan.json",
    "pin plan.json --wait 60",
    "unpin --wait 60",
    f"compare {FLAGS} --files 20 --vary snr_db=10 --rounds 5",
    "corrupt tx-0",
)
# These came with 2b4524d.
MEMBERS_COMMANDS = ("add", "set --cooldown 1", "retire tx-3 --no-wait", "history", "backup fleet.backup")


def signature(name, function):
    """A new optional argument adds a line. A new required one changes a line, and so breaks a promise."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    yield f"{name}() requires {[p.name for p in named if p.default is p.empty]}"
    for position, parameter in enumerate(named):
        yield f"{name}() takes {parameter.name}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name}() takes {parameter.name} at position {position}"
        if parameter.default is not parameter.empty:
            yield f"{name}() has the default {parameter.name}={parameter.default!r}"


def attributes(name, thing):
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    for attribute in {*dir(thing), *fields}:
        if not attribute.startswith("_"):
            yield f"{name}.{attribute}"
            member = inspect.getattr_static(thing, attribute, None)
            if inspect.isfunction(member):
                kind = "awaited" if inspect.iscoroutinefunction(member) else "called"
                yield f"{name}.{attribute} is {kind}"
                yield from signature(f"{name}.{attribute}", member)


def python_names():
    for name in cachecast.__all__:
        thing = getattr(cachecast, name)
        yield f"cachecast.{name}"
        if inspect.isclass(thing) and issubclass(thing, Exception):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__)
        elif inspect.isclass(thing):
            yield from attributes(name, thing)
            # Users are handed a running testbed, and never make one.
            yield from signature(name, thing) if name != "BlockingTestbed" else ()
        else:
            yield from signature(name, thing)


def returned_objects():
    plan = cachecast.plan(NETWORK, cachecast.zipf(20, 1), rounds=5)
    with cachecast.Testbed(NETWORK, plan, in_process=True) as bed:
        status = bed.status()
        given = {
            "plan.airtime": plan.airtime,
            "plan.sub_libraries[0]": plan.sub_libraries[0],
            "bed": bed,
            "bed.controller": bed.controller,
            "bed.agents[0]": bed.agents[0],
            "status": status,
            "status.plan": status.plan,
            "status.agents[0]": status.agents[0],
            "decision": bed.update(dry_run=True),
            "verdict": bed.verify(),
            "event": bed.events()[0],
        }
        if hasattr(bed, "where"):
            given["whereabouts"] = bed.where("1")
            given["user"] = bed.deliver().users[0]
        for name, thing in given.items():
            yield from attributes(name, thing)


def command_line():
    for name, command in COMMANDS.items():
        context = click.Context(command)
        yield f"command {name} requires {[p.opts[0] for p in command.params if p.required and p.opts[0][0] == '-']}"
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        yield f"command {name} requires {sum(p.required for p in arguments)} argument(s)"
        yield from (f"command {name} takes argument {position}" for position in range(len(arguments)))
        for option in (p for p in command.params if isinstance(p, click.Option)):
            flag, default = option.opts[0], option.get_default(context)
            yield f"flag {name} {flag}"
            yield f"variable {name} {option.envvar}"
            yield f"config key {flag[2:].replace('-', '_')}"
            if isinstance(default, str | int | float | Path):
                yield f"default {name} {flag} {default}"
            yield from (f"choice {name} {flag} {choice}" for choice in getattr(option.type, "choices", ()))


def keys_of(name, value):
    if isinstance(value, list) and value:
        yield from keys_of(f"{name}[]", value[0])
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield f"json {name}.{key}"
            yield from keys_of(f"{name}.{key}", inner)


def outputs(folder):
    def keys(line):
        done = subprocess.run([COMMAND, *line.split(), "--json"], cwd=folder, capture_output=True, check=True)
        return keys_of(line.split()[0], json.loads(done.stdout))

    (folder / "trace.csv").write_text("name,time\n,0\n" + "".join(f"{n % 7 % 4 + 1},{n}\n" for n in range(60)))
    up = f"up {FLAGS} --files 20 --dashboard --json"
    with subprocess.Popen([COMMAND, *up.split()], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        try:
            started = json.loads(run.stdout.readline())
            yield from keys_of("up", started)
            for line in (
                f"plan {FLAGS} --files 20",
                "popularity trace.csv",
                f"replay trace.csv {FLAGS} --warm-up 2",
                f"compare {FLAGS} --files 20 --vary zipf=1 --rounds 5",
                "keys --transmitters 1",
                "status",
                "verify",
                "deliver",
                "update --zipf 1 --wait 60",
            ):
                yield from keys(line)
            if "where" in COMMANDS:
                for line in LATER_COMMANDS:
                    # Agents and files are data, not keys.
                    yield from (key for key in keys(line) if not re.search(r"\.tx-\d", key))
            if "retire" in COMMANDS:
                for line in MEMBERS_COMMANDS:
                    yield from (key for key in keys(line) if not re.search(r"\.tx-\d", key))
            yield from routes(started["dashboard"])
            yield from keys("feed trace.csv")
        finally:
            run.terminate()


def routes(site):
    opener, deadline = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic() + 60
    pages = {route: opener.open(site + route).read().decode() for route in ROUTES}
    yield from (f"route /{route}" for route in pages)
    yield from (f"metric {name} {kind}" for name, kind in re.findall(r"^# TYPE (\S+) (\S+)", pages["metrics"], re.M))
    while not (state := json.load(opener.open(site + "api/state")))["overview"] and time.monotonic() < deadline:
        time.sleep(0.1)
    yield from keys_of("/api/state", state)


def promises(folder):
    return {*python_names(), *returned_objects(), *command_line(), *outputs(folder)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(*sorted(promises(Path(scratch))), sep="\n")
