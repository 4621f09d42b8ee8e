"""Where users and transmitters are, as the loss on each link between them.

The standard topology follows Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from blake3 import blake3
from numpy.typing import ArrayLike

from controller.delivery.link import Link
from controller.network import Network
from protocol.array_types import FloatArray, IntArray
from protocol.control import TopologyRecord
from protocol.errors import InputError

MAX_LINKS = 10**7
STANDARD_SHADOWING_DB = 4.0
_LOSS_AT_ONE_METRE_DB = 30.5
_LOSS_A_DECADE_DB = 36.7
HEIGHT_METRES = 10.0
_TRANSMITTER_DBM = 23.0
# Over 20 MHz, with a noise figure of 7 dB.
_NOISE_DBM = -94.0
_HIGHEST_LOSS_DB = 300
_LONGEST_SIDE_METRES = 10**6


@dataclass(frozen=True, eq=False)
class Topology:
    """The path loss from each transmitter to each user. Rayleigh fading comes on top of it.

    Attributes:
        loss_db: By [user, transmitter], in positive decibels. An infinite loss is a link that does not exist.
        snr_db: The total transmit power over the noise, before any loss.
        user_positions: By [user, axis] in metres, or None. Only maps use positions.
        transmitter_positions: The same for transmitters.
        origin: The longitude and latitude of the position 0, 0, if the positions were made from degrees.
    """

    loss_db: FloatArray
    snr_db: float
    user_positions: FloatArray | None = None
    transmitter_positions: FloatArray | None = None
    origin: Sequence[float] | None = None

    if TYPE_CHECKING:
        # Arrays may be given in more forms than they are kept in.
        def __init__(
            self,
            loss_db: ArrayLike,
            snr_db: float,
            user_positions: ArrayLike | None = None,
            transmitter_positions: ArrayLike | None = None,
            origin: Sequence[float] | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        Link(self.snr_db)
        object.__setattr__(self, "snr_db", float(self.snr_db))
        object.__setattr__(self, "loss_db", _checked_losses(self.loss_db))
        if self.origin is not None:
            object.__setattr__(self, "origin", _checked_positions([self.origin], "origin's degrees")[0, :2].tolist())
        for name, count in zip(("user_positions", "transmitter_positions"), self.loss_db.shape, strict=True):
            if getattr(self, name) is not None:
                positions = _checked_positions(getattr(self, name), name.replace("_", " "))
                if len(positions) != count:
                    raise InputError(f"There are {len(positions):,} {name}, but the losses are for {count:,}.")
                object.__setattr__(self, name, positions)

    @classmethod
    def standard(cls, network: Network, side: float, seed: int = 0) -> Self:
        """Transmitters on a grid over a square of `side` metres, and users at random in it, with shadowing."""
        check_side(side)
        check_size(network.users, network.transmitters)
        columns = math.ceil(math.sqrt(network.transmitters))
        rows = math.ceil(network.transmitters / columns)
        row, column = np.divmod(np.arange(network.transmitters), columns)
        grid = side * np.column_stack([(column + 0.5) / columns, (row + 0.5) / rows])
        users = _random(seed, 0).uniform(0, side, (network.users, 2))
        return cls.from_positions(users=users, transmitters=grid, shadowing_db=STANDARD_SHADOWING_DB, seed=seed)

    @classmethod
    def from_positions(
        cls,
        *,
        users: ArrayLike,
        transmitters: ArrayLike,
        shadowing_db: float = 0.0,
        seed: int = 0,
        snr_db: float | None = None,
        origin: Sequence[float] | None = None,
    ) -> Self:
        """The standard losses between points (x, y) or (x, y, z) in metres.

        With no z, users are on the ground and transmitters 10 m up. `shadowing_db` is the deviation of a random loss
        on each link. The default SNR is for 23 dBm a transmitter, over noise of −94 dBm.
        """
        if not isinstance(shadowing_db, Real) or not 0 <= shadowing_db <= 30:
            raise InputError(f"--shadowing-db must be from 0 to 30, not {shadowing_db!r}.")
        user_points = _checked_positions(users, "user positions")
        tx_points = _checked_positions(transmitters, "transmitter positions")
        check_size(len(user_points), len(tx_points))
        offsets = _with_height(user_points, 0.0)[:, None] - _with_height(tx_points, HEIGHT_METRES)
        metres = np.linalg.norm(offsets, axis=-1).clip(1)
        shadowing = _random(seed, 1).normal(0, shadowing_db, metres.shape)
        loss_db = _LOSS_AT_ONE_METRE_DB + _LOSS_A_DECADE_DB * np.log10(metres) + shadowing
        if snr_db is None:
            snr_db = _TRANSMITTER_DBM + 10 * math.log10(len(tx_points)) - _NOISE_DBM
        return cls(loss_db.clip(0, _HIGHEST_LOSS_DB), snr_db, user_points, tx_points, origin)

    @cached_property
    def power(self) -> FloatArray:
        """Each link's mean power gain, by [user, transmitter]."""
        return 10 ** (-self.loss_db / 10)

    def of_transmitters(self, numbers: IntArray) -> "Topology":
        """The same place with only these transmitters, in this order."""
        positions = None if self.transmitter_positions is None else self.transmitter_positions[numbers]
        return Topology(self.loss_db[:, numbers], self.snr_db, self.user_positions, positions, self.origin)

    def __repr__(self) -> str:
        users, transmitters = self.loss_db.shape
        return f"<Topology of {users:,} users and {transmitters:,} transmitters, at {self.snr_db:.4g} dB>"


def check_side(side: float) -> None:
    if not isinstance(side, Real) or not 0 < side <= _LONGEST_SIDE_METRES:
        raise InputError(f"--side is in metres, above 0 and at most {_LONGEST_SIDE_METRES:,}, not {side!r}.")


def check_fits(topology: Topology, network: Network) -> None:
    shape = topology.loss_db.shape
    needed = (network.users, network.transmitters)
    if shape != needed:
        way_out = "Transpose it." if shape[::-1] == needed else "Make one for this network."
        raise InputError(
            f"The topology has the shape {shape}, but the network needs {needed}: a row for each of its users, and a "
            f"column for each transmitter. {way_out}"
        )


def record_of(topology: Topology) -> TopologyRecord:
    def packed(array: FloatArray | None) -> bytes:
        return b"" if array is None else array.astype("<f8").tobytes()

    return TopologyRecord(
        users=topology.loss_db.shape[0],
        transmitters=topology.loss_db.shape[1],
        snr_db=topology.snr_db,
        loss_db=packed(topology.loss_db),
        user_positions=packed(topology.user_positions),
        transmitter_positions=packed(topology.transmitter_positions),
        origin=tuple(topology.origin or ()),
    )


def topology_of(record: TopologyRecord) -> Topology:
    def unpacked(data: bytes, rows: int) -> Any:
        return np.frombuffer(data, "<f8").reshape(rows, -1) if data else None

    return Topology(
        loss_db=unpacked(record.loss_db, record.users),
        snr_db=record.snr_db,
        user_positions=unpacked(record.user_positions, record.users),
        transmitter_positions=unpacked(record.transmitter_positions, record.transmitters),
        origin=record.origin or None,
    )


def fingerprint(record: TopologyRecord | None) -> bytes:
    """A hash of all that the choice of holders depends on. Journals hold it, so it must never change."""
    return blake3(record.loss_db + repr(record.snr_db).encode()).digest() if record else b""


def _random(seed: int, use: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"--seed must be a whole number of 0 or more, not {seed!r}.")
    return np.random.default_rng([seed, use])


def _with_height(points: FloatArray, height: float) -> FloatArray:
    return points if points.shape[1] == 3 else np.column_stack([points, np.full(len(points), height)])


def check_size(users: int, transmitters: int) -> None:
    if users * transmitters > MAX_LINKS:
        raise InputError(f"A topology may have {MAX_LINKS:,} links, not {users:,} × {transmitters:,}. Use fewer users.")


def _matrix(values: Any, what: str) -> FloatArray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of the {what} differ in length. Give a full matrix.") from None
    if array.dtype.kind == "c":
        raise InputError(f"The {what} are complex, so they look like channel gains. Give those to `deliver --gains`.")
    if array.dtype.kind not in "iuf":
        raise InputError(f"The {what} hold a value that is not a number. Give a matrix of numbers.")
    if array.ndim != 2 or not array.size:
        raise InputError(f"The {what} have the shape {array.shape}. Give a matrix with a row for each.")
    matrix = array.astype(float)
    matrix.setflags(write=False)
    return matrix


def _checked_positions(values: Any, what: str) -> FloatArray:
    points = _matrix(values, what)
    if points.shape[1] not in (2, 3):
        raise InputError(f"The {what} have the shape {points.shape}. Give a row of x, y and perhaps z for each.")
    if not (np.abs(points) < 100 * _LONGEST_SIDE_METRES).all():
        raise InputError(f"The {what} hold a value that is not a number of metres. Mend it.")
    return points


def _checked_losses(values: Any) -> FloatArray:
    loss_db = _matrix(values, "losses")
    check_size(*loss_db.shape)

    def first(wrong: Any) -> str:
        user, tx = np.argwhere(wrong)[0]
        return f"The loss from tx-{tx} to user {user} is {loss_db[user, tx]:g}"

    is_link = np.isfinite(loss_db)
    if np.isnan(loss_db).any():
        raise InputError(f"{first(np.isnan(loss_db))}, which is not a number. Write inf where there is no link.")
    if (loss_db < 0).any():
        raise InputError(f"{first(loss_db < 0)}, so these look like gains in dB. Losses are positive: negate them.")
    if not is_link.any():
        raise InputError("Every loss is infinite, so no user hears anything. Give at least one link.")
    if 0 < loss_db[is_link].max() <= 1 and np.ptp(loss_db[is_link]):
        raise InputError("No loss is above 1, so these look like linear gains. Give -10·log10 of each power gain.")
    if loss_db[is_link].max() > _HIGHEST_LOSS_DB:
        raise InputError(
            f"{first(is_link & (loss_db > _HIGHEST_LOSS_DB))}, over the limit of {_HIGHEST_LOSS_DB} dB. "
            "Give decibels, and inf where there is no link."
        )
    return loss_db
