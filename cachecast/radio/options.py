"""Every option of a delivery. A field that is declared with `option` is a flag of `deliver` by that alone."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TypeAlias

from numpy.typing import ArrayLike

from cachecast.files.topologies import TopologyLike
from cachecast.radio.air import OwnChannel
from controller.delivery.delivery_array import MULTI_SERVER
from controller.delivery.link import POWER_RULES, Link
from controller.scheduling.precoders import BUILT_IN, OwnPrecoder, SlotPrecoder
from protocol.errors import InputError
from protocol.messages import MAX_REPEAT, Modulation
from protocol.modulation import BITS
from protocol.options import option
from protocol.quantities import DEFAULT_BANDWIDTH, DEFAULT_COHERENCE

ArrayOption: TypeAlias = str | os.PathLike[str] | Iterable[Iterable[object]]
GainsOption: TypeAlias = str | os.PathLike[str] | ArrayLike

_LONGEST_COHERENCE = 1 << 24
_MOST_PILOTS = 4096
_HIGHEST_SEED = 1 << 60
_NOISE = "Through noise"
_PARTS = "The radio's parts"


@dataclass(frozen=True, kw_only=True)
class DeliveryOptions:
    rounds: int | None = option(None, "Rounds to serve; by default one, or all of --requests.")
    seed: int = option(0, "Makes random draws repeatable.")
    out: Path | None = option(None, "Write what users decode to OUT/ROUND/USER/NAME.", kind="path")
    record: Path | None = option(None, "Save what is sent, and what a few users hear, here as SigMF.", kind="path")

    fec: bool = option(False, "Code the files to get them through noise, and give seconds.", section=_NOISE)
    snr_db: float | None = option(None, "Add noise, at this ratio to the total transmit power.", section=_NOISE)
    topology: TopologyLike | None = option(
        None, "Deliver over this topology, in place of the fleet's.", kind="path", section=_NOISE
    )
    bandwidth: float = option(
        DEFAULT_BANDWIDTH, "With --fec or --record: in hertz, like 20e6 or 20MHz.", kind="hertz", section=_NOISE
    )
    coherence: int = option(
        DEFAULT_COHERENCE, "With --fec, the symbols after which fading is drawn anew.", section=_NOISE
    )
    csi_error: float = option(
        0.0, "The power of the error in the precoders' channel estimate, from 0 to 1.", section=_NOISE
    )
    modulation: Modulation = option("256qam", "The constellation, without --fec.", choices=list(BITS), section=_NOISE)

    array: ArrayOption | None = option(
        None, "Deliver by a delivery array.", metavar=f"FILE|{MULTI_SERVER}", section=_PARTS
    )
    gains: GainsOption | None = option(
        None, "Channel gains by [block, user, transmitter], as .npy or .mat.", kind="path", section=_PARTS
    )
    axes: str | None = option(
        None, "The axes of --gains, if they are in another order: user,_,transmitter,block.", section=_PARTS
    )
    star: str | None = option(None, "What --array has in place of a star, such as 0 or NaN.", section=_PARTS)
    precoder: str | OwnPrecoder = option("zf", "How streams are beamed.", choices=list(BUILT_IN), section=_PARTS)
    power: str = option(
        "total", "Limit the total power, or each transmitter to its share.", choices=POWER_RULES, section=_PARTS
    )
    pilots: int | None = option(
        None, "Send so many pilots for each stream whenever beams change, and count their time.", section=_PARTS
    )
    channel: OwnChannel | None = None
    slot_precoder: SlotPrecoder | None = None

    def __post_init__(self) -> None:
        self._normalise()
        self._check_values()
        self._check_together()

    def _normalise(self) -> None:
        for name in "out", "record":
            if getattr(self, name) is not None:
                object.__setattr__(self, name, Path(getattr(self, name)))
        if self.axes is not None and not isinstance(self.axes, str):
            object.__setattr__(self, "axes", ",".join(self.axes))
        if self.star is not None:
            object.__setattr__(self, "star", str(self.star))

    def _check_values(self) -> None:
        if self.modulation not in BITS:
            raise InputError(f"--modulation is one of {', '.join(BITS)}.")
        if self.rounds is not None:
            _check_whole("--rounds", self.rounds, least=1, most=_HIGHEST_SEED)
        if self.pilots is not None:
            _check_whole("--pilots", self.pilots, least=0, most=_MOST_PILOTS)
        _check_whole("--seed", self.seed, least=0, most=_HIGHEST_SEED)
        _check_whole("--coherence", self.coherence, least=MAX_REPEAT, most=_LONGEST_COHERENCE)
        if self.channel is not None and not callable(self.channel):
            raise InputError("The channel must be a function of the samples and the gains.")
        Link(0 if self.snr_db is None else self.snr_db, self.bandwidth, self.csi_error)

    def _check_together(self) -> None:
        if (self.axes and self.gains is None) or (self.star and self.array is None):
            raise InputError("--axes is for --gains, and --star is for --array. Give that too.")
        is_by_slot = self.fec or self.array is not None
        if self.slot_precoder is not None and not (callable(self.slot_precoder) and is_by_slot):
            raise InputError("A slot_precoder is a function, and needs fec=True or an array, which send slot by slot.")
        if self.gains is not None and self.topology is not None:
            raise InputError("--gains are the whole channel, path loss included. Leave --topology out.")


def _check_whole(flag: str, value: object, *, least: int, most: int) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{flag} must be a whole number from {least} to {most:,}, not {value!r}.")
