"""No code at all: each user takes the nearest point to every symbol that it hears."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cachecast.radio.caches.interface import Caches, Slot
from cachecast.radio.chunk import Chunk
from cachecast.radio.code import NO_LINK, Measures
from cachecast.radio.radio import Radio
from cachecast.radio.transmissions import Transmissions
from cachecast.radio.uncoded import by_slot, by_tick
from cachecast.radio.uncoded.sending import Sending, Usage
from controller.delivery.schedule import Job
from controller.network import Network
from protocol.array_types import ByteArray
from protocol.messages import Modulation
from protocol.modulation import constellation

# A link that is this much weaker than a user's best is lost in the rounding of 32-bit samples.
_FAINTEST_LINK = 1e-8


@dataclass(frozen=True)
class _Engines:
    sending: Sending

    def by_timetable(self, network: Network, passes: Sequence[Sequence[Job]]) -> None:
        by_tick.send(self.sending, network, passes)

    def by_slot(self, caches: Caches, slots: Iterable[Slot]) -> None:
        by_slot.send(self.sending, caches, slots)


class Uncoded:
    """Delivery without a code. `may_err` says that something other than a fault could garble a symbol."""

    def __init__(self, modulation: Modulation, *, may_err: bool) -> None:
        self._modulation = modulation
        self._points = constellation(modulation)
        self._may_err = may_err
        self._usage = Usage()
        self._wrong_symbols = 0

    def expected_symbols(self, transmissions: Transmissions) -> float:
        return transmissions.airtime() * self._points.per_byte

    def begin_round(self, radio: Radio) -> None:
        self._radio = radio

    def usable(self, user: int, holders: list[int]) -> list[int]:
        """The holders that the user hears.

        A holder that the user does not hear gives its stream no room for another null.
        """
        if self._radio.fading.is_even:
            return holders
        power = self._radio.fading.power[user]
        return [tx for tx in holders if power[tx] >= _FAINTEST_LINK * power[holders].max()]

    def unreachable(self, transmissions: Transmissions) -> dict[int, str]:
        if self._radio.fading.is_even:
            return {}
        power = self._radio.fading.power
        streams = [(part, part.user) for job in transmissions.jobs for part in job]
        streams += [(part, user) for part, users in transmissions.broadcasts.items() for user in users]
        return {user: NO_LINK for part, user in streams if not power[user, part.holders].any()}

    def send(self, chunk: Chunk, transmissions: Transmissions) -> dict[int, str]:
        radio = self._radio
        sending = Sending(radio=radio, modulation=self._modulation, chunk=chunk, usage=self._usage)
        pilots_before = radio.air.pilot_symbols
        for part, users in transmissions.broadcasts.items():
            by_slot.broadcast(sending, part, users)
        for caches, passes in transmissions.passes.items():
            caches.send_uncoded(_Engines(sending), passes, chunk.start)
        self._usage.on_air += (radio.air.pilot_symbols - pilots_before) / self._points.per_byte
        return {}

    def note_errors(self, received: ByteArray, sent: ByteArray) -> None:
        self._wrong_symbols += int((self._points.labels(received) != self._points.labels(sent)).sum())

    def seconds_of(self, user: int) -> float | None:
        return None

    def measures(self) -> Measures:
        usage = self._usage
        return Measures(
            airtime=usage.on_air,
            users_at_once=usage.served / max(1, usage.on_air),
            symbol_error_rate=self._wrong_symbols / max(1, usage.served * self._points.per_byte),
        )

    def notes(self) -> list[str]:
        if self._wrong_symbols and self._may_err:
            return ["Without a code, one wrong symbol loses a file. --fec gets files through noise."]
        return []
