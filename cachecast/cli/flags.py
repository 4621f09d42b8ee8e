"""How an option is declared, and where its value comes from: flag, then variable, then config file."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar, get_args

import click
from click.core import ParameterSource

from cachecast.cli import config
from cachecast.cli.help import SectionedOption
from cachecast.cli.option_types import LIBRARY, PATH, Bytes, Hertz, Rate
from protocol.errors import InputError
from protocol.host import logs
from protocol.options import option as declare

Command: TypeAlias = Callable[..., None]
F = TypeVar("F", bound=Callable[..., Any])

_EVERY = "Every command"
_PRECEDENCE = [
    ParameterSource.DEFAULT,
    ParameterSource.DEFAULT_MAP,
    ParameterSource.ENVIRONMENT,
    ParameterSource.COMMANDLINE,
]


def option(flag: str, kind: Any, text: str, default: Any = None, **extra: Any) -> Callable[[F], F]:
    """An option has a variable and a config key too, unless it `runs_code`: `--tx-cache` is `CACHECAST_TX_CACHE`.

    One that `is_flag_only` shares its name with another command's option, whose variable and key it must not take.
    """
    name = flag.removeprefix("--").replace("-", "_")
    if kind is bool:
        extra |= {"is_flag": True, "default": False}
    else:
        extra |= {"type": kind} | ({} if default is None else {"default": default, "show_default": True})
    variable = None if extra.pop("runs_code", False) else f"CACHECAST_{name.upper()}"
    if extra.pop("is_flag_only", False):
        return click.option(flag, extra.pop("name", name), cls=_FlagOnlyOption, help=text, **extra)
    return click.option(flag, extra.pop("name", name), cls=SectionedOption, help=text, envvar=variable, **extra)


class _FlagOnlyOption(SectionedOption):
    def consume_value(self, ctx: click.Context, opts: Mapping[str, Any]) -> tuple[Any, ParameterSource]:
        value, source = super().consume_value(ctx, opts)
        return (value if source is ParameterSource.COMMANDLINE else None), source


def flag(kind: Any, text: str, default: Any = None, **extra: Any) -> Any:
    """A dataclass field that `group` turns into an option, for those that only the command line has."""
    return declare(default, text, click_type=kind, **extra)


def group(name: str, holder: type[Any], *, as_dict: bool = False) -> Callable[[Command], Command]:
    """Adds an option for each declared field of `holder`, and passes the command one of them as `name`.

    With `as_dict` it passes their values, for a holder that needs more before it can be made.
    """
    fields = [field for field in dataclasses.fields(holder) if "help" in field.metadata]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def call(**values: Any) -> None:
            given = {field.name: values.pop(field.name) for field in fields}
            command(**values, **{name: given if as_dict else holder(**given)})

        result: Command = call
        for field in reversed(fields):
            extra = dict(field.metadata["click"])
            kind = extra.pop("click_type", None) or _type_of(field)
            flag_name = "--" + field.name.replace("_", "-")
            extra.setdefault("section", getattr(holder, "SECTION", None))
            result = option(flag_name, kind, field.metadata["help"], field.default, **extra)(result)
        return result

    return decorate


def _type_of(field: dataclasses.Field[Any]) -> Any:
    if choices := field.metadata["choices"]:
        return click.Choice(list(choices))
    if kind := field.metadata["kind"]:
        return {"bytes": Bytes(), "rate": Rate(), "hertz": Hertz(), "path": PATH, "library": LIBRARY}[kind]
    return next(iter(get_args(field.type)), field.type)


def is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def _directness(name: str) -> int:
    return _PRECEDENCE.index(click.get_current_context().get_parameter_source(name) or ParameterSource.DEFAULT)


def are_given_together(one: str, other: str) -> bool:
    """Whether two options are both flags, both variables, or both keys of the config file."""
    return _directness(one) == _directness(other) > 0


def prefers(one: str, other: str) -> bool:
    """Which of two rival options was given more directly. Both in the same place is a mistake."""
    if are_given_together(one, other):
        raise InputError(f"Give --{one} or --{other}, not both.".replace("_", "-"))
    return _directness(one) > _directness(other)


def common(command: Callable[..., None]) -> Callable[..., None]:
    """The options of every command. `--json` reaches it as `as_json`."""

    @functools.wraps(command)
    def call(log_level: str, log_json: bool, **values: Any) -> None:
        context = click.get_current_context()
        logs.configure(log_level, log_json, timed=context.info_name in ("up", "controller", "agent"))
        command(**values)

    levels = click.Choice(["debug", "info", "warning", "error"])
    loaded_first: dict[str, Any] = {"is_eager": True, "expose_value": False, "callback": config.load}
    result: Command = call
    for declared in (
        option("--log-json", bool, "Write log lines as JSON.", section=_EVERY),
        option("--log-level", levels, "How much to log.", "info", section=_EVERY),
        option("--json", bool, "Print the result as one JSON object.", name="as_json", section=_EVERY),
        option("--config", PATH, "A TOML file of options.", section=_EVERY, **loaded_first),
    ):
        result = declared(result)
    return result
