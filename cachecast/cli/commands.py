"""Every command, by task. Each is loaded only when it is needed, so that a short one starts quickly."""

from collections.abc import Iterable
from importlib import import_module

import click

# Under each heading of the help, the commands with their modules. The common ones come first.
COMMANDS = {
    "Start here": {"demo": "demo", "plan": "planning", "up": "serving", "status": "checking", "deliver": "delivering"},
    "Study": {
        "popularity": "inspecting",
        "topology": "planning",
        "compare": "comparing",
        "replay": "studying",
        "run": "experimenting",
        "reproduce": "studying",
    },
    "Change a fleet": {
        "update": "updating",
        "feed": "updating",
        "pin": "steering",
        "unpin": "steering",
        "drain": "steering",
        "add": "administering",
        "retire": "administering",
        "set": "administering",
    },
    "Check a fleet": {
        "where": "steering",
        "get": "steering",
        "verify": "checking",
        "corrupt": "steering",
        "history": "administering",
    },
    "Deploy": {
        "controller": "serving",
        "agent": "agent",
        "index": "serving",
        "keys": "serving",
        "backup": "administering",
        "restore": "administering",
        "completion": "completion",
    },
}
_MODULES = {name: module for section in COMMANDS.values() for name, module in section.items()}


def load(name: str) -> click.Command:
    module = import_module(f"cachecast.cli.{_MODULES[name]}")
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
    """Its first sentence, whole."""
    return (command.help or "").partition("\n")[0].partition(". ")[0].removesuffix(".") + "."
