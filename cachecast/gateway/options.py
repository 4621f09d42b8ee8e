"""Every option of a gateway. A field that is declared with `option` is a flag of `gateway` by that alone."""

import ipaddress
from dataclasses import dataclass
from numbers import Integral

from protocol.errors import InputError
from protocol.options import option
from protocol.quantities import DEFAULT_BANDWIDTH, SEGMENT_BYTES

_LARGEST_SEGMENT = 16 << 20
_HIGHEST_PORT = 65535
_LONGEST_QUEUE = 100_000


@dataclass(frozen=True, kw_only=True)
class GatewayOptions:
    port: int = option(0, "The port to serve on; by default a free one.")
    fec: bool = option(False, "Send every byte through noise, with real codes.")
    snr_db: float | None = option(None, "Take as long as the air would at this SNR; by default the fleet's.")
    bandwidth: float = option(DEFAULT_BANDWIDTH, "In hertz, like 20e6 or 20MHz.", kind="hertz")
    segment: int = option(SEGMENT_BYTES, "The most of a file that one round carries for a user.", kind="bytes")
    max_queue: int = option(256, "The most answers that may be under way. Further requests get 503.")
    host: str = option("127.0.0.1", "The address to serve on. Any but loopback needs --insecure.")
    allow_host: str | None = option(None, "Names that clients may call it by, besides localhost.", metavar="A,B")

    def __post_init__(self) -> None:
        for flag, value, low, high in (
            ("--port", self.port, 0, _HIGHEST_PORT),
            ("--segment", self.segment, 1, _LARGEST_SEGMENT),
            ("--max-queue", self.max_queue, 1, _LONGEST_QUEUE),
        ):
            if not isinstance(value, Integral) or not low <= value <= high:
                raise InputError(f"{flag} must be a whole number from {low} to {high:,}, not {value!r}.")

    @property
    def is_on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"
