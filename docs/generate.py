"""Writes reference.md from the docstrings of the public names. Run it with `make pages`."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import cachecast

PAGE = Path(__file__).with_name("reference.md")
GROUPS = {
    "Planning": "Network zipf read_popularity Popularity plan Plan SubLibrary Airtime save_plan load_plan",
    "Your own scheme": "Scheme Round scheme",
    "Topologies": "Topology save_topology load_topology",
    "Studies": "compare replay Replay run",
    "A running fleet": "connect Fleet AsyncFleet Gateway",
    "The testbed": "Testbed BlockingTestbed Agents AgentHandle Member",
    "What a fleet answers": (
        "Status PlanStatus AgentStatus Decision Event History Replacement Verdict Whereabouts Corruption "
        "DeliveryReport UserResult"
    ),
    "Errors": "InputError FleetError",
}
INTRODUCTION = """# Python reference

<!-- `make pages` writes this page from the docstrings. Edit those. -->

These are all the public names, and `help()` shows the same text. The packages `controller`, `protocol` and
`transmitter_agent` are internal. The [glossary](glossary.md) explains the terms.
"""


def call_of(name, function):
    """Its signature without the annotations, most of which name internal types."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature([p for p in parameters if p.name != 'self'])}"


def text_of(thing):
    """A docstring as Markdown: a section such as `Attributes:` becomes a list."""
    text = re.sub(r"^(Attributes|Args):$", "", inspect.getdoc(thing) or "", flags=re.M)
    text = re.sub(r"^    ([\w, ]+): ", lambda found: f"- `{found[1].replace(', ', '`, `')}`: ", text, flags=re.M)
    return re.sub(r"\n{3,}", "\n\n", re.sub(r"^ {8}", "  ", text, flags=re.M))


def members_of(kind):
    for name, member in vars(kind).items():
        member = member.__get__(None, kind) if isinstance(member, classmethod) else member
        # A method to await has the text of the blocking one, which has its own entry.
        if name.startswith("_") or inspect.iscoroutinefunction(member):
            continue
        if isinstance(member, property | cached_property) and member.__doc__:
            yield f"- `{name}`: {text_of(member)}"
        elif inspect.isroutine(member) and member.__doc__:
            yield f"- `{call_of(name, member)}`: " + re.sub(r"\n(?=.)", "\n  ", text_of(member))


def entry(name):
    thing = getattr(cachecast, name)
    is_called = inspect.isfunction(thing) or name in ("Network", "Popularity", "Testbed", "Topology")
    parts = [f"### {name}", f"`{call_of(name, thing)}`" if is_called else "", text_of(thing)]
    if inspect.isclass(thing):
        parts.append("\n".join(members_of(thing)))
    return "\n\n".join(filter(None, parts)) + "\n"


def reference():
    sections = (f"## {title}\n\n" + "\n".join(map(entry, names.split())) for title, names in GROUPS.items())
    return "\n".join([INTRODUCTION, *sections])


if __name__ == "__main__":
    PAGE.write_text(reference())
