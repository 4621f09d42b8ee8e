"""The files in `released` were recorded from releases, and are never edited."""

from pathlib import Path

import msgpack
import pytest

from protocol import codec, control, messages, results
from tests.promises import surface

RELEASED = Path(__file__).with_name("released")
RELEASES = "678a5a1", "0882e01", "ca8090f", "2b4524d"
WIRE = [line.split() for path in sorted(RELEASED.glob("wire-*.txt")) for line in path.read_text().splitlines()]


@pytest.mark.slow
def test_everything_that_was_released_is_still_offered(tmp_path):
    promised = {line for release in RELEASES for line in (RELEASED / f"{release}.txt").read_text().splitlines()}
    assert sorted(promised - surface.promises(tmp_path)) == []


def test_a_renamed_reordered_or_newly_required_argument_breaks_a_promise_and_an_added_one_does_not():
    promised = set(surface.signature("f", lambda a, b=1: None))
    assert promised <= set(surface.signature("f", lambda a, b=1, *, c=2: None))
    for changed in lambda a, c=1: None, lambda a, c=2, b=1: None, lambda a, b=1, *, c: None, lambda a, b=2: None:
        assert not promised <= set(surface.signature("f", changed))


def contains(new, old):
    if isinstance(old, dict):
        return all(key in new and contains(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(contains, new, old))
    # Sums may be taken in another order.
    return new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old)


@pytest.mark.parametrize(("kind", "name", "recorded"), WIRE, ids=[name for _, name, _ in WIRE])
def test_a_message_of_version_1_decodes_and_is_sent_again_with_all_its_keys(kind, name, recorded):
    message = codec.decode(bytes.fromhex(recorded), (vars(results) | vars(control) | vars(messages))[kind])
    assert type(getattr(message, "request", message)).__name__ == name
    new, old = (
        msgpack.unpackb(data, strict_map_key=False) for data in (codec.encode(message), bytes.fromhex(recorded))
    )
    assert contains(new, old)
