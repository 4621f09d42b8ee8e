"""Serves rounds of requests on a running fleet, and reports on them."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

import numpy as np

from cachecast.client import Client
from cachecast.progress import progress
from cachecast.radio import blas
from cachecast.radio.air import Channel, OwnChannel
from cachecast.radio.fec.scheduler import Scheduler
from cachecast.radio.parts import divide, repeats_to_broadcast
from cachecast.radio.recording import RECORDED_USERS, Recorder
from cachecast.radio.report import DeliveryReport
from cachecast.radio.round import Round, Totals, locate
from controller.delivery.link import DEFAULT_BANDWIDTH, Link
from controller.delivery.repeats import NOTHING
from controller.network import Network
from controller.placement.placer import Placement, merged_advice
from controller.placement.schemes import MERGED, scheme_named
from protocol import subfiles
from protocol.control import Draw, GetPlacement, Location
from protocol.errors import FleetError, InputError
from protocol.messages import FEC, MAX_REPEAT, Modulation
from protocol.modulation import BITS, constellation
from protocol.results import Status

MAX_LINKS, MAX_CODE_BLOCKS = 10**8, 2_000_000
DEFAULT_COHERENCE = 2048
_NO_END = 1 << 62
# A recording is refused on this many times the closed form, which real codes stay under.
_CODED_SLOWDOWN = 3


@dataclass(frozen=True, kw_only=True)
class Radio:
    """How a delivery is put on the air."""

    snr_db: float | None = None
    modulation: Modulation = "256qam"
    fec: bool = False
    bandwidth: float = DEFAULT_BANDWIDTH
    coherence: int = DEFAULT_COHERENCE
    csi_error: float = 0.0
    channel: OwnChannel | None = None
    record: Path | None = None

    def __post_init__(self) -> None:
        if self.modulation not in BITS:
            raise InputError(f"--modulation is one of {', '.join(BITS)}.")
        if not isinstance(self.coherence, Integral) or not MAX_REPEAT <= self.coherence <= 1 << 24:
            raise InputError(f"--coherence must be from {MAX_REPEAT} to {1 << 24:,} symbols, not {self.coherence!r}.")
        if self.channel is not None and not callable(self.channel):
            raise InputError("The channel must be a function of the samples and the gains.")
        _ = self.link

    @property
    def link(self) -> Link:
        return Link(300 if self.snr_db is None else self.snr_db, self.bandwidth, self.csi_error)


def network_of(status: Status) -> Network:
    return Network(**status.network)  # type: ignore[arg-type]


def deliver(
    client: Client,
    radio: Radio,
    *,
    rounds: int | None = None,
    seed: int = 0,
    requests: Sequence[str | None] | None = None,
    out: Path | None = None,
) -> DeliveryReport:
    status = client.status()
    network = network_of(status)
    if (rounds is not None and rounds < 1) or seed < 0 or (requests is not None and not len(requests)):
        raise InputError("Give at least one round and one request, and a --seed of 0 or more.")
    _check_fleet(status, network, radio)
    if requests is None:
        asked = [client.call(Draw(seed, number), list[str]) for number in range(rounds or 1)]
    else:
        asked = [list(requests[at : at + network.users]) for at in range(0, len(requests), network.users)][:rounds]
    # A name with no file is refused before anything is sent.
    distinct = list(dict.fromkeys(name for names in asked for name in names))
    found = dict(zip(distinct, locate(client, distinct), strict=True))
    located = [[found[name] for name in names] for names in asked]
    if (
        radio.fec
        and max(sum(min(f.size, network.subfiles) + f.size // 236 for f in files if f) for files in located)
        > MAX_CODE_BLOCKS
    ):
        raise InputError(
            f"A round would take over the limit of {MAX_CODE_BLOCKS:,} code blocks. Use fewer states or users, or "
            "smaller files."
        )

    def repeated(files: list[Location | None]) -> set[bytes]:
        scheme = scheme_named(status.plan.scheme)
        one_pass = scheme.is_one_pass(status.plan.copies)
        return repeats_to_broadcast(network, files, one_pass) if scheme.sends_repeats_once else set()

    totals, recorder, done = Totals(), None, 0
    if radio.record:
        parts = [divide(files, 0, _NO_END, repeated(files)) for files in located]
        symbols = sum(
            _CODED_SLOWDOWN * own.ideal_symbols(network, radio.link)
            if radio.fec
            else own.airtime(network) * 8 / BITS[radio.modulation]
            for own in parts
        )
        users = [user for user, name in enumerate(asked[0]) if name is not None][:RECORDED_USERS]
        recorder = Recorder(radio.record, network.transmitters, users, radio.bandwidth, symbols)
    wanted = [file for files in located for file in files if file]
    total = round(sum(file.size * (1 - network.rx_cache * (file.group > 0)) for file in wanted))

    with (
        blas.one_thread(),
        progress("delivering", in_bytes=True) as show,
        contextlib.closing(recorder) if recorder else contextlib.nullcontext(),
    ):

        def advance(size: int) -> None:
            nonlocal done
            show(min(total, done := done + size), total)

        for number, names in enumerate(asked):
            if recorder:
                recorder.begin_round()
            channel = Channel(
                len(names),
                network.transmitters,
                radio.snr_db,
                seed,
                number,
                csi_error=radio.csi_error,
                own=radio.channel,
                recorder=recorder,
            )
            scheduler, files = (
                Scheduler(channel, radio.link, int(radio.coherence)) if radio.fec else None,
                locate(client, names),
            )
            Round(
                client,
                network,
                number,
                names,
                files,
                repeated(files),
                channel,
                radio.modulation,
                scheduler,
                out,
                totals,
                advance,
            ).serve()
        notes = _notes(radio, totals, recorder) + _merged_hint(client, status, asked)
    return _report(radio, totals, len(asked), status.plan.mean_file_bytes, notes)


def _check_fleet(status: Status, network: Network, radio: Radio) -> None:
    if network.subfiles > subfiles.MAX_SUBFILES or network.users * network.transmitters > MAX_LINKS:
        raise InputError(
            f"Delivery handles {subfiles.MAX_SUBFILES:,} subfiles, and {MAX_LINKS:,} for users × transmitters. "
            "Use fewer states or users."
        )
    if radio.fec and status.least_copies is None:
        raise FleetError("--fec needs a newer controller than this one. Upgrade it, or deliver without --fec.")
    if radio.fec and (old := [a.name for a in status.agents if a.online and a.used_bytes and FEC not in a.features]):
        raise FleetError(
            f"--fec needs agents that can encode, and these cannot: {', '.join(old)}. Upgrade or drain them, or "
            "deliver without --fec."
        )
    if radio.fec and radio.snr_db is None:
        raise InputError("--fec chooses its rates for an SNR. Give --snr-db too.")


def _notes(radio: Radio, totals: Totals, recorder: Recorder | None) -> list[str]:
    notes = [f"Delivery stopped, as {totals.hopeless}."] if totals.hopeless else []
    if not radio.fec and totals.wrong_symbols and (radio.snr_db is not None or radio.csi_error or radio.channel):
        notes.append("Without a code, one wrong symbol loses a file. --fec gets files through noise.")
    if totals.payload < 0.8 * totals.room:
        notes.append(
            f"Subfiles are so short that padding fills {1 - totals.payload / totals.room:.0%} of the code blocks, and "
            "rules the time. "
            "Use larger files or fewer states."
        )
    if totals.imperfect_symbols and totals.ideal_symbols:
        cost = totals.imperfect_symbols / totals.ideal_symbols
        notes.append(
            f"In the closed form, a --csi-error of {radio.csi_error:g} makes a round take {cost:.2f} times as long."
        )
    if recorder and recorder.is_cut_short:
        notes.append(f"The recording reached its limit, and ends after {recorder.samples:,} samples.")
    return notes


def _merged_hint(client: Client, status: Status, asked: list[list[str | None]]) -> list[str]:
    if scheme_named(status.plan.scheme).minimises_airtime or status.least_copies is None:
        return []
    network, names = network_of(status), list({name: None for own in asked for name in own if name is not None})
    numbers, files = {name: number for number, name in enumerate(names)}, np.full((len(asked), len(asked[0])), NOTHING)
    for row, own in zip(files, asked, strict=True):
        row[: len(own)] = [NOTHING if name is None else numbers[name] for name in own]
    airtimes = []
    for scheme in scheme_named(status.plan.scheme), MERGED:
        try:
            groups, copies = client.call(
                GetPlacement(names, merged=scheme is MERGED), tuple[list[int], tuple[float, ...]]
            )
        except (FleetError, InputError):
            return []
        airtimes.append(
            float(Placement(np.array(groups, dtype=np.int64), copies).airtimes(network, scheme, files).mean())
        )
    return merged_advice(*airtimes)


def _report(radio: Radio, totals: Totals, rounds: int, mean_file_bytes: float, notes: list[str]) -> DeliveryReport:
    unit, decoded = mean_file_bytes * rounds, sum(user.arrived for user in totals.users)
    return DeliveryReport(
        rounds=rounds,
        requests=len(totals.users),
        decoded=decoded,
        airtime=(totals.predicted if radio.fec else totals.on_air) / unit,
        predicted_airtime=totals.predicted / unit,
        users_at_once=totals.stream_symbols / max(1, totals.symbols)
        if radio.fec
        else totals.served / max(1, totals.on_air),
        symbol_error_rate=totals.wrong_symbols / max(1, totals.served * constellation(radio.modulation).per_byte),
        file_error_rate=1 - decoded / len(totals.users) if totals.users else 0.0,
        unavailable=sorted(totals.unavailable),
        users=totals.users,
        notes=notes,
        seconds=totals.symbols / rounds / radio.bandwidth if radio.fec else None,
        ideal_seconds=totals.ideal_symbols / rounds / radio.bandwidth if radio.fec else None,
        retransmissions=totals.retransmissions,
        code_blocks=totals.blocks,
    )
