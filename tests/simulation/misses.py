"""A radio that has an agent fetch a file as a miss and send it, whatever else is going on."""

import asyncio

from cachecast.fleet.rpc import answer_in
from protocol import codec, readback
from protocol.control import FetchMisses, ForgetMisses, Radiate, Reply
from protocol.errors import FleetError

PATIENCE_SECONDS = 4


async def ask(world, command):
    """The answer, or None if the controller gives none."""
    if not world.server:
        return None
    try:
        message = await asyncio.wait_for(world.call(command, 2 * PATIENCE_SECONDS), 20 * PATIENCE_SECONDS)
        return message and answer_in(codec.decode(message, Reply), command)
    except (TimeoutError, FleetError):
        return None


async def send_a_miss(world, token):
    """Returns whether the file arrived. What does arrive must be right, and must never reach a disk."""
    tx = world.random.choice(world.journal.members.numbers)
    digest = world.random.choice(world.catalog.digests)
    content = world.files.contents[digest]
    span = digest, 0, len(content)
    order = readback.order_for(span)
    problems = await ask(world, FetchMisses(token, [(tx, span)]))
    signals = await ask(world, Radiate({tx: order}))
    received = signals and readback.bytes_in(signals[tx], order)
    world.verdict.require(received in (None, content), "a miss was sent with wrong bytes")
    # Some radios die before they say so.
    if not world.happens(0.3):
        await ask(world, ForgetMisses(token, [tx]))
    return problems == [""] and received == content


def bytes_in_transit(world):
    return sum(agent._transit.size for tx, agent in world.agents.items() if world.is_running(tx))
