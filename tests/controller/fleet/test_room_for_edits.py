"""Which copies give way to the new versions of edited files, by hand.

Every file has 10 bytes. A capital is an old version, and its small letter the new one.
"""

import pytest

from controller.fleet.coverage import Coverage
from controller.fleet.edits import Edits
from controller.fleet.target import EarlierVersion, Target
from controller.fleet.transmitter import Transmitter
from controller.placement.holders import by_file

SIZE = 10


def holdings(letters):
    return {letter.encode(): ((0, SIZE),) for letter in letters}


def exchanges(held, wanted, files_of_room, **target):
    """What tx-0 gives up and takes, and whether that leaves a gap."""
    olds = sorted({letter for letters in held for letter in letters if letter.isupper()})
    versions = tuple(EarlierVersion(old, old.encode(), SIZE, [], old.lower().encode(), ()) for old in olds)
    capacities = dict.fromkeys(range(len(held)), files_of_room * SIZE)
    assigned = by_file(dict(enumerate(map(holdings, wanted))))
    target = Target(1, assigned, capacities, files_of_room * SIZE, earlier_versions=versions, **target)
    safe = by_file(dict(enumerate(map(holdings, held))))
    tx = Transmitter(0, 0.0, safe=holdings(held[0]), staying=holdings(filter(str.isupper, held[0])))
    tx.want(holdings(wanted[0]))
    found = Edits(target, safe, Coverage(safe, target)).exchanges([tx])
    return [(b"".join(each.given_up).decode(), b"".join(each.taken).decode(), each.leaves_a_gap) for each in found]


@pytest.mark.parametrize(("room", "expected"), [(4, []), (3, [("A", "a", False)]), (2, [("AB", "ab", False)])])
def test_only_as_many_old_copies_give_way_as_the_room_needs(room, expected):
    assert exchanges(["AB", "AB"], ["ab", "ab"], room) == expected


def test_nothing_gives_way_on_a_transmitter_that_lacks_nothing():
    assert exchanges(["Ab", "A"], ["b", "a"], 1) == []


def test_a_spare_copy_lends_its_room_before_a_sole_copy_gives_way():
    assert exchanges(["Ab", "b"], ["ab", "b"], 2) == [("b", "a", False)]
    # A file that is merely new has no claim to that room.
    assert exchanges(["Cb", "b"], ["abc", "b"], 3) == [("b", "c", False)]


def test_a_sole_copy_gives_way_to_its_own_new_version():
    assert exchanges(["A", "b"], ["a", "b"], 1) == [("A", "a", True)]


@pytest.mark.parametrize(
    ("target", "expected"), [({}, []), ({"stalls": 1}, [("A", "", True)]), ({"pinned": True}, [("A", "", True)])]
)
def test_a_sole_copy_whose_new_version_goes_elsewhere_gives_way_only_as_a_last_resort(target, expected):
    assert exchanges(["A", "b"], ["b", "a"], 1, **target) == expected
