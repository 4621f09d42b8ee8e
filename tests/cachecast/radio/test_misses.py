"""Who fetches a round's misses, with agents that fail as they are told to."""

from cachecast.radio.caches.by_state import StateCaches
from cachecast.radio.misses import RoundMisses
from cachecast.radio.transmissions import Wanted
from protocol.control import Location
from protocol.messages import OFFLINE
from tests.helpers import SMALL

MISS = Wanted(Location(b"film", size=1000, group=1, cut=0, holders={}), 1, StateCaches(SMALL))


class Agents:
    def __init__(self, problems):
        self.problems = problems
        self.asked = []
        self.told_to_forget = []

    def fetch_misses(self, token, misses):
        self.asked += [tx for tx, _ in misses]
        return [self.problems.get(tx, "") for tx, _ in misses]

    def forget_misses(self, token, transmitters):
        self.told_to_forget += transmitters


def test_a_fetcher_that_fails_gives_way_to_the_next_and_only_what_arrived_is_counted():
    agents = Agents({0: "the origin is down"})
    misses = RoundMisses(agents, [0, 1, 2], None)
    with misses.carried([MISS, None, MISS], 600, 1200, ()) as (held, lost):
        assert [wanted and list(wanted.file.holders) for wanted in held] == [[1], None, [1]]
        assert lost == {}
        assert agents.told_to_forget == []
    assert agents.asked == agents.told_to_forget == [0, 1]
    assert misses.bytes_by_tx == {1: 400}


def test_a_miss_fails_with_its_reason_after_three_tries():
    agents = Agents(dict.fromkeys(range(5), "the origin is down"))
    with RoundMisses(agents, range(5), None).carried([MISS], 0, 1000, ()) as (held, lost):
        assert held == [None]
        assert lost == {0: "its file is a miss, which tx-2 could not fetch: the origin is down"}
    assert agents.asked == [0, 1, 2]


def test_an_absent_agent_costs_no_try_and_is_not_asked_again():
    agents = Agents(dict.fromkeys(range(4), OFFLINE))
    misses = RoundMisses(agents, range(5), None)
    for start in 0, 500:
        with misses.carried([MISS], start, start + 500, ()) as (_, lost):
            assert lost == {}
    assert agents.asked == [0, 1, 2, 3, 4, 4]
