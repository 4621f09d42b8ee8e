"""Every command, by task. Each is loaded only when it is needed, so that a short one starts quickly."""

from collections.abc import Iterable
from importlib import import_module

import click

# Under each heading of the help, the commands with their modules. The common ones come first.
COMMANDS = {
    "Start here": {
        "demo": "demo",
        "plan": "plan_topology",
        "up": "up_controller",
        "status": "status_verify",
        "deliver": "deliver",
        "gateway": "gateway",
    },
    "Study": {
        "popularity": "popularity",
        "topology": "plan_topology",
        "compare": "compare",
        "replay": "replay_reproduce",
        "run": "run",
        "reproduce": "replay_reproduce",
    },
    "Change a fleet": {
        "update": "update_feed",
        "feed": "update_feed",
        "pin": "pin_drain",
        "unpin": "pin_drain",
        "drain": "pin_drain",
        "add": "add_retire_set",
        "retire": "add_retire_set",
        "set": "add_retire_set",
    },
    "Check a fleet": {
        "where": "where_get",
        "get": "where_get",
        "verify": "status_verify",
        "history": "history_backup",
    },
    "Deploy": {
        "controller": "up_controller",
        "agent": "agent",
        "index": "up_controller",
        "keys": "up_controller",
        "backup": "history_backup",
        "restore": "history_backup",
        "completion": "completion",
    },
}
# These are for tests alone, so the help leaves them out.
UNLISTED = {"corrupt": "where_get"}
_MODULES = {name: module for section in (*COMMANDS.values(), UNLISTED) for name, module in section.items()}


def load(name: str) -> click.Command:
    module = import_module(f"cachecast.cli.commands.{_MODULES[name]}")
    command: click.Command = getattr(module, f"{name}_command")
    return command


def load_all() -> dict[str, click.Command]:
    return {name: load(name) for name in _MODULES}


def preload(words: Iterable[str]) -> None:
    """Loads those of the words that name a command."""
    for name in _MODULES.keys() & words:
        load(name)


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _MODULES:
            return load(cmd_name)
        # click suggests the nearest of these.
        self.commands = load_all()
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _MODULES))
        for title, names in COMMANDS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), _summary(load(name))) for name in names])


def _summary(command: click.Command) -> str:
    """The first sentence of a command's help."""
    return (command.help or "").partition("\n")[0].partition(". ")[0].removesuffix(".") + "."
