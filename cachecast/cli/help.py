"""Help that is grouped by task, with the common things first."""

import functools
from typing import Any

import click

COMMANDS = {
    "Start here": ["demo", "plan", "up", "status", "deliver"],
    "Study": ["popularity", "topology", "compare", "replay", "reproduce"],
    "Change a fleet": ["update", "feed", "pin", "unpin", "drain"],
    "Check a fleet": ["where", "get", "verify", "corrupt"],
    "Deploy": ["controller", "agent", "index", "keys", "completion"],
}
# Sections of options that are not named here come first, in the order of their options.
_LAST_SECTIONS = ["When to re-place", "Reaching the fleet", "Reading files", "Every command"]


class SectionedOption(click.Option):
    def __init__(self, *args: Any, section: str | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                title = getattr(parameter, "section", _LAST_SECTIONS[-1]) or "Options"
                sections.setdefault(title, []).append(record)
        first = [title for title in sections if title not in _LAST_SECTIONS]
        for title in first + [title for title in _LAST_SECTIONS if title in sections]:
            with formatter.section(title):
                formatter.write_dl(sections[title])


class SectionedGroup(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for title, names in COMMANDS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), _summary(self.commands[name])) for name in names])


def _summary(command: click.Command) -> str:
    """Its first sentence, whole."""
    return (command.help or "").partition("\n")[0].partition(". ")[0].removesuffix(".") + "."


command = functools.partial(click.command, cls=SectionedCommand)
