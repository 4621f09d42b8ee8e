"""How an option is declared, and where its value comes from: flag, then variable, then config file."""

import dataclasses
import functools
import re
import tomllib
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from controller.popularity import source
from controller.popularity.text import decode_document
from protocol import logs
from protocol.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False, allow_dash=True)
_PRECEDENCE = [ParameterSource.DEFAULT, ParameterSource.DEFAULT_MAP, ParameterSource.ENVIRONMENT]
_PRECEDENCE.append(ParameterSource.COMMANDLINE)


def option(flag: str, kind: Any, text: str, default: Any = None, **extra: Any) -> Callable[[F], F]:
    """Every option has a variable too: `--tx-cache` is `CACHECAST_TX_CACHE`."""
    name = flag.removeprefix("--").replace("-", "_")
    if kind is bool:
        extra |= {"is_flag": True, "default": False}
    else:
        extra |= {"type": kind} | ({} if default is None else {"default": default, "show_default": True})
    return click.option(flag, extra.pop("name", name), help=text, envvar=f"CACHECAST_{name.upper()}", **extra)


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


class Bytes(click.ParamType[int]):
    name = "bytes"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        found = re.fullmatch(r"(\d{1,19}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", str(value).strip().casefold())
        scale = (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ") if found else 0
        if not found or not 1 <= float(found[1]) * scale <= 1 << 60:
            self.fail(f"{value!r} is not a size above zero. Write it like 4096, 64KiB or 2GB.", param, ctx)
        return round(float(found[1]) * scale)


class Numbers(click.ParamType[list[Any]]):
    name = "list"

    def __init__(self, kind: type[int] | type[float]) -> None:
        self.kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        try:
            return [self.kind(word) for word in re.findall(r"[^\s,\[\]]+", str(value))]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers. Write it like 0,172,665.", param, ctx)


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
        option("--config", PATH, "A TOML file of options.", is_eager=True, expose_value=False, callback=_load_config),
    ):
        result = declared(result)
    return result


def _load_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """One file can serve every command: each takes the keys that are its own."""
    if path is None or context.resilient_parsing:
        return
    root = context.find_root().command
    commands = root.commands.values() if isinstance(root, click.Group) else [root]
    known = {p.opts[0][2:].replace("-", "_"): p for c in commands for p in c.params if isinstance(p, click.Option)}
    try:
        table = tomllib.loads(
            decode_document(source.whole(source.read_chunks(str(path)))).replace("\r", "\n").replace("\u00a0", " ")
        )
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mend it.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    context.default_map = defaults = {}
    for key, value in _entries(table):
        name = key.strip().casefold().replace("-", "_")
        if name not in known or name == "config":
            guess = "".join(f" Did you mean {close}?" for close in get_close_matches(name, known, 1))
            raise InputError(f"{path}: unknown key {key!r}.{guess or ' Keys are the options of `--help`.'}")
        parameter = known[name]
        if (parameter.name or name) in defaults:
            raise InputError(f"{path}: {key!r} is given twice. Remove one.")
        if parameter.type is PATH and value != "-":
            value = path.parent / str(value)
        # As text, each value gets the same checks as a flag: 2.5 users is an error, not 2.
        texts = [str(item) for item in value] if isinstance(value, list) else [str(value)]
        defaults[parameter.name or name] = texts if parameter.multiple else ",".join(texts)


def _entries(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Sections only group keys for the reader."""
    for key, value in table.items():
        yield from _entries(value) if isinstance(value, dict) else [(key, value)]
