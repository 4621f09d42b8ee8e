"""The virtual clock's network, made worse than TCP ever is."""

import asyncio
from collections import Counter

import msgspec

from cachecast.testbed.virtual.network import VirtualNetwork
from protocol import codec
from protocol.host import clock
from protocol.messages import Carry, Data, Manifest, ManifestPart, ToAgent

USUAL_DELAY = 0.02
LONG_DELAY = 0.4
LONG_SHARE = 0.1
# A manifest's bytes count for this much of a file's.
LISTING_WEIGHT = 1 / 16
# Only two ends that answer each other for ever send more, and such a schedule would never end.
MOST_MESSAGES_A_SECOND = 20_000


def delay(random):
    """Of a message, a plan or a write."""
    return random.random() * (LONG_DELAY if random.random() < LONG_SHARE else USUAL_DELAY)


class UnreliableNetwork(VirtualNetwork):
    def __init__(self, random, verdict):
        super().__init__(byte_scale=1)
        self.random = random
        self.verdict = verdict
        self.sent_by_second = Counter()
        self.loss = 0
        self.repetition = 0
        self.keeps_order = False
        self.connections_made = 0

    def hand_over(self, message, receive):
        self.connections_made += not message
        second = int(clock.now())
        self.sent_by_second[second] += 1
        if self.sent_by_second[second] > MOST_MESSAGES_A_SECOND:
            return self.verdict.fail("messages went back and forth without end")
        if self.keeps_order:
            return receive()
        copies = (self.random.random() >= self.loss) + (self.random.random() < self.repetition)
        for _ in range(copies):
            asyncio.get_running_loop().call_later(delay(self.random), receive)
        return None

    def size_of(self, message):
        """Files are so small here that headers would be all that a link carries."""
        decoded = codec.decode(message, ToAgent)
        if isinstance(decoded, Manifest):
            return len(msgspec.msgpack.encode(decoded.holdings)) * LISTING_WEIGHT
        if isinstance(decoded, ManifestPart):
            return len(decoded.content) * LISTING_WEIGHT
        return sum(len(piece.content) for piece in decoded.pieces) if isinstance(decoded, Data | Carry) else 0
