"""LDPC codes, with rates that follow the channel, and repeats of what fails."""

from cachecast.radio.chunk import Chunk
from cachecast.radio.code import Measures
from cachecast.radio.fec.sender import Hopeless, Sender
from cachecast.radio.fec.usage import CodeUsage
from cachecast.radio.radio import Radio
from cachecast.radio.transmissions import Transmissions
from controller.delivery.ideal import IdealTime
from controller.delivery.link import Link
from protocol import fec, modes
from protocol.array_types import ByteArray, FloatArray
from protocol.control import Location
from protocol.errors import FleetError, InputError
from protocol.messages import FEC, MAX_AGENTS, TRAIN, tx_number
from protocol.results import Status

MAX_CODE_BLOCKS = 2_000_000
# Real codes stay under this many times the closed form.
_MOST_SLOWDOWN = 3
# Blocks that are less full than this are worth a note.
_WELL_FILLED = 0.8


def check_can_encode(status: Status, rounds: list[list[Location | None]], subfiles: int) -> None:
    # The first release has no `least_copies`, and cannot pass these orders on.
    if status.least_copies is None:
        raise FleetError("--fec needs a newer controller than this one. Upgrade it, or deliver without --fec.")
    unable = [agent.name for agent in status.agents if agent.online and agent.used_bytes and FEC not in agent.features]
    if unable:
        raise FleetError(
            f"--fec needs agents that can encode, and these cannot: {', '.join(unable)}. Upgrade or drain them, or "
            "deliver without --fec."
        )
    largest_payload = fec.payload_bytes("5/6", modes.LENGTHS[-1])
    for files in rounds:
        if sum(min(file.size, subfiles) + file.size // largest_payload for file in files if file) > MAX_CODE_BLOCKS:
            raise InputError(
                f"A round would take over the limit of {MAX_CODE_BLOCKS:,} code blocks. Use fewer states or users, or "
                "smaller files."
            )


class Ldpc:
    """Delivery with LDPC codes, by the agents of a `status`. `power` and `power_shares` are as for `IdealTime`."""

    def __init__(
        self, status: Status, link: Link, coherence: int, power: FloatArray | None, power_shares: int | None
    ) -> None:
        self._takes_trains = {tx_number(agent.name, MAX_AGENTS) for agent in status.agents if TRAIN in agent.features}
        self._link = link
        self._coherence = coherence
        self._usage = CodeUsage()
        self._power_shares = power_shares
        self._ideal = IdealTime(Link(link.snr_db), power, power_shares=power_shares)
        self._ideal_symbols = 0.0
        # The closed form knows what a poor estimate costs only where users are all alike.
        self._imperfect = IdealTime(link) if link.csi_error and power is None else None
        self._imperfect_symbols = 0.0
        self._shortfall_db = 0.0
        self._why_hopeless = ""

    def expected_symbols(self, transmissions: Transmissions) -> float:
        return _MOST_SLOWDOWN * transmissions.ideal_symbols(self._imperfect or self._ideal)

    def begin_round(self, radio: Radio) -> None:
        self._fading = radio.fading
        self._usage.end_turn()
        self._sender = Sender(radio, self._link, self._coherence, self._usage, self._takes_trains)

    def usable(self, user: int, holders: list[int]) -> list[int]:
        """All the holders, since the scheduler finds out how many streams they can carry."""
        return holders

    def unreachable(self, transmissions: Transmissions) -> dict[int, str]:
        return self._sender.unreachable(transmissions)

    def send(self, chunk: Chunk, transmissions: Transmissions) -> dict[int, str]:
        lost = {}
        first_block = self._fading.present_block
        try:
            if not self._why_hopeless:
                lost = self._sender.send(chunk, transmissions)
        except Hopeless as error:
            self._why_hopeless = f"the link is hopeless: {error}"
        self._shortfall_db = self._sender.adaptation.shortfall_db
        power = self._fading.source.power_in(range(first_block, self._fading.present_block + 1))
        self._ideal_symbols += transmissions.ideal_symbols(
            self._ideal if power is None else IdealTime(self._ideal.link, power, power_shares=self._power_shares)
        )
        if self._imperfect and not any(caches.fixes_runs for caches in transmissions.passes):
            self._imperfect_symbols += transmissions.ideal_symbols(self._imperfect)
        return dict.fromkeys(transmissions.users, self._why_hopeless) if self._why_hopeless else lost

    def note_errors(self, received: ByteArray, sent: ByteArray) -> None:
        """Counts the bytes that passed their CRC and are wrong all the same."""
        self._usage.delivered_bytes -= int((received != sent).sum())

    def seconds_of(self, user: int) -> float | None:
        return self._sender.finished_at.get(user, 0) / self._link.bandwidth

    def measures(self) -> Measures:
        usage = self._usage
        return Measures(
            airtime=usage.airtime,
            users_at_once=usage.served_symbols / max(1, usage.symbols),
            symbol_error_rate=(usage.sent_bytes - usage.delivered_bytes) / max(1, usage.sent_bytes),
            symbols=usage.symbols,
            ideal_symbols=self._ideal_symbols,
            code_blocks=usage.blocks,
            retransmissions=usage.retransmissions,
        )

    def notes(self) -> list[str]:
        usage = self._usage
        notes = [f"Delivery stopped, as {self._why_hopeless}."] if self._why_hopeless else []
        if usage.payload < _WELL_FILLED * usage.room:
            notes.append(
                f"Subfiles are so short that padding fills {1 - usage.payload / usage.room:.0%} of the code blocks, "
                "and rules the time. Use larger files or fewer states."
            )
        if self._imperfect_symbols and self._ideal_symbols:
            cost = self._imperfect_symbols / self._ideal_symbols
            notes.append(
                f"In the closed form, a --csi-error of {self._link.csi_error:g} makes a round take {cost:.2f} times as "
                "long."
            )
        if self._shortfall_db and not self._why_hopeless:
            notes.append(
                f"The pilots show the channel to be {self._shortfall_db:.1f} dB worse than the SNR that was given, and "
                "rates were chosen for that."
            )
        return notes
