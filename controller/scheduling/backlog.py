"""What is still to be sent to a user in a slot, and how it is cut into codewords and bursts.

A codeword that does not fit in one interval goes on in a later one, with the modulation that suits the channel then.
"""

from collections import deque
from collections.abc import Hashable, Iterable
from operator import attrgetter
from typing import NamedTuple, Protocol

from msgspec import Struct

from controller.scheduling.pieces import SubfilePiece
from protocol import fec, modes
from protocol.array_types import BoolArray, SoftBits
from protocol.messages import CodeLength, CodeRate
from protocol.modes import Mode

_size_of = attrgetter("size")


class SlotCaches(Hashable, Protocol):
    """What a scheduler must know of the receivers' caches."""

    # Whether the slots say who is served together, so that a scheduler has no choice.
    fixes_runs: bool

    def cached_by(self, subfile: int) -> BoolArray:
        """Whether each user caches this subfile."""


class Seat(NamedTuple):
    """A user's place in a slot."""

    slot: Hashable
    user: int
    group: int
    subfile: int
    caches: SlotCaches


# A round makes tens of thousands of these and of bursts, and a struct is several times as quick to make as a dataclass.
class Codeword(Struct, eq=False):
    """One codeword on its way, or a train of `count` full ones for one user, whose bits are numbered through.

    `users` are those who still lack it, `soft` what each has heard of this sending, and `earlier` of the last.
    """

    piece: SubfilePiece
    rate: CodeRate
    length: CodeLength
    users: list[int]
    # None for a broadcast.
    seat: Seat | None = None
    count: int = 1
    sent_bits: int = 0
    soft: SoftBits | None = None
    earlier: SoftBits | None = None

    @property
    def bits(self) -> int:
        """The coded bits of the whole train."""
        return self.length * self.count

    def singles(self) -> list["Codeword"]:
        """The codewords of a train, with what has been heard of each."""
        words = []
        rest = self.piece
        for number in range(self.count):
            piece, rest = rest.cut(self.piece.size // self.count)
            soft = None if self.soft is None else self.soft[:, number * self.length :][:, : self.length]
            words.append(Codeword(piece, self.rate, self.length, list(self.users), self.seat, soft=soft))
        return words


class Burst(Struct, frozen=True):
    """Bits `start..stop` of a codeword, in so many `symbols` from symbol `at` of an interval."""

    word: Codeword
    start: int
    stop: int
    mode: Mode
    at: int
    symbols: int

    @property
    def numbers(self) -> range:
        """The positions, in its train, of the codewords that this burst has bits of."""
        length = self.word.length
        return range(self.start // length, -(-self.stop // length))

    def singles(self) -> list["Burst"]:
        """The same signal, with a burst for each codeword."""
        if self.word.count == 1:
            return [self]
        words = self.word.singles()
        length = self.word.length
        bursts = []
        at = self.at
        for number in self.numbers:
            start = max(0, self.start - number * length)
            stop = min(length, self.stop - number * length)
            bursts.append(Burst(words[number], start, stop, self.mode, at, self.mode.symbols_for(stop - start)))
            at += bursts[-1].symbols
        return bursts


def fitting_burst(word: Codeword, start: int, end: int, mode: Mode, *, at: int, room: int) -> Burst:
    """A burst of as many of the bits from `start` to `end` as fit before symbol `room`."""
    stop = min(end, start + (room - at) // mode.repeat * mode.bits)
    return Burst(word, start, stop, mode, at, mode.symbols_for(stop - start))


def first_word(
    piece: SubfilePiece, rate: CodeRate, users: list[int], seat: Seat | None = None
) -> tuple[Codeword, SubfilePiece]:
    """The codeword for the start of a piece, and the rest of the piece."""
    length = modes.shortest_code(rate, piece.size)
    first, rest = piece.cut(min(piece.size, fec.payload_bytes(rate, length)))
    return Codeword(first, rate, length, users, seat), rest


class Backlog:
    """Codewords that exist, and then bytes that have none yet. `size` is 0 once it is all sent."""

    def __init__(self, seat: Seat, *, words: Iterable[Codeword] = (), pieces: Iterable[SubfilePiece] = ()) -> None:
        self.seat = seat
        self.user = seat.user
        # What a bit of it is worth, once a scheduler has said.
        self.price = 1.0
        self._words = deque(words)
        self._pieces = deque(pieces)
        self._take_stock()

    @property
    def content(self) -> Hashable:
        """Equal for two backlogs whose streams may carry the very same symbols."""
        piece = self._words[0].piece if self._words else self._pieces[0]
        return piece.part.digest, self.seat.subfile

    def fill(self, sinr_db: float, room: int) -> list[Burst]:
        """The next bursts that fit the room, for as long as they come from the same holders."""
        bursts = []
        at = 0
        for_new_words = modes.fastest(sinr_db)
        while at < room and self._next_holders() == self.holders:
            if not self._words:
                if for_new_words is None or room - at < for_new_words.repeat:
                    break
                self._begin_word(for_new_words, room - at)
            word = self._words[0]
            mode = modes.fastest(sinr_db, word.rate, word.length)
            if mode is None or room - at < mode.repeat:
                break
            burst = fitting_burst(word, word.sent_bits, word.bits, mode, at=at, room=room)
            bursts.append(burst)
            at += burst.symbols
            word.sent_bits = burst.stop % word.bits
            if not word.sent_bits:
                self._words.popleft()
        self._take_stock()
        return bursts

    def symbols_to_finish(self, sinr_db: float, most: int) -> int:
        """The symbols that would empty the backlog with the present holders, but no more than `most`."""
        for_new_words = modes.fastest(sinr_db)
        if for_new_words is None:
            return most
        # A long last piece outlasts the interval, which then need not be cut for this user.
        if len(self._pieces) == 1 and 8 * self._pieces[0].size > most * for_new_words.efficiency:
            return most
        needed = 0
        for rate, length, bits in self._ahead(for_new_words.rate):
            mode = modes.fastest(sinr_db, rate, length)
            if mode is None:
                return most
            needed += mode.symbols_for(bits)
            if needed >= most:
                return most
        return needed

    def _ahead(self, new_rate: CodeRate) -> Iterable[tuple[CodeRate, CodeLength, int]]:
        """The code and the unsent bits of each codeword to come from the present holders."""
        for word in self._words:
            if word.piece.part.holders != self.holders:
                return
            yield word.rate, word.length, word.bits - word.sent_bits
        for piece in self._pieces:
            if piece.part.holders != self.holders:
                return
            size = piece.size
            while size > 0:
                length = modes.shortest_code(new_rate, size)
                yield new_rate, length, length
                size -= fec.payload_bytes(new_rate, length)

    def _begin_word(self, mode: Mode, room: int) -> None:
        """Makes one train of all the full codewords that begin in the room, which saves the work of handling each."""
        piece = self._pieces.popleft()
        payload = fec.payload_bytes(mode.rate, fec.LONGEST)
        bits = room // mode.repeat * mode.bits
        count = min(piece.size // payload, -(-bits // fec.LONGEST))
        if count:
            first, rest = piece.cut(count * payload)
            word = Codeword(first, mode.rate, fec.LONGEST, [self.user], self.seat, count)
        else:
            word, rest = first_word(piece, mode.rate, [self.user], self.seat)
        self._words.append(word)
        if rest.size:
            self._pieces.appendleft(rest)

    def _next_holders(self) -> tuple[int, ...] | None:
        if self._words:
            return self._words[0].piece.part.holders
        return self._pieces[0].part.holders if self._pieces else None

    def _take_stock(self) -> None:
        begun = 0.0
        for word in self._words:
            begun += word.piece.size * (word.bits - word.sent_bits) / word.bits
        self.size = begun + sum(map(_size_of, self._pieces))
        self.holders: tuple[int, ...] = self._next_holders() or ()
        # Those with the fewest holders go first, and among them those with the most left, so that all end together.
        self.urgency = (len(self.holders), -self.size)
