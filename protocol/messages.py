"""What an agent and the controller say to each other. docs/protocol.md gives the rules."""

import re
from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from protocol import ranges
from protocol.errors import InputError
from protocol.ranges import CHUNK_BYTES, Holdings, Ranges

Count: TypeAlias = Annotated[int, Meta(ge=0, le=1 << 62)]
Token: TypeAlias = Annotated[str, Meta(max_length=64, pattern=r"\A[\w.-]*\Z")]
Text: TypeAlias = Annotated[str, Meta(max_length=1000)]
Hash: TypeAlias = Annotated[bytes, Meta(min_length=32, max_length=32)]
WireSpan: TypeAlias = tuple[Hash, Count, Count]
Modulation: TypeAlias = Literal["bpsk", "qpsk", "16qam", "256qam"]

CodeRate: TypeAlias = Literal["1/2", "2/3", "3/4", "5/6"]
CodeLength: TypeAlias = Literal[576, 1152, 2304]
SymbolBits: TypeAlias = Literal[2, 4, 6, 8]

# The feature of an agent that takes `TransmitCoded`.
FEC = "fec"
# The feature of an agent that takes a `CodeBlock` with the payloads of several codewords.
TRAIN = "train"
# The feature of an agent that was started with an origin, and takes `Directions`.
ORIGIN = "origin"
# The feature of an agent that takes `Carry` and `Forget`.
MISS = "miss"
# An agent has at most this much of misses in its memory. What no order has used for so long is forgotten.
MAX_TRANSIT_BYTES = 64 << 20
TRANSIT_SECONDS = 60.0
MAX_AGENTS = 10_000
MAX_REPEAT = 32
# An agent has at most this many fetches unanswered or unwritten, each within these two limits.
FETCH_WINDOW = 4
MAX_FETCH_BYTES = 4 << 20
MAX_SPANS_PER_FETCH = 1024


# How a report's problem begins when the agent's disk takes nothing.
CANNOT_WRITE = "cannot write to its store"
# The problems of a signal whose agent is not connected, or is connected but silent.
OFFLINE = "it is offline"
NO_ANSWER = "it does not answer, so it may be frozen"


class Message(Struct, frozen=True, tag=str.lower):
    pass


class Report(Message, frozen=True, kw_only=True):
    """All that the controller needs to know of an agent. Sent on every change, and as its heartbeat."""

    name: Token
    session: Token
    previous_session: Token = ""
    serial: Count
    pid: Count = 0
    fleet: Token = ""
    ticket: Count = 0
    step: Count = 0
    refused_step: Count = 0
    epoch: Count = 0
    capacity: Count | None = None
    used: Count = 0
    missing: Count = 0
    fetched: Count = 0
    revision: Count = 0
    held: Holdings | None = None
    problem: Text = ""
    bad_messages: Count = 0
    features: Annotated[list[Token], Meta(max_length=32)] = []
    # As much of `fetched` as came from the origin.
    from_origin: Count = 0
    # The listing that it is being sent in parts, and how much of that it has. None says that it takes no parts.
    listing: Annotated[bytes, Meta(max_length=32)] = b""
    listed: Count | None = None

    def __post_init__(self) -> None:
        ranges.check(self.held or {})


class Ack(Message, frozen=True):
    """Admits an agent under a ticket, and names the revision of its holdings that is known."""

    ticket: Count
    revision: Count | None = None
    heartbeat: Annotated[float, Meta(ge=0.01, le=3600)] = 3.0


class Refusal(Message, frozen=True):
    reason: Text
    # Whether the agent has left the fleet for good, and so has nothing more to do.
    retired: bool = False


class Reuse(Struct, frozen=True, array_like=True, gc=False):
    """The file `new` has the same bytes as the file `old` in these ranges."""

    old: Hash
    new: Hash
    same: Ranges


class Manifest(Message, frozen=True, kw_only=True):
    """Everything that one agent should hold, most urgent first."""

    fleet: Token
    ticket: Count
    step: Count
    epoch: Count
    capacity: Count
    holdings: Holdings
    fetch_bytes: Annotated[int, Meta(ge=1, le=MAX_FETCH_BYTES)] = MAX_FETCH_BYTES
    reuse: list[Reuse] = []

    def __post_init__(self) -> None:
        ranges.check(self.holdings)
        for reuse in self.reuse:
            ranges.check({reuse.new: reuse.same})


class ManifestPart(Message, frozen=True, kw_only=True):
    """A manifest whose holdings and reuse are left out of its `head`, and bytes of their `listing` from `start` on."""

    head: Manifest
    listing: Hash
    size: Count
    start: Count
    content: bytes


class Fetch(Message, frozen=True):
    id: Count
    spans: Annotated[list[WireSpan], Meta(max_length=MAX_SPANS_PER_FETCH)]
    # The agent would rather have `Directions` than `Data`.
    direct: bool = False

    def __post_init__(self) -> None:
        if any(start >= stop or start // CHUNK_BYTES != (stop - 1) // CHUNK_BYTES for _, start, stop in self.spans):
            raise ValueError("a span must lie within one chunk")
        if sum(stop - start for _, start, stop in self.spans) > MAX_FETCH_BYTES:
            raise ValueError(f"a fetch may ask for {MAX_FETCH_BYTES >> 20} MiB")


class Piece(Struct, frozen=True, array_like=True, gc=False):
    digest: Hash
    start: Count
    hash: Hash
    # A view of the message that it came in, so that it is not copied on its way to the disk.
    content: Annotated[memoryview, Meta(min_length=1, max_length=CHUNK_BYTES)]

    @property
    def span(self) -> ranges.Span:
        return self.digest, self.start, self.start + len(self.content)


class Data(Message, frozen=True):
    """Answers a fetch. What the library cannot give now is left out."""

    id: Count
    pieces: Annotated[list[Piece], Meta(max_length=MAX_SPANS_PER_FETCH)]


class Source(Struct, frozen=True, array_like=True, gc=False):
    """Bytes `start..stop` lie in a chunk with this `hash`, of the origin's file with this `name` and `size`."""

    digest: Hash
    start: Count
    stop: Count
    name: Annotated[str, Meta(max_length=4096)]
    size: Count
    hash: Hash

    @property
    def span(self) -> ranges.Span:
        return self.digest, self.start, self.stop

    @property
    def chunk_start(self) -> int:
        return self.start - self.start % CHUNK_BYTES

    @property
    def is_whole_chunk(self) -> bool:
        return self.start == self.chunk_start and self.stop == min(self.size, self.start + CHUNK_BYTES)


class Directions(Message, frozen=True):
    """Answers a direct fetch. It never says where the origin is."""

    id: Count
    sources: Annotated[list[Source], Meta(max_length=MAX_SPANS_PER_FETCH)]


class Audit(Message, frozen=True):
    """Re-read the disk. With `repair`, forget what is bad, so that it is fetched again."""

    id: Count
    repair: bool = False


class Findings(Message, frozen=True):
    id: Count
    intact: list[tuple[Hash, Count, Count, Hash]]
    problems: list[Text]


class Stream(Struct, frozen=True, array_like=True, gc=False):
    """Bytes `start..stop` of a file for a user of `state`, from the `offset`-th of each subfile on."""

    digest: Hash
    start: Count
    stop: Count
    state: Count
    offset: Count
    real: float
    imaginary: float


class Mailbox(Struct, frozen=True, array_like=True, gc=False):
    """Where an agent on the receivers' machine may put its samples: at `offset` in a memory file of a process."""

    pid: Count
    descriptor: Count
    token: Token
    offset: Count


class Transmit(Message, frozen=True, kw_only=True):
    """Send `length` bytes of each stream in the slots led by subfiles `first` up to `last`.

    `only` has a bit for each of those slots, and lets the agent leave out the samples of those whose bit is 0.
    """

    id: Count = 0
    states: Annotated[int, Meta(ge=1, le=10_000)]
    states_per_subfile: Count
    first: Count
    last: Count
    length: Annotated[int, Meta(ge=1)]
    modulation: Modulation
    streams: Annotated[list[Stream], Meta(max_length=100_000)]
    only: bytes = b""
    mailbox: Mailbox | None = None


class CodeBlock(Struct, frozen=True, array_like=True, gc=False):
    """One block: `count` bytes out of `start..stop` of a file, every `stride`-th from byte `first`, and their code.

    In the longest code it may be a train: bytes that fill several codewords, whose bits are numbered through.
    """

    digest: Hash
    start: Count
    stop: Count
    first: Count
    stride: Annotated[int, Meta(ge=1, le=1 << 62)]
    count: Count
    rate: CodeRate
    length: CodeLength


class CodeBurst(Struct, frozen=True, array_like=True, gc=False):
    """Bits `start..stop` of a block's codeword, as symbols of so many `bits`, from sample `at`."""

    block: Count
    start: Count
    stop: Count
    bits: SymbolBits
    repeat: Annotated[int, Meta(ge=1, le=MAX_REPEAT)]
    at: Count
    real: float
    imaginary: float


class TransmitCoded(Message, frozen=True, kw_only=True):
    """Send `length` samples: the sum of the bursts."""

    id: Count = 0
    length: Count
    blocks: Annotated[list[CodeBlock], Meta(max_length=50_000)]
    bursts: Annotated[list[CodeBurst], Meta(max_length=100_000)]
    mailbox: Mailbox | None = None


class Carry(Message, frozen=True, kw_only=True):
    """Check these bytes of a miss, and keep them in memory for the orders that follow. `sources` are to be downloaded.

    The answer is a signal with no samples.
    """

    id: Count = 0
    token: Token
    pieces: Annotated[list[Piece], Meta(max_length=MAX_SPANS_PER_FETCH)] = []
    sources: Annotated[list[Source], Meta(max_length=MAX_SPANS_PER_FETCH)] = []


class Forget(Message, frozen=True):
    """Drop all that was carried under this token."""

    token: Token


class Signal(Message, frozen=True):
    """Little-endian complex64 samples, slot by slot, or why there are none.

    Where the samples were put in the order's mailbox instead, `mailed` counts their bytes.
    """

    id: Count
    samples: memoryview
    problem: Text = ""
    mailed: Count = 0


FromAgent: TypeAlias = Report | Fetch | Findings | Signal
ToAgent: TypeAlias = (
    Ack | Refusal | Manifest | ManifestPart | Data | Directions | Audit | Transmit | TransmitCoded | Carry | Forget
)


def agent_name(tx: int) -> str:
    return f"tx-{tx}"


def agent_names(txs: list[int], most: int = 8) -> str:
    more = f" and {len(txs) - most:,} more" if len(txs) > most else ""
    return ", ".join(map(agent_name, txs[:most])) + more


def number_in(name: str) -> int | None:
    """The inverse of `agent_name`, or None for any other text."""
    found = re.fullmatch(r"tx-(0|[1-9][0-9]{0,5})", name)
    return int(found[1]) if found else None


def tx_number(name: str, transmitters: int) -> int:
    """The number of an agent whose name a user typed."""
    number = number_in(str(name))
    if number is None or number >= transmitters:
        raise InputError(f"This fleet has no agent named {name!r}. Its agents are tx-0 to tx-{transmitters - 1}.")
    return number
