"""A command's help, with its options grouped by task and the common ones first."""

import functools
from typing import Any

import click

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


command = functools.partial(click.command, cls=SectionedCommand)
