"""A `--config` file, as the defaults of the options."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any

import click

from cachecast.cli import commands
from cachecast.cli.option_types import LIBRARY, PATH
from cachecast.files.toml import name_of, options_in, read_toml
from protocol.errors import InputError
from protocol.location import is_url


def load(context: click.Context, _option: click.Parameter, path: Path | None) -> None:
    """Takes a config file's keys as the defaults of the command's options.

    One file can serve every command: each takes the keys that are its own.
    """
    if path is None or context.resilient_parsing:
        return
    table, _ = read_toml(path)
    known = _options_of(context.command)
    defaults: dict[str, Any] = {}
    context.default_map = defaults
    seen: set[str] = set()
    for key, value in options_in(table):
        name = name_of(key)
        if name not in known:
            # Where commands share a key, this one's form of it counts.
            known = _options_of(*commands.load_all().values(), context.command)
        parameter = _option_for(key, value, known, path)
        if (parameter.name or name) in seen:
            raise InputError(f"{path}: {key!r} is given twice. Remove one.")
        seen.add(parameter.name or name)
        if _is_path(parameter, value):
            value = path.parent / str(value)
        if parameter not in context.command.params:
            continue
        # As text, each value gets the same checks as a flag: 2.5 users is an error, not 2.
        texts = [str(item) for item in value] if isinstance(value, list) else [str(value)]
        defaults[parameter.name or name] = texts if parameter.multiple else ",".join(texts)


def _option_for(key: str, value: object, known: dict[str, click.Option], path: Path) -> click.Option:
    name = name_of(key)
    if name not in known or name == "config":
        guess = "".join(f" Did you mean {close}?" for close in get_close_matches(name, known, 1))
        raise InputError(f"{path}: unknown key {key!r}.{guess or ' Keys are the options of `--help`.'}")
    names_code = name in ("scheme", "schemes") and ".py" in str(value).casefold()
    if names_code or not known[name].envvar:
        raise InputError(f"{path}: {key!r} runs a program, which a config file may not. Give it as a flag.")
    return known[name]


def _options_of(*owners: click.Command) -> dict[str, click.Option]:
    options = (parameter for owner in owners for parameter in owner.params if isinstance(parameter, click.Option))
    # The rest take no keys, or they are for running code, which has an error of its own.
    keyed = (option for option in options if option.envvar or not option.callback)
    return {option.opts[0].removeprefix("--").replace("-", "_"): option for option in keyed}


def _is_path(parameter: click.Option, value: object) -> bool:
    """Paths are relative to the config file."""
    if parameter.type is LIBRARY:
        return not is_url(value)
    if parameter.name == "array":
        # Imported late, since it brings NumPy to every command.
        from controller.delivery.delivery_array import MULTI_SERVER

        return value != MULTI_SERVER
    return parameter.type is PATH and value != "-"
