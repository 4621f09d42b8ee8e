"""The schemes that have a name, and the one way from what a user gives to a scheme."""

import re
import runpy
from pathlib import Path
from typing import TypeAlias

from blake3 import blake3

from controller.delivery.rules import DELIVERIES
from controller.evaluation.baselines import ASSUMPTIONS
from controller.placement.problem import Problem
from controller.schemes.answers import AskedDelivery, SchemeError, described
from controller.schemes.fastest import Fastest
from controller.schemes.fingerprint import fingerprint_of
from controller.schemes.hybrid import Hybrid
from controller.schemes.interface import Scheme
from controller.schemes.loaded import LoadedScheme
from controller.schemes.merged import Merged
from controller.schemes.paper import Paper, optimum
from controller.schemes.uniform import Uniform
from protocol.errors import InputError

# A name, `FILE.py:CLASS`, a class, or an instance.
SchemeLike: TypeAlias = str | Scheme | type[Scheme]

_CLASSES = {kind.name: kind for kind in (Paper, Merged, Uniform, Fastest, Hybrid)}
SCHEMES = {
    name: LoadedScheme(name=name, delivery=DELIVERIES[kind.delivery], code=kind(), source=name)
    for name, kind in _CLASSES.items()
}
PAPER = SCHEMES["paper"]
MERGED = SCHEMES["merged"]
UNIFORM = SCHEMES["uniform"]
BASELINE_NAMES = tuple(ASSUMPTIONS)


def scheme(name: str) -> Scheme:
    """The built-in scheme `paper`, `merged`, `uniform`, `fastest` or `hybrid`, to call or to build on.

    Called from a method of your own scheme, it plans for the same topology, SNR and power limit as yours is asked for.
    `type(cachecast.scheme(name))` is its class, which you can subclass.
    """
    if not isinstance(name, str) or name not in _CLASSES:
        raise InputError(f"There is no built-in scheme {name!r:.80}. Use one of {', '.join(_CLASSES)}.")
    return _CLASSES[name]()


def least_delay(problem: Problem, max_coded: int | None) -> float:
    """A delay that no placement of the paper's form can beat."""
    return optimum(problem, max_coded)[1]


def is_code(given: str) -> bool:
    return ".py" in given.casefold()


def scheme_of(given: SchemeLike | LoadedScheme) -> LoadedScheme:
    """The scheme that a user's own options name. It may run a file, so it is never given a message's text."""
    if isinstance(given, LoadedScheme):
        return given
    if isinstance(given, str):
        return _from_file(given) if is_code(given) else scheme_named(given)
    return _from_code(given)


def scheme_named(name: object, *own: LoadedScheme) -> LoadedScheme:
    """The built-in or `own` scheme with a name from a message or a stored file. It never runs a file."""
    known = SCHEMES | {loaded.name: loaded for loaded in own}
    if not isinstance(name, str) or name not in known:
        raise InputError(f"--scheme {name!r:.80} is unknown. Use one of {', '.join(known)}, or FILE.py:CLASS.")
    return known[name]


def stored_scheme(name: str, delivery: str, *own: LoadedScheme) -> LoadedScheme | None:
    """The scheme of a plan or a journal. It is None if it has a `serve`, and its code is not among `own`."""
    known = SCHEMES | {loaded.name: loaded for loaded in own}
    if name in known:
        return known[name]
    return LoadedScheme(name=name, delivery=DELIVERIES[delivery]) if delivery in DELIVERIES else None


def _from_code(given: object, *, source: str | None = None, version: str = "") -> LoadedScheme:
    if isinstance(given, type) and issubclass(given, Scheme):
        try:
            given = given()
        except Exception as error:
            raise SchemeError(f"The scheme {source or given!r} cannot be made: {described(error)}.") from error
    if not isinstance(given, Scheme):
        raise SchemeError(f"{source or given!r:.200} is no scheme. Make it a subclass of cachecast.Scheme.")
    if type(given) in _CLASSES.values() and not vars(given):
        return SCHEMES[given.name]
    name = given.name or type(given).__name__
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+ -]{0,63}", name):
        raise SchemeError(f"The scheme's name {name!r:.80} must be up to 64 letters, digits, spaces or ._+-.")
    if name in (*SCHEMES, *BASELINE_NAMES):
        raise SchemeError(f"The name {name!r} is taken by a scheme of cachecast's own. Give yours another.")
    if not isinstance(given.delivery, str) or given.delivery not in DELIVERIES:
        raise SchemeError(
            f"The scheme {name!r} has the delivery {given.delivery!r:.80}. Use one of {', '.join(DELIVERIES)}."
        )
    has_serve = type(given).serve is not Scheme.serve
    return LoadedScheme(
        name=name,
        delivery=AskedDelivery(given, name) if has_serve else DELIVERIES[given.delivery],
        code=given,
        source=source,
        version=version or fingerprint_of(given),
    )


def _from_file(place: str) -> LoadedScheme:
    file, _, name = place.rpartition(":")
    path = Path(file).absolute()
    if not file.endswith(".py") or not path.is_file():
        raise SchemeError(f"--scheme {place!r} names no class in a Python file. Write it like my_scheme.py:MyScheme.")
    try:
        names = runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise SchemeError(f"The scheme's file {file} cannot be run: {described(error)}.") from error
    if name not in names:
        raise SchemeError(f"{file} has no class named {name!r}. Check --scheme.")
    return _from_code(names[name], source=f"{path}:{name}", version=blake3(path.read_bytes()).hexdigest())
