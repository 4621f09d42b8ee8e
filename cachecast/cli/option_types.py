"""The kinds of value that options take, beyond click's own."""

import re
from pathlib import Path
from typing import Any

import click

from controller.network import parse_share
from protocol import location
from protocol.quantities import bytes_in, hertz_in, rate_in

PATH = click.Path(path_type=Path, readable=False, allow_dash=True)


class Bytes(click.ParamType[int]):
    name = "bytes"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        size = bytes_in(value)
        if size is None:
            self.fail(f"{value!r} is not a size above zero. Write it like 4096, 64KiB or 2GB.", param, ctx)
        return size


class Rate(click.ParamType[int]):
    """Bytes a second. One that `may_be_none` is 0 for no limit."""

    name = "rate"

    def __init__(self, *, may_be_none: bool = False) -> None:
        self._may_be_none = may_be_none

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if self._may_be_none and str(value).casefold() in ("0", "none", "off"):
            return 0
        rate = rate_in(value)
        if rate is None:
            self.fail(f"{value!r} is not a rate above zero. Write it like 5MB/s or 100Mbit/s.", param, ctx)
        return round(rate)


class Capacity(click.ParamType[tuple[str, int]]):
    """A size for every agent, whose name is then empty, or AGENT=SIZE for one."""

    name = "[AGENT=]BYTES"
    envvar_list_splitter = ","

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[str, int]:
        agent, _, size = str(value).rpartition("=")
        return agent.strip(), Bytes().convert(size, param, ctx)


class _LibraryType(click.ParamType[str]):
    name = "DIR|URL"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return location.location_of(value)


LIBRARY = _LibraryType()


class Hertz(click.ParamType[float]):
    name = "hertz"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if (hertz := hertz_in(value)) is None:
            self.fail(f"{value!r} is not a bandwidth. Write it like 20e6 or 20MHz.", param, ctx)
        return hertz


class Share(click.ParamType[float]):
    name = "share"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return parse_share(str(value))
        except ValueError:
            self.fail(f"{value!r} is not a share. Write it like 0.2 or 1/3.", param, ctx)


class Numbers(click.ParamType[list[Any]]):
    name = "list"

    def __init__(self, kind: type[int] | type[float]) -> None:
        self.kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        try:
            return [self.kind(word) for word in re.findall(r"[^\s,\[\]]+", str(value))]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers. Write it like 0,172,665.", param, ctx)


def absolute(path: Path | None) -> str | None:
    return str(path.absolute()) if path else None
