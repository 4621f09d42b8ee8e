"""The questions that a scheme answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from controller.delivery.topology import Topology
from controller.network import Network
from controller.popularity.table import Popularity
from protocol.array_types import FloatArray, IntArray
from protocol.errors import InputError


@dataclass(frozen=True, eq=False)
class Round:
    """One round of requests, for a scheme to serve. Each array has an entry for each user.

    Attributes:
        network: The users and the transmitters.
        ranks: The file that the user asks for, as a position in what `copies` returned. It is -1 for no request.
        copies: The transmitters that hold that file.
        cached: The share of that file which the user has in its cache.
    """

    network: Network
    ranks: IntArray
    copies: FloatArray
    cached: FloatArray
    _as_merged: Callable[[], IntArray] = field(repr=False)
    _under_others: Mapping[str, Callable[[], IntArray]] = field(default_factory=dict, repr=False)
    _cost_of: Callable[[ArrayLike], float] | None = field(default=None, repr=False)

    def cost(self, choice: ArrayLike) -> float:
        """The time that the round would take if `serve` returned this choice.

        It is airtime in files. With an SNR or a topology it is the symbols that real codes take for each bit of a file,
        which is in proportion to seconds, and a user whom the choice cannot reach adds a penalty.
        """
        if self._cost_of is None:
            raise InputError("Only a round that cachecast has made knows its costs.")
        return self._cost_of(choice)


class Scheme:
    """Subclass it, and write `copies` or `holders`. An instance or the class goes wherever a scheme's name does.

    `name` is for figures, columns and stored files, and is by default the name of the class. On a fleet that has lost
    transmitters, the `network` that a method is given has only those that are left.

    `delivery` says how its rounds are served, unless it has a `serve`. `"paper"` gives each sub-library a pass.
    `"merged"`, the default, has one pass in all, and broadcasts a repeated file where that saves airtime. `"fastest"`
    chooses its broadcasts by seconds, where there is an SNR. A fleet moves when that would save the paper's delay,
    airtime or seconds, in the same order.
    """

    BROADCAST = 0

    name = ""
    delivery = "merged"

    def copies(self, network: Network, popularity: Popularity) -> ArrayLike:
        """How many transmitters hold each file, from the most popular down.

        `popularity` is in that order, and its weights add up to 1. Each number is from 1 to `network.transmitters`, and
        their mean by size is at most `network.mean_copies`. Where they take over eight values and some are fractions,
        they are rounded to whole numbers in the same storage. Under `min_copies` 0, a number may also be 0.
        """
        raise NotImplementedError("a scheme needs a method `copies(self, network, popularity)`")

    def holders(self, network: Network, popularity: Popularity, topology: Topology | None) -> ArrayLike | None:
        """Which transmitters hold each file, as booleans by [rank, transmitter]. Write it in place of `copies`.

        No transmitter may hold over `network.tx_cache` of the library, by size. Where capacities differ, that is the
        smallest. A row may be empty only under `min_copies` 0. `topology` has a column for each transmitter, and is
        None where losses are equal. By default it returns None, which leaves the holders to cachecast.
        """
        return None

    def caches(self, network: Network, popularity: Popularity) -> ArrayLike:
        """The share of each file that every receiver caches, in the same order. By default it is `network.rx_cache`.

        1 is the whole file, and 0 none of it. A share t / Λ in between is cut into C(Λ, t) subfiles, which may be no
        more than the network's own, or its `max_subfiles`. The mean by size is at most `network.rx_cache`.
        """
        return [network.rx_cache] * len(popularity)

    def serve(self, round: Round) -> ArrayLike:
        """For each user, `Scheme.BROADCAST` or the number of a pass, from 1. By default its `delivery` decides.

        A user who caches the whole file takes no air, whatever is said here. Users whose files are cached in different
        shares cannot share a slot, so they get a pass for each share.
        """
        return round._under_others.get(self.delivery, round._as_merged)()
