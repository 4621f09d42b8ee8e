"""Corrects the formula for coded passes by running the radio's own scheduler on a sample of their slots.

The formula has the rates of the real codes. It knows nothing of padding, of a state that takes over the power of one
that has finished, or of a scheduler that chooses users by their present channels.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.delivery.medium import NoisyMedium, PassLoads
from controller.delivery.served import ServedRounds
from controller.scheduling.dry_run import SlotRequest, run_slot
from controller.scheduling.pieces import usual_depth
from protocol import fec, modes
from protocol.array_types import FloatArray, IntArray
from protocol.quantities import DEFAULT_COHERENCE

# The multiples of these lie evenly between 0 and 1, however many are taken.
_EVEN_STEPS = ((math.sqrt(5) - 1) / 2, math.sqrt(2) - 1)
# A slot with more users, or more fading blocks, is played by a smaller one. Its pieces stay long beside a codeword.
_MOST_USERS = 160
_MOST_BLOCKS = 64
_LEAST_SCALED_BYTES = 1500
# One round gives no more slots than this, so that later rounds have their say too.
_SLOTS_A_ROUND = 6
_MOST_SLOTS = 60


class _Slot(NamedTuple):
    """One slot of one round: its users who can be reached, and the formula's load of each of its states."""

    served: ServedRounds
    its_round: int
    loads: PassLoads
    users: IntArray
    state_loads: FloatArray


class SlotSample:
    """The scheduler's time over the formula's, which is sampled until so many `intervals` have been run."""

    def __init__(self, medium: NoisyMedium, file_bytes: float, *, intervals: int) -> None:
        self._medium = medium
        self._file_bytes = file_bytes
        self._intervals_left = intervals
        self._random = np.random.default_rng(0)
        self._slots = 0
        self._scheduled = 0.0
        self._by_formula = 0.0

    @property
    def factor(self) -> float:
        return self._scheduled / self._by_formula if self._by_formula else 1.0

    def learn_from(self, served: ServedRounds, passes: list[PassLoads]) -> None:
        """Samples slots in proportion to the loads in them, so that each counts for its times over those loads."""
        last = min(_MOST_SLOTS, self._slots + _SLOTS_A_ROUND * len(served.requests))
        if self._intervals_left <= 0 or self._slots == last or not any(each.loads.any() for each in passes):
            return
        # By state first, so that the picks go evenly over the states, whose users differ.
        paddings = list(map(self._padding_of, passes))
        weights = [
            (padding * each.share * (1 - each.its_pass.network.rx_cache) * each.loads).T.ravel()
            for each, padding in zip(passes, paddings, strict=True)
        ]
        ends = np.concatenate(weights).cumsum()
        firsts = np.cumsum([0, *map(len, weights)])
        is_reached = ~self._medium.left_out(served)
        costs = self._medium.request_costs(served)
        while self._intervals_left > 0 and self._slots < last:
            in_loads, in_chunks = ((0.5 + self._slots * step) % 1 for step in _EVEN_STEPS)
            self._slots += 1
            pick = int(np.searchsorted(ends, in_loads * ends[-1], side="right"))
            number = int(np.searchsorted(firsts, pick, side="right")) - 1
            state, its_round = divmod(pick - firsts.item(number), len(served.requests))
            slot = self._slot_with(served, its_round, passes[number], state)
            slot = slot._replace(users=slot.users[is_reached[its_round, slot.users]])
            if len(slot.users):
                symbols = self._symbols_a_bit(slot, costs[its_round, slot.users], in_chunks)
                likelihood = paddings[number] * slot.state_loads.sum()
                self._scheduled += symbols / likelihood
                self._by_formula += slot.state_loads.max() / likelihood

    def _padding_of(self, loads: PassLoads) -> float:
        """About how many times its bytes a pass sends, so that one of tiny pieces is not overlooked."""
        piece = self._file_bytes * loads.share / loads.its_pass.network.subfiles
        return max(1.0, fec.payload_bytes("1/2", modes.LENGTHS[0]) / max(1.0, piece))

    def _slot_with(self, served: ServedRounds, its_round: int, loads: PassLoads, state: int) -> _Slot:
        """A slot of this pass that has this state, and others at random."""
        network = loads.its_pass.network
        others = self._random.permutation(np.delete(np.arange(network.states), state))
        states = [state, *others[: network.states_per_subfile].tolist()]
        is_in_pass = np.isin(served.level_of[its_round], loads.its_pass.levels)
        users = np.flatnonzero(is_in_pass & np.isin(served.state_of[its_round], states))
        return _Slot(served, its_round, loads, users, loads.loads[its_round, states])

    def _symbols_a_bit(self, slot: _Slot, costs: FloatArray, in_chunks: float) -> float:
        """The scheduler's time for a slot, in the unit of its loads. `costs` are those of its users' bits."""
        requests = slot.served.requests
        network = slot.loads.its_pass.network
        mean_piece = self._file_bytes * slot.loads.share / network.subfiles
        files = requests.files[slot.its_round, slot.users]
        whole = mean_piece * (np.ones(len(files)) if requests.own_sizes is None else requests.own_sizes[files])
        pieces = _one_chunk(whole, usual_depth(network.users, network.subfiles), in_chunks)
        states = slot.users % network.states
        kept = _spread_over(states, costs * pieces)

        # The share of the slot that is run, by the formula's costs.
        share = (costs * pieces)[kept].sum() / (costs * whole).sum()
        blocks = 8 * mean_piece * slot.state_loads.max() * share / DEFAULT_COHERENCE
        typical = pieces[kept].mean()
        scale = max(1 / typical, min(1.0, max(_MOST_BLOCKS / blocks, _LEAST_SCALED_BYTES / typical)))
        coherence = round(DEFAULT_COHERENCE * max(1.0, scale * blocks / _MOST_BLOCKS))
        sizes = (pieces[kept] * scale).round().clip(1).astype(np.int64)
        if typical < 1:
            # Most subfiles are empty. This is a slot in which the first state has a byte, and it stands for all such.
            has_bytes = self._random.random(network.states) < typical
            has_bytes[states[kept[0]]] = True
            share *= len(set(states[kept][has_bytes[states[kept]]])) / len(set(states[kept]))
            sizes = sizes[has_bytes[states[kept]]]
            kept = kept[has_bytes[states[kept]]]
        played = self._requests_of(slot._replace(users=slot.users[kept]), sizes)
        symbols, intervals = run_slot(played, self._medium, coherence=coherence, random=self._random)
        self._intervals_left -= intervals
        return float(symbols / (scale * share * 8 * mean_piece))

    def _requests_of(self, slot: _Slot, sizes: IntArray) -> list[SlotRequest]:
        served = slot.served
        levels = served.level_of[slot.its_round, slot.users]
        found: list[SlotRequest] = []
        for level in np.unique(levels).tolist():
            users = slot.users[levels == level]
            count = slot.loads.holders or int(served.levels[level].copies)
            found += map(
                SlotRequest,
                users.tolist(),
                served.state_of[slot.its_round, users].tolist(),
                served.requests.files[slot.its_round, users].tolist(),
                sizes[levels == level].tolist(),
                self._medium.holders(served, slot.its_round, users, count),
            )
        return found


def _one_chunk(pieces: FloatArray, depth: int, position: float) -> FloatArray:
    """What the pieces have in one chunk: that of the byte at this position, from 0 to 1, of them all."""
    edges = np.append(0, np.sort(pieces))
    bytes_up_to = np.minimum(pieces, edges[:, None]).sum(axis=1)
    start = np.interp(position * bytes_up_to[-1], bytes_up_to, edges) // depth * depth
    in_chunk: FloatArray = (pieces - start).clip(0, depth)
    return in_chunk


def _spread_over(states: IntArray, costs: FloatArray) -> IntArray:
    """The positions of no more than `_MOST_USERS` users who have a cost, evenly over the states and their costs."""
    order = np.lexsort((costs, states))
    order = order[costs[order] > 0]
    step = max(1.0, len(order) / _MOST_USERS)
    return order[np.arange((step - 1) / 2, len(order), step).astype(np.int64)]
