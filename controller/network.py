"""The network being modelled, and the paper's two scenarios."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from protocol.errors import InputError
from protocol.results import Status

MAX_USERS = 10**8
MAX_TRANSMITTERS = 10**5
MAX_STATES = 10**4
# Lets 0.333333 stand for a third.
_TYPING_SLACK = 2e-6


@dataclass(frozen=True, kw_only=True)
class Network:
    """Users and transmitters, and the share of the library that each one caches.

    Attributes:
        users: Receivers. Each asks for one file a round.
        transmitters: Single-antenna transmitters.
        tx_cache: The share of the library that one transmitter holds: a number, a `Fraction`, or text like "1/3".
        rx_cache: The share of the library that one user holds, in the same forms.
        states: Different receiver caches. User k has state k mod `states`, and `states * rx_cache` must be whole.
        max_subfiles: The most parts that a scheme may cut a file into, where it gives users another share of that file
            than `rx_cache`. By default it is the network's own `subfiles`.
    """

    users: int
    transmitters: int
    tx_cache: float
    rx_cache: float
    states: int
    max_subfiles: int | None = None

    if TYPE_CHECKING:
        # A share may be given in more forms than the float that it is kept as.
        def __init__(
            self,
            *,
            users: int,
            transmitters: int,
            tx_cache: float | Fraction | str,
            rx_cache: float | Fraction | str,
            states: int,
            max_subfiles: int | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        for name, most in ("users", MAX_USERS), ("transmitters", MAX_TRANSMITTERS), ("states", MAX_STATES):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
                raise InputError(f"--{name} must be a whole number from 1 to {most:,}, not {value!r}.")
            object.__setattr__(self, name, int(value))
        for name in "tx_cache", "rx_cache":
            text = getattr(self, name)
            if isinstance(text, str):
                with contextlib.suppress(ValueError):
                    object.__setattr__(self, name, parse_share(text))
        _check_rx_cache(self.rx_cache)
        if not isinstance(self.tx_cache, Real) or not 0 < self.tx_cache <= 1:
            raise InputError(f"--tx-cache is a share of the library, in (0, 1], not {self.tx_cache!r}.")
        object.__setattr__(self, "tx_cache", float(self.tx_cache))
        object.__setattr__(self, "rx_cache", float(self.rx_cache))
        per_subfile = self.states * self.rx_cache
        if abs(per_subfile - round(per_subfile)) > _TYPING_SLACK * self.states / 2:
            step = state_step(self.rx_cache)
            below = self.states // step * step
            choices = " or ".join(str(states) for states in (below, below + step) if states)
            if meant := _meant_fraction(self.rx_cache):
                fits = (self.states * meant).denominator == 1
                choices = f"--rx-cache {meant}" + ("" if fits else f", with a multiple of {meant.denominator} states")
            raise InputError(
                f"--states {self.states} with --rx-cache {self.rx_cache:g} gives {per_subfile:g} states "
                f"per subfile, which must be whole. Try {choices}."
            )
        if self.max_subfiles is not None:
            self._check_max_subfiles(self.max_subfiles)

    def _check_max_subfiles(self, most: object) -> None:
        if isinstance(most, bool) or not isinstance(most, Integral) or int(most) < self.subfiles:
            raise InputError(
                f"--max-subfiles must be a whole number, and no less than the {self.subfiles:,} subfiles that "
                f"--states {self.states} makes. It is {most!r}."
            )
        object.__setattr__(self, "max_subfiles", int(most))

    def __repr__(self) -> str:
        return f"Network({', '.join(f'{name}={value!r}' for name, value in fields_of(self).items())})"

    @property
    def mean_copies(self) -> float:
        """L: the copies of each file under uniform placement."""
        copies = self.transmitters * self.tx_cache
        whole = round(copies)
        return float(whole) if whole and abs(copies - whole) <= _TYPING_SLACK * self.transmitters / 2 else copies

    @property
    def states_per_subfile(self) -> int:
        """t: the receiver states that cache each subfile."""
        return round(self.states * self.rx_cache)

    def state_of(self, user: int) -> int:
        """The receiver cache that a user has."""
        return user % self.states

    @property
    def subfiles(self) -> int:
        """The parts that each file is cut into."""
        return math.comb(self.states, self.states_per_subfile)

    @property
    def pass_delay(self) -> float:
        """The time to serve one user of every state: the least that a coded sub-library costs."""
        return (self.states - self.states_per_subfile) / (1 + self.states_per_subfile)

    @property
    def single_antenna_delay(self) -> float:
        """The paper's (3)."""
        return self.pass_delay * self.users / self.states

    @property
    def uniform_delay(self) -> float:
        """The paper's (4), with copies capped at the users of one state."""
        return max(self.pass_delay, self.single_antenna_delay / max(1.0, self.mean_copies))


def check_min_copies(network: Network, min_copies: object) -> None:
    """Refuses a floor that the transmitters have no room for."""
    most = math.floor(network.mean_copies)
    if min_copies == 1 and not most:
        raise InputError(
            f"--tx-cache {network.tx_cache:g} is below 1/{network.transmitters}, so {network.transmitters} "
            f"transmitters cannot hold the library. Raise it to 1/{network.transmitters} or more, or give "
            "--min-copies 0 to leave files out."
        )
    if isinstance(min_copies, bool) or not isinstance(min_copies, Integral) or not 0 <= int(min_copies) <= most:
        raise InputError(f"--min-copies must be from 0 to the mean copies, {most}, not {min_copies!r}.")


def fields_of(network: Network) -> dict[str, Any]:
    """The fields that are set, by name, as they are stored and sent."""
    values = ((field.name, getattr(network, field.name)) for field in dataclasses.fields(network))
    return {name: value for name, value in values if value is not None}


def is_share_allowed(network: Network, share: float) -> bool:
    """Whether receivers can cache this share of a file, which is under 1, within the limit on subfiles."""
    try:
        return caching(network, share).subfiles <= (network.max_subfiles or network.subfiles)
    except InputError:
        return False


@lru_cache(maxsize=256)
def caching(network: Network, share: float) -> Network:
    """The network as it is for a file of which every receiver caches this share, which is under 1.

    With no share, all users are one state. Otherwise they keep their states, if the share suits those.
    """
    if abs(share - network.rx_cache) <= _TYPING_SLACK:
        return network
    per_subfile = share * network.states
    suits = share > 0 and abs(per_subfile - round(per_subfile)) <= _TYPING_SLACK * network.states / 2
    states = network.states if suits else state_step(share)
    return dataclasses.replace(network, rx_cache=share, states=states, max_subfiles=None)


def most_states(rx_cache: float, max_subfiles: int) -> int:
    """The largest number of states that cuts a file into at most `max_subfiles` parts."""
    _check_rx_cache(rx_cache)
    step = state_step(rx_cache)
    if rx_cache == 0 and max_subfiles >= 1:
        return 1  # Empty caches are all alike.
    fitting = 0
    for states in range(step, MAX_STATES + 1, step):
        if math.comb(states, round(states * rx_cache)) > max_subfiles:
            break
        fitting = states
    if not fitting and (meant := _meant_fraction(rx_cache)):
        raise InputError(f"--rx-cache {rx_cache:g} needs at least {step} states. Try --rx-cache {meant}.")
    if not fitting:
        raise InputError(
            f"--max-subfiles {max_subfiles} is too few for --rx-cache {rx_cache:g}. Raise it, or use "
            f"a rounder --rx-cache: this one needs at least {step} states."
        )
    return fitting


def parse_share(text: str) -> float:
    """A decimal number or a fraction. Raises ValueError for anything else."""
    above, bar, below = text.partition("/")
    if bar and not float(below):
        raise ValueError("a fraction cannot have a denominator of 0")
    return float(above) / float(below) if bar else float(above)


def _meant_fraction(share: float) -> Fraction | None:
    """The simple fraction that a rounded share such as 0.3333 or 0.67 stands for, if any."""
    digits = len(f"{share:.9f}".rstrip("0").partition(".")[2])
    meant = Fraction(share).limit_denominator(12 if digits < 4 else 60)
    return meant if digits > 1 and _TYPING_SLACK / 2 < abs(meant - share) < 0.7 * 10**-digits else None


def _check_rx_cache(rx_cache: float) -> None:
    if not isinstance(rx_cache, Real) or not 0 <= rx_cache < 1 - _TYPING_SLACK:
        raise InputError(f"--rx-cache is a share of the library, in [0, 1), not {rx_cache!r}.")


def state_step(rx_cache: float) -> int:
    """The number of states must be a multiple of this."""
    return Fraction(rx_cache).limit_denominator(MAX_STATES).denominator


@dataclass(frozen=True)
class Scenario:
    files: int
    network: Network
    max_subfiles: int
    users_in_paper: tuple[int, ...]


SCENARIOS = {
    "tv": Scenario(
        6000, Network(users=2000, transmitters=50, tx_cache=0.1, rx_cache=0.1, states=40), 10**5, (300, 500, 1000, 2000)
    ),
    "movies": Scenario(
        3000, Network(users=2000, transmitters=20, tx_cache=0.1, rx_cache=0.02, states=150), 10**6, (500, 1000, 2000)
    ),
}


def network_from(fallback: Network | None, *, scenario: str | None = None, **given: Any) -> Network:
    """The network from a user's options.

    Those that are missing or None come from the scenario, or else from the fallback. Without `states` beside it,
    `max_subfiles` chooses the states.
    """
    base = SCENARIOS[scenario].network if scenario else fallback
    values = fields_of(base) if base else {}
    values |= {name: value for name, value in given.items() if value is not None}
    if given.get("max_subfiles") is not None and given.get("states") is None and "rx_cache" in values:
        values["states"] = most_states(values["rx_cache"], values.pop("max_subfiles"))
    needed = (field.name for field in dataclasses.fields(Network) if field.default is dataclasses.MISSING)
    if missing := [f"--{name.replace('_', '-')}" for name in needed if name not in values]:
        raise InputError(f"The network lacks {', '.join(missing)}. Give them, or start from --scenario tv.")
    return Network(**values)


def network_of(status: Status) -> Network:
    """A fleet's network, with a transmitter for each number that has been given out, so that tx-N is column N."""
    slots = {"transmitters": status.slots} if status.slots else {}
    return Network(**(status.network | slots))  # type: ignore[arg-type]
