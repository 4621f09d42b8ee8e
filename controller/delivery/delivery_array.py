"""Delivery arrays, in which the field publishes its schemes.

A row is a subfile, and a column is a user. A star means that the user caches that subfile of every file. A number is
the slot in which the user is sent that subfile of its own file.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations
from numbers import Real

import numpy as np

from controller.network import Network
from protocol.array_types import BoolArray, IntArray
from protocol.errors import InputError

MULTI_SERVER = "multi-server"
MAX_ROWS = 10_000
MAX_CELLS = 250_000
STAR = -1
_STARS = {"*", "∗", "⋆", "★", "☆", "✱", "＊"}
_HIGHEST_SLOT = 10**15
# Lets an rx_cache of 0.333333 allow a third of the rows.
_SLACK = 2e-6


class DeliveryArray:
    """A delivery array.

    `cells[row, user]` is a slot or `STAR`. Messages count rows from 1, and users from 0 as reports do.
    """

    def __init__(self, cells: IntArray) -> None:
        self.cells = cells
        self.stars: BoolArray = cells == STAR
        self.rows, self.users = cells.shape

    @classmethod
    def of(cls, rows: Iterable[Iterable[object]], star: str | None = None) -> "DeliveryArray":
        if not isinstance(rows, Iterable):
            raise InputError(f"--array is {MULTI_SERVER}, a file, or rows of stars and slots, not {rows!r}.")
        cells: list[list[int]] = []
        for number, row in enumerate(rows, 1):
            if isinstance(row, str) or not isinstance(row, Iterable):
                raise InputError(f"Row {number} of the array is {row!r}. Give each row as a list of stars and slots.")
            cells.append(
                [STAR if is_star(value, star) else _slot(value, number, user) for user, value in enumerate(row)]
            )
            _check_size(len(cells), len(cells[-1]))
            if len(cells[-1]) != len(cells[0]):
                raise InputError(f"Row {number} of the array has {len(cells[-1])} cells, and row 1 {len(cells[0])}.")
        if not cells or not cells[0]:
            raise InputError("The array is empty. Give a row for each subfile, with a star or a slot for each user.")
        return cls(np.array(cells, dtype=np.int64))

    @cached_property
    def slots(self) -> dict[int, list[tuple[int, int]]]:
        """The row and the user of each stream, by slot in rising order."""
        found: dict[int, list[tuple[int, int]]] = {}
        for user, row in np.argwhere(~self.stars.T).tolist():
            found.setdefault(int(self.cells[row, user]), []).append((row, user))
        return dict(sorted(found.items()))

    def described(self) -> str:
        stars = "" if self.stars.any() else ", with no star; if a number means cached, give it as --star"
        return f"{self.users:,} users, {self.rows:,} rows and {len(self.slots):,} slots{stars}"

    def check(self, network: Network) -> None:
        if self.users != network.users:
            way_out = " Transpose it." if self.rows == network.users else ""
            raise InputError(
                f"The array has {self.users} columns, but needs one for each of the {network.users:,} users.{way_out}"
            )
        for slot, streams in self.slots.items():
            rows_by_user: dict[int, int] = {}
            for row, user in streams:
                if rows_by_user.setdefault(user, row) != row:
                    raise InputError(
                        f"The array has slot {slot} twice for {_named(user)}, in row {rows_by_user[user] + 1} and row "
                        f"{row + 1}. A user takes one subfile a slot."
                        + ("" if self.stars.any() else f" If {slot} means cached, give --star {slot}.")
                    )
        allowed = math.floor((network.rx_cache + _SLACK) * self.rows)
        for user, column in enumerate(self.stars.T):
            if column.sum() > allowed:
                raise InputError(
                    f"The array gives {_named(user)} {column.sum()} stars in {self.rows} rows, but an rx_cache of "
                    f"{network.rx_cache:.4g} allows {allowed}. The first too many is in row "
                    f"{np.flatnonzero(column)[allowed] + 1}. Take stars out, or raise --rx-cache."
                )

    def check_holders(self, names: Sequence[str | None], holders: dict[int, int]) -> None:
        """Refuses an array that needs more holders than the files have.

        `holders` has, for each user who is to be served, the fewest that any byte of its file has.
        """
        for slot, streams in self.slots.items():
            served = [(row, user) for row, user in streams if user in holders]
            listeners = [user for _, user in served]
            for row, user in served:
                needed = int((~self.stars[row, listeners]).sum())
                if holders[user] < needed:
                    raise InputError(
                        f"In slot {slot}, row {row + 1} for {_named(user)} must be nulled at {needed - 1} other "
                        f"user(s), so it needs {needed} holders, but {names[user]!r} has {holders[user]}. "
                        "Give it more copies, as --scheme uniform may, or use another array."
                    )


def multi_server_terms(network: Network, copies: int) -> tuple[int, int]:
    """t and L: the users who cache each subfile, and the antennas that can be used."""
    cached = min(network.users - 1, math.floor(network.users * (network.rx_cache + _SLACK / 2)))
    return cached, min(copies, network.users - cached)


def multi_server_airtime(network: Network, copies: int) -> float | None:
    """The airtime of the multi-server scheme, or None where its array would be past the limits."""
    cached, antennas = multi_server_terms(network, copies)
    if not _is_within_limits(_multi_server_rows(network.users, cached, antennas), network.users):
        return None
    return (network.users - cached) / (cached + antennas)


def multi_server(network: Network, copies: int) -> DeliveryArray:
    """The scheme of Shariatpanahi, Motahari and Khalaj, which serves t + L users in every slot."""
    users = range(network.users)
    cached, antennas = multi_server_terms(network, copies)
    _check_size(_multi_server_rows(network.users, cached, antennas), network.users)
    pieces = math.comb(network.users - cached - 1, antennas - 1)
    first_row = {holders: number * pieces for number, holders in enumerate(combinations(users, cached))}
    cells = np.full((len(first_row) * pieces, network.users), STAR)
    sent: Counter[tuple[int, tuple[int, ...]]] = Counter()
    first_slot = 1
    for served in combinations(users, cached + antennas):
        for user in served:
            others = [other for other in served if other != user]
            for slot, holders in enumerate(combinations(others, cached), first_slot):
                cells[first_row[holders] + sent[user, holders], user] = slot
                sent[user, holders] += 1
        first_slot += math.comb(cached + antennas - 1, cached)
    return DeliveryArray(cells)


def _multi_server_rows(users: int, cached: int, antennas: int) -> int:
    """The rows of the multi-server array, or just a number over the limit where the exact one is slow to work out."""
    if users > MAX_CELLS or (cached and users > MAX_ROWS):
        return MAX_ROWS + 1
    return math.comb(users, cached) * math.comb(users - cached - 1, antennas - 1)


def _is_within_limits(rows: int, users: int) -> bool:
    return rows <= MAX_ROWS and rows * users <= MAX_CELLS


def _check_size(rows: int, users: int) -> None:
    if not _is_within_limits(rows, users):
        raise InputError(
            f"The array would be over the limit of {MAX_ROWS:,} rows and {MAX_CELLS:,} cells. "
            "Use fewer users, or the fleet's own delivery."
        )


def _named(user: int) -> str:
    return f"user {user} (column {user + 1})"


def is_star(value: object, star: str | None) -> bool:
    """Whether a cell means cached. `star` is a user's own mark, which counts beside the usual ones."""
    text = str(value).strip().casefold().replace("−", "-")
    if text in _STARS or star is None:
        return text in _STARS
    try:
        return str(float(text)) == str(float(star))
    except ValueError:
        return text == star.strip().casefold()


def _slot(value: object, row: int, user: int) -> int:
    if isinstance(value, str):
        text = re.sub(r"\.0*$", "", value.strip())
        if text.isdecimal() and len(text) < len(str(_HIGHEST_SLOT)):
            return int(text)
    elif isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if 0 <= number < _HIGHEST_SLOT and number.is_integer():
            return int(number)
    raise InputError(
        f"Row {row} of the array has {value!r:.40} for {_named(user)}. A cell is * or a slot's number. "
        "If this means cached, give it as --star."
    )
