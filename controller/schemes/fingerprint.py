"""Tells two objects of users' schemes apart, by their attributes and their code."""

import functools
import types
from collections.abc import Iterator, Mapping, Set
from numbers import Number
from pathlib import PurePath

import numpy as np
from blake3 import blake3

from controller.schemes.interface import Scheme

_DEEPEST = 12
_PLAIN = (str, bytes, Number, np.generic, PurePath, range, types.NoneType)


def fingerprint_of(scheme: Scheme) -> str:
    """A hash that is the same in every process, for objects that are made in the same way."""
    digest = blake3()
    for part in _parts(scheme, depth=0, seen={}):
        digest.update(part.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


def _parts(value: object, depth: int, seen: dict[int, object]) -> Iterator[str]:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape} {blake3(value.tobytes()).hexdigest()}"
    elif depth < _DEEPEST and id(value) not in seen:
        # The value is kept, so that no later one gets its id.
        seen[id(value)] = value
        yield getattr(value, "__qualname__", type(value).__qualname__)
        for member in _members(value):
            yield from _parts(member, depth + 1, seen)


def _members(value: object) -> list[object]:
    match value:
        case Mapping():
            return [*value.keys(), *value.values()]
        case Set():
            return [*sorted(map(repr, value))]
        case list() | tuple() | np.ndarray():
            return list(value)
        case types.CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case types.FunctionType():
            named = (value.__globals__.get(name) for name in value.__code__.co_names)
            constants = [found for found in named if isinstance(found, _PLAIN)]
            return [value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__, constants]
        case types.CellType():
            return [value.cell_contents] if value != types.CellType() else []
        case types.MethodType():
            return [value.__func__, value.__self__]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case type():
            return _written_by_the_user(value) if issubclass(value, Scheme) else []
        case types.ModuleType():
            return [value.__name__]
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return [type(value), getattr(value, "__dict__", None), slots]


def _written_by_the_user(kind: type) -> list[object]:
    theirs = [base for base in kind.__mro__ if not base.__module__.startswith(f"{__package__}.")]
    return [(name, member) for base in theirs for name, member in vars(base).items() if not name.startswith("__")]
