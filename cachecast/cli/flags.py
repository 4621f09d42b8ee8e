"""How an option is declared, and where its value comes from: flag, then variable, then config file."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from cachecast.cli import config
from cachecast.cli.option_types import PATH
from protocol.errors import InputError
from protocol.host import logs

F = TypeVar("F", bound=Callable[..., Any])

_PRECEDENCE = [
    ParameterSource.DEFAULT,
    ParameterSource.DEFAULT_MAP,
    ParameterSource.ENVIRONMENT,
    ParameterSource.COMMANDLINE,
]


def option(flag: str, kind: Any, text: str, default: Any = None, **extra: Any) -> Callable[[F], F]:
    """An option has a variable and a config key too, unless it `runs_code`: `--tx-cache` is `CACHECAST_TX_CACHE`."""
    name = flag.removeprefix("--").replace("-", "_")
    if kind is bool:
        extra |= {"is_flag": True, "default": False}
    else:
        extra |= {"type": kind} | ({} if default is None else {"default": default, "show_default": True})
    variable = None if extra.pop("runs_code", False) else f"CACHECAST_{name.upper()}"
    return click.option(flag, extra.pop("name", name), help=text, envvar=variable, **extra)


def flag(kind: Any, text: str, default: Any = None, **extra: Any) -> Any:
    """A dataclass field that `group` turns into an option."""
    return dataclasses.field(default=default, metadata={"option": (kind, text, default), "extra": extra})


def group(name: str, holder: type[Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Adds an option for each field of `holder`, and passes the command one of them as `name`."""
    fields = dataclasses.fields(holder)

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def call(**values: Any) -> None:
            given = {field.name: values.pop(field.name) for field in fields}
            command(**values, **{name: holder(**given)})

        result: Callable[..., None] = call
        for field in reversed(fields):
            declared = option("--" + field.name.replace("_", "-"), *field.metadata["option"], **field.metadata["extra"])
            result = declared(result)
        return result

    return decorate


def prefers(one: str, other: str) -> bool:
    """Which of two rival options was given more directly. Both in the same place is a mistake."""
    context = click.get_current_context()
    ranks = [_PRECEDENCE.index(context.get_parameter_source(name) or ParameterSource.DEFAULT) for name in (one, other)]
    if ranks[0] == ranks[1] > 0:
        raise InputError(f"Give --{one} or --{other}, not both.".replace("_", "-"))
    return ranks[0] > ranks[1]


def common(command: Callable[..., None]) -> Callable[..., None]:
    """The options of every command. `--json` reaches it as `as_json`."""

    @functools.wraps(command)
    def call(log_level: str, log_json: bool, **values: Any) -> None:
        context = click.get_current_context()
        logs.configure(log_level, log_json, timed=context.info_name in ("up", "controller", "agent"))
        command(**values)

    result: Callable[..., None] = call
    for declared in (
        option("--log-json", bool, "Write log lines as JSON."),
        option("--log-level", click.Choice(["debug", "info", "warning", "error"]), "How much to log.", "info"),
        option("--json", bool, "Print the result as one JSON object.", name="as_json"),
        option("--config", PATH, "A TOML file of options.", is_eager=True, expose_value=False, callback=config.load),
    ):
        result = declared(result)
    return result
