import msgpack
import pytest

from protocol import codec
from protocol.messages import Fetch, FromAgent, Manifest, ToAgent

DIGEST = bytes(32)
REPORT = {"type": "report", "name": "tx-0", "session": "a", "serial": 1}


def test_the_wire_is_plain_msgpack_as_documented():
    assert msgpack.unpackb(codec.encode(Fetch(7, [(DIGEST, 0, 9)]))) == [
        1,
        {"type": "fetch", "id": 7, "spans": [[DIGEST, 0, 9]], "direct": False},
    ]
    fields = {"fleet": "f", "ticket": 1, "step": 2, "epoch": 3, "capacity": 9}
    packed = msgpack.packb([1, {"type": "manifest", "holdings": {DIGEST: [[0, 9]]}, "from_the_future": 1} | fields])
    assert codec.decode(packed, ToAgent) == Manifest(holdings={DIGEST: ((0, 9),)}, **fields)


BAD_MESSAGES = {
    "garbage": b"\xc1\xff",
    "cut short": msgpack.packb([1, REPORT])[:-3],
    "trailing bytes": msgpack.packb([1, REPORT]) + b"\0",
    "wrong version": msgpack.packb([2, REPORT]),
    "unknown type": msgpack.packb([1, {"type": "exec"}]),
    "wrong type": msgpack.packb([1, REPORT | {"serial": "1"}]),
    "negative": msgpack.packb([1, REPORT | {"used": -1}]),
    "path for a name": msgpack.packb([1, REPORT | {"name": "../x"}]),
    "newline in a name": msgpack.packb([1, REPORT | {"name": "tx-0\n"}]),
    "path for a hash": msgpack.packb([1, {"type": "fetch", "id": 1, "spans": [["../../etc/hosts", 0, 9]]}]),
    "overlapping ranges": msgpack.packb([1, REPORT | {"held": {DIGEST: [[0, 9], [5, 12]]}}]),
    "greedy fetch": msgpack.packb([1, {"type": "fetch", "id": 1, "spans": [[DIGEST, 0, 1 << 20]] * 5}]),
    "deep": b"\x92\x01" + b"\x91" * 100_000 + b"\0",
    "claims four billion items": b"\x92\x01" + b"\xdd\xff\xff\xff\xff" * 500,
    "not UTF-8": b"\x92\x01\x81\xa4type\xa2\xff\xfe",
}


@pytest.mark.parametrize("kind", BAD_MESSAGES)
def test_a_bad_message_is_refused(kind):
    assert codec.decode(msgpack.packb([1, REPORT]), FromAgent).name == "tx-0"
    with pytest.raises(codec.BadMessage):
        codec.decode(BAD_MESSAGES[kind], FromAgent)
