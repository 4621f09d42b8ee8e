"""What a delivery tells its caller."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class UserResult:
    """One request.

    Attributes:
        round: The round that it was in, from 0.
        user: The user who asked, from 0.
        file: The name asked for.
        arrived: Whether the user decoded it byte for byte.
        reason: Why not, or nothing.
        seconds: With `fec`, the time from the start of its round at which the file had arrived.
    """

    round: int
    user: int
    file: str
    arrived: bool
    reason: str = ""
    seconds: float | None = None


@dataclass(frozen=True)
class DeliveryReport:
    """Rounds of requests that were served with real bytes.

    Attributes:
        rounds: How many rounds there were.
        requests: The requests in all of them. A user who asks for nothing is not counted.
        decoded: Those that arrived byte for byte.
        airtime: The mean time of a round, in files. Where sizes differ, the unit is the mean request. With `fec`, it
            counts the streams and the repeats that were really sent, as if every stream were equally fast.
        predicted_airtime: The closed form for the same requests.
        users_at_once: The users that were served in a moment on the air, on average.
        symbol_error_rate: The share of symbols that users got wrong. With `fec`, it is the share of the bytes
            that were sent to them but never decoded.
        file_error_rate: The share of requests that did not arrive.
        unavailable: Files of which some byte has no live holder.
        users: A result for each request.
        notes: What a reader of these figures should know.
        seconds: With `fec`, the mean time of a round: every symbol on the air over the bandwidth, and the backhaul.
        ideal_seconds: With `fec`, the closed form for the same requests. It takes Rayleigh fading of each link's mean
            power, zero-forcing, the same limit on the power, and free pilots.
        retransmissions: The code blocks that were sent again.
        code_blocks: The code blocks that were sent, repeats included.
        round_seconds: With `fec`, the time of each round.
        hit_ratio: The share of requests that were no miss.
        backhaul_bytes: What transmitters fetched for misses, in all rounds together.
        backhaul_seconds: The mean time of a round's busiest backhaul, at the fleet's rate. Other seconds include it.
    """

    rounds: int
    requests: int
    decoded: int
    airtime: float
    predicted_airtime: float
    users_at_once: float
    symbol_error_rate: float
    file_error_rate: float
    unavailable: list[str]
    users: list[UserResult] = field(default_factory=list, repr=False)
    notes: list[str] = field(default_factory=list)
    seconds: float | None = None
    ideal_seconds: float | None = None
    retransmissions: int = 0
    code_blocks: int = 0
    round_seconds: list[float] = field(default_factory=list, repr=False)
    hit_ratio: float = 1.0
    backhaul_bytes: int = 0
    backhaul_seconds: float = 0.0

    @property
    def ok(self) -> bool:
        """Whether every request arrived."""
        return self.decoded == self.requests
