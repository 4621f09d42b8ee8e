"""The kinds of value that options take, beyond click's own."""

import math
import re
from pathlib import Path
from typing import Any

import click

from controller.network import parse_share
from protocol import location

PATH = click.Path(path_type=Path, readable=False, allow_dash=True)


class Bytes(click.ParamType[int]):
    name = "bytes"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        found = re.fullmatch(r"(\d{1,19}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", str(value).strip().casefold())
        scale = (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ") if found else 0
        if not found or not 1 <= float(found[1]) * scale <= 1 << 60:
            self.fail(f"{value!r} is not a size above zero. Write it like 4096, 64KiB or 2GB.", param, ctx)
        return round(float(found[1]) * scale)


class Capacity(click.ParamType[tuple[str, int]]):
    """A size for every agent, whose name is then empty, or AGENT=SIZE for one."""

    name = "[AGENT=]BYTES"
    envvar_list_splitter = ","

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[str, int]:
        agent, _, size = str(value).rpartition("=")
        return agent.strip(), Bytes().convert(size, param, ctx)


class _Library(click.ParamType[str]):
    name = "DIR|URL"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return location.location_of(value)


LIBRARY = _Library()


class Hertz(click.ParamType[float]):
    name = "hertz"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if not (found := re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?([kmg]?)(?:hz)?", str(value).strip().casefold())):
            self.fail(f"{value!r} is not a bandwidth. Write it like 20e6 or 20MHz.", param, ctx)
        return float(found[1]) * math.pow(1000, " kmg".index(found[2] or " "))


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
