"""A user's own program in an agent's place."""

import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from protocol.errors import InputError
from protocol.messages import agent_name, tx_number
from transmitter_agent.runtime import AgentSettings

# The program and its arguments, as a list or as one line that is split like a shell's.
Command: TypeAlias = str | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class OwnAgent:
    command: list[str]
    settings: AgentSettings

    def environment(self) -> dict[str, str]:
        """The variables of `cachecast agent`'s own options. Those that do not apply are left unset."""
        agent = self.settings
        told = {
            "NAME": agent.name,
            "CONNECT": agent.connect,
            "STORE": agent.store,
            "CAPACITY": agent.capacity,
            "KEYS": agent.keys,
            # The controller feeds it.
            "LIBRARY": None,
        }
        variables = {f"CACHECAST_{option}": value for option, value in told.items()}
        return {name: str(value) for name, value in (os.environ | variables).items() if value is not None}


def words_of(command: Command) -> list[str]:
    try:
        words = shlex.split(command) if isinstance(command, str) else [os.fspath(word) for word in command]
    except (ValueError, TypeError) as error:
        raise InputError(f"{command!r} is not a command ({error}). Give the program and its arguments.") from None
    if not words or not shutil.which(words[0]):
        raise InputError(f"The agent's program {''.join(words[:1])!r} is missing or not executable. Check its path.")
    return words


def checked_commands(commands: Mapping[str, Command], transmitters: int) -> dict[str, list[str]]:
    return {agent_name(tx_number(name, transmitters)): words_of(command) for name, command in commands.items()}
