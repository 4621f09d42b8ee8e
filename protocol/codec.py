"""Messages to bytes and back: a msgpack array of the protocol version and the message."""

from functools import cache
from typing import Any

import msgpack
import msgspec

from protocol.control import Radiate
from protocol.messages import TransmitCoded

VERSION = 1
MAX_MESSAGE_BYTES = 128 << 20

_ENVELOPE = msgspec.msgpack.Decoder(tuple[int, msgspec.Raw])


class BadMessage(ValueError):
    pass


def encode(message: object) -> memoryview:
    """The packer's own buffer, which saves copying megabytes of content once more. It needs msgpack 1.1."""
    if isinstance(getattr(message, "request", message), Radiate | TransmitCoded):
        # These have thousands of small structs, each of which msgpack would bring back to Python.
        return memoryview(msgspec.msgpack.encode((VERSION, message)))
    packer = msgpack.Packer(default=_plain, autoreset=False)
    packer.pack((VERSION, message))
    data: memoryview = packer.getbuffer()
    return data


def decode(data: bytes | memoryview, expected: Any) -> Any:
    """msgspec checks types while it parses, so a hostile message is refused before it is built."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise BadMessage(f"over {MAX_MESSAGE_BYTES >> 20} MiB")
    try:
        version, body = _ENVELOPE.decode(data)
        if version == VERSION:
            return _decoder(expected).decode(body)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError, OverflowError) as error:
        raise BadMessage(ascii(str(error))[1:-1][:200]) from None
    raise BadMessage(f"protocol version {version}, where this side speaks {VERSION}")


@cache
def _decoder(expected: Any) -> "msgspec.msgpack.Decoder[Any]":
    return msgspec.msgpack.Decoder(expected)


def _plain(value: object) -> object:
    if not isinstance(value, msgspec.Struct):
        return msgspec.to_builtins(value)
    config = value.__struct_config__
    if config.array_like:
        return msgspec.structs.astuple(value)
    return ({"type": config.tag} if config.tag else {}) | msgspec.structs.asdict(value)
