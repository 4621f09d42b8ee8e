"""The kernel of uncoded receivers, beside a plain account of what each user hears."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

from cachecast.radio.chunk import Chunk
from cachecast.radio.uncoded.receivers import UncodedReceivers
from controller.delivery.schedule import Lane, Part
from protocol.modulation import constellation
from protocol.subfiles import Layout, Slots

FILE_BYTES = 70
STEPS = 3


def complex_normal(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def symbols_on_air(lanes, per_subfile, per_byte):
    """For each symbol in order: the state, and the place of its byte in its file, of each stream that is sent."""
    subsets = sorted(combinations(range(len(lanes)), per_subfile), key=lambda subset: subset[::-1])
    slots = [(*lowest, top) for lowest in subsets for top in range(max(lowest, default=-1) + 1, len(lanes))]
    for slot in slots:
        by_step = [{} for _ in range(STEPS)]
        for state in slot:
            subfile = subsets.index(tuple(other for other in slot if other != state))
            for part, offset in lanes[state]:
                places = [at for at in range(part.start, part.stop) if at % len(subsets) == subfile]
                for streams, at in zip(by_step, places[offset:], strict=False):
                    streams[part.user] = (state, at)
        if by_step[0]:
            yield from ((streams, symbol) for streams in by_step for symbol in range(per_byte))


@pytest.mark.parametrize("modulation", ["bpsk", "16qam", "256qam"])
@pytest.mark.parametrize(("users_by_state", "per_subfile"), [([3], 0), ([2, 5, 1], 1), ([1, 0, 6, 2, 4], 2)])
def test_a_user_subtracts_the_streams_of_the_other_states_and_keeps_the_nearest_point(
    users_by_state, per_subfile, modulation
):
    random = np.random.default_rng(len(users_by_state))
    points = constellation(modulation)
    users = sum(users_by_state)
    numbers = iter(range(users))
    lanes = [[lane_for(next(numbers), random) for _ in range(count)] for count in users_by_state]
    library = random.integers(256, size=(users, FILE_BYTES), dtype=np.uint8)
    # What is on the air for a user is not its file, so that a kernel which read the library could not pass.
    meant = random.integers(256, size=(users, FILE_BYTES), dtype=np.uint8)
    gains = complex_normal(random, users, users) + 3 * np.eye(users)

    expected = np.zeros_like(library)
    heard = []
    for streams, symbol in symbols_on_air(lanes, per_subfile, points.per_byte):
        heard.append(np.zeros(users, dtype=complex))
        for user, (state, at) in streams.items():
            expected[user, at] = meant[user, at]
            heard[-1][user] = gains[user, user] * points.points[meant[user, at], symbol]
            for other, (other_state, other_at) in streams.items():
                if other_state != state:
                    heard[-1][user] += gains[user, other] * points.points[library[other, other_at], symbol]

    mixing = np.linalg.qr(complex_normal(random, users, users))[0]
    hearing = SimpleNamespace(
        inputs=list((mixing.conj().T @ np.array(heard).T).astype(np.complex64)),
        gains_of=lambda listeners: (mixing[listeners], gains[listeners]),
        noise=lambda samples: (0.005 * complex_normal(random, samples)).astype(np.complex64),
    )
    starts = np.arange(users) * FILE_BYTES
    chunk = Chunk(
        start=0,
        ends={bytes([user]): FILE_BYTES for user in range(users)},
        library=library.ravel(),
        library_at={bytes([user]): int(starts[user]) for user in range(users)},
        received=np.zeros(library.size, dtype=np.uint8),
        received_at=starts,
    )
    layout = Layout(len(lanes), per_subfile)
    UncodedReceivers(Slots(layout, 0, layout.subfiles), lanes, STEPS, chunk).decode(hearing, points)
    assert expected.any()
    assert chunk.received.tolist() == expected.ravel().tolist()


def lane_for(user, random):
    part = Part(user, bytes([user]), int(random.integers(10)), int(random.integers(30, FILE_BYTES)), (0,))
    return Lane(part, offset=int(random.integers(2)))
