"""Samples that reach the receivers through shared memory."""

import os
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from cachecast.radio.orders import Silence, radiate
from cachecast.radio.sample_pool import SamplePool
from protocol.host import shared_memory
from protocol.host.shared_memory import SharedMemory
from protocol.messages import NO_ANSWER, Signal, TransmitCoded

ORDER = TransmitCoded(length=3, blocks=[], bursts=[])
NOTHING = memoryview(b"")


class Agents:
    """tx-0 uses its mailbox, and tx-1 is on another machine. Each sample is the number of the call."""

    calls_at_once = 1

    def __init__(self):
        self.sample_pool = SamplePool(may_share=True)
        self.mailboxes = []
        self.problem = ""

    def radiate(self, orders):
        self.mailboxes.append(orders[0].mailbox)
        samples = np.full(3, len(self.mailboxes), "<c8").view(np.uint8).data
        assert shared_memory.put(samples, orders[0].mailbox)
        return {0: Signal(0, NOTHING, self.problem, mailed=len(samples)), 1: Signal(0, samples)}

    def signals(self):
        return radiate(self, {0: ORDER, 1: ORDER}, {0: 3, 1: 3})


def test_memory_is_used_again_only_once_nothing_reads_it():
    agents = Agents()
    part_of_first = agents.signals()[0][1:]
    second = agents.signals()
    assert part_of_first.tolist() == [1, 1]
    assert [samples.tolist() for samples in second.values()] == [[2, 2, 2]] * 2
    del part_of_first
    agents.signals()
    assert agents.mailboxes[2] == agents.mailboxes[0] != agents.mailboxes[1]


def test_a_frozen_agent_that_wakes_cannot_spoil_a_later_signal():
    agents = Agents()
    agents.problem = NO_ANSWER
    with pytest.raises(Silence):
        agents.signals()
    agents.problem = ""
    later = agents.signals()
    shared_memory.put(memoryview(bytes(24)), agents.mailboxes[0])
    assert later[0].tolist() == [2, 2, 2]


def test_a_short_answer_is_no_signal():
    answers = {0: Signal(0, NOTHING, mailed=16), 1: Signal(0, memoryview(bytes(23)))}
    agents = SimpleNamespace(calls_at_once=1, sample_pool=SamplePool(may_share=True), radiate=lambda orders: answers)
    with pytest.raises(Silence) as silence:
        radiate(agents, {0: ORDER, 1: ORDER}, {0: 3, 1: 3})
    assert silence.value.reasons == dict.fromkeys(answers, "its signal is cut short")


def test_an_agent_writes_only_within_the_memory_that_was_made_for_it(tmp_path):
    memory = SharedMemory(4096)
    right = memory.mailbox(4090)
    (tmp_path / "precious").write_bytes(b"precious")
    with (tmp_path / "precious").open("r+b") as precious:
        wrong = [
            replace(right, token="0" * 32),
            replace(right, descriptor=precious.fileno(), offset=0),
            replace(right, pid=1 << 40),
            replace(right, offset=4096),
            replace(right, offset=1 << 62),
        ]
        assert [shared_memory.put(memoryview(b"wrong"), mailbox) for mailbox in wrong] == [False] * len(wrong)
    assert shared_memory.put(memoryview(b"right"), right)
    assert memory.content[:] == bytes(4090) + b"right\0"
    assert os.fstat(right.descriptor).st_size == 4096
    assert (tmp_path / "precious").read_bytes() == b"precious"
