"""A command's help, with its options grouped by task and the common ones first."""

import functools
from collections.abc import Sequence
from typing import Any

import click

_USUAL = "What most users need"
# Sections of options that are not named here come first, in the order of their options.
_LAST_SECTIONS = ["When to re-place", "Reaching the fleet", "Reading files", "Every command"]


class SectionedOption(click.Option):
    def __init__(self, *args: Any, section: str | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class SectionedCommand(click.Command):
    """`usual` names the options that most users need, which then come first, under a heading of their own."""

    def __init__(self, *args: Any, usual: Sequence[str] = (), **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._usual = usual

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        parameters = self.get_params(ctx)
        usual = [parameter for flag in self._usual for parameter in parameters if flag in parameter.opts]
        for parameter in dict.fromkeys([*usual, *parameters]):
            if record := parameter.get_help_record(ctx):
                title = _USUAL if parameter in usual else getattr(parameter, "section", _LAST_SECTIONS[-1]) or "Options"
                sections.setdefault(title, []).append(record)
        first = [title for title in sections if title not in _LAST_SECTIONS]
        for title in first + [title for title in _LAST_SECTIONS if title in sections]:
            with formatter.section(title):
                formatter.write_dl(sections[title])


command = functools.partial(click.command, cls=SectionedCommand)
