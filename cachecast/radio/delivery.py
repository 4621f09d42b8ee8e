"""Puts the radio's parts together as the options say, serves rounds of requests with them, and reports."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cachecast.files.topologies import topology_for
from cachecast.radio import blas
from cachecast.radio.agents import Antennas
from cachecast.radio.air import Air
from cachecast.radio.caches.by_array import ArrayCaches
from cachecast.radio.caches.by_state import StateCaches
from cachecast.radio.caches.interface import Caches
from cachecast.radio.code import Code
from cachecast.radio.fec.code import Ldpc, check_can_encode
from cachecast.radio.given_gains import GivenGains
from cachecast.radio.misses import RoundMisses
from cachecast.radio.noise import Noise, QuickNoise
from cachecast.radio.options import ArrayOption, DeliveryOptions
from cachecast.radio.outbox import FolderOutbox, MemoryOutbox, Outbox
from cachecast.radio.radio import Radio
from cachecast.radio.recording import RECORDED_USERS, Recorder
from cachecast.radio.report import DeliveryReport, UserResult
from cachecast.radio.round import Edited, RoundOnAir, RoundOutcome
from cachecast.radio.transmissions import Wanted, divide
from cachecast.radio.uncoded.code import Uncoded
from cachecast.reading.delivery_arrays import read_array
from controller.delivery import delivery_array
from controller.delivery.delivery_array import DeliveryArray
from controller.delivery.link import Link
from controller.delivery.requests import NOTHING
from controller.network import caching, network_of
from controller.placement.holders import least_copies
from controller.scheduling.fading import Fading, GainSource, Rayleigh
from controller.scheduling.precoders import Precoder
from protocol.control import Location
from protocol.errors import FleetError, InputError
from protocol.host.process import rarer_collections
from protocol.host.progress import progress
from protocol.messages import FEC, MAX_AGENTS, MISS, agent_names, tx_number

MAX_LINKS = 10**8
_NO_END = 1 << 62
_ONLY_PASS = 1
_VERSIONS_TRIED = 20


def deliver(agents: Antennas, options: DeliveryOptions, requests: Sequence[str | None] | None = None) -> DeliveryReport:
    delivery = _Delivery(agents, options, requests)
    with delivery.progress() as advance:
        return delivery.run(advance)


def deliver_round(
    agents: Antennas, options: DeliveryOptions, requests: Sequence[str | None]
) -> tuple[DeliveryReport, dict[int, bytes]]:
    """Serves one round with no display, and gives what each user has decoded rightly."""
    outbox = MemoryOutbox()
    report = _Delivery(agents, options, requests, outbox).run(lambda size: None)
    return report, {user.user: outbox.contents[user.user] for user in report.users if user.arrived}


class _Delivery:
    """Everything is checked as it is put together, so that bad input is refused before anything is sent."""

    def __init__(
        self,
        agents: Antennas,
        options: DeliveryOptions,
        requests: Sequence[str | None] | None,
        outbox: Outbox | None = None,
    ) -> None:
        self._agents = agents
        self._options = options
        self._outbox = outbox
        self._status = agents.status()
        self._network = network_of(self._status)
        if self._network.users * self._network.transmitters > MAX_LINKS:
            raise InputError(f"Delivery handles {MAX_LINKS:,} for users × transmitters. Use fewer users.")
        self._precoder = Precoder(
            options.precoder,
            options.power,
            self._network.transmitters,
            options.slot_precoder,
            power_shares=self._status.power_shares,
        )
        self._asked = self._rounds_of(requests)
        self._located = self._locate_all()
        self._read_as: list[str] = []
        self._array = None if options.array is None else self._caches_of(options.array)
        self._by_share: dict[float, Caches] = {}
        self._subfiles = max(
            (
                caches.subfiles
                for files in self._located
                for file in files
                if file and (caches := self._caches_for(file))
            ),
            default=1,
        )
        # A user's own gains run on from round to round.
        self._next_block = 0
        self._gains, self._snr_db = self._gains_and_snr()
        self._code = self._choose_code()

    def run(self, advance: Callable[[int], None]) -> DeliveryReport:
        outcomes = []
        symbols = [0]
        with blas.one_thread(), rarer_collections(), self._recording() as recorder:
            for number, names in enumerate(self._asked):
                if recorder:
                    recorder.begin_round()
                radio = self._radio(number, len(names), recorder, advance)
                outcomes.append(self._serve(radio, number, names))
                self._next_block = radio.fading.present_block + 1
                symbols.append(self._code.measures().symbols or 0)
            notes = self._notes(recorder)
        if silent := sorted({tx for outcome in outcomes for tx in outcome.silent}):
            notes.append(f"{agent_names(silent)} did not answer and may be frozen, so the others sent what they could.")
        on_air = np.diff(symbols) / self._options.bandwidth
        round_seconds = (on_air + list(map(self._backhaul_seconds, outcomes))).tolist() if self._options.fec else []
        return dataclasses.replace(self._report(outcomes, notes), round_seconds=round_seconds)

    def _serve(self, radio: Radio, number: int, names: list[str | None]) -> RoundOutcome:
        """A round starts again if a file's new version takes over in its middle, so that nobody gets a mix."""
        outbox = FolderOutbox(self._options.out / str(number), names) if self._options.out else self._outbox
        for attempt in range(_VERSIONS_TRIED):
            located = self._agents.locate(names) if number or attempt else self._located[0]
            requests = self._served(names, located)
            on_air = RoundOnAir(
                radio, self._code, number=number, names=names, requests=requests, outbox=outbox, misses=self._misses()
            )
            with contextlib.suppress(Edited):
                return on_air.serve()
        raise FleetError("Requested files kept changing during delivery. Deliver again once they are left alone.")

    def _misses(self) -> RoundMisses | None:
        """What fetches a round's misses, if the fleet does. An array needs more holders than one."""
        status = self._status
        if status.min_copies or self._array:
            return None
        needed = {MISS, FEC} if self._options.fec else {MISS}
        able = (agent for agent in status.agents if agent.online and needed <= set(agent.features))
        fetchers = [tx_number(agent.name, MAX_AGENTS) for agent in able if agent.name not in status.drained]
        return RoundMisses(self._agents, fetchers, self._gains.power)

    def _backhaul_seconds(self, outcome: RoundOutcome) -> float:
        return max(outcome.backhaul_bytes.values(), default=0) / (self._status.backhaul or math.inf)

    def _users_of(self, outcome: RoundOutcome) -> list[UserResult]:
        """A round's results. Its misses are fetched before anything is sent."""
        waited = self._backhaul_seconds(outcome)
        return [
            dataclasses.replace(user, seconds=user.seconds + waited) if waited and user.seconds else user
            for user in outcome.users
        ]

    def _rounds_of(self, requests: Sequence[str | None] | None) -> list[list[str | None]]:
        rounds = self._options.rounds
        if requests is None:
            seed = int(self._options.seed)
            return [[*self._agents.draw(seed, number)] for number in range(rounds or 1)]
        if not len(requests):
            raise InputError("Give at least one request.")
        users = self._network.users
        return [list(requests[at : at + users]) for at in range(0, len(requests), users)][:rounds]

    def _locate_all(self) -> list[list[Location | None]]:
        distinct = list(dict.fromkeys(name for names in self._asked for name in names))
        found = dict(zip(distinct, self._agents.locate(distinct), strict=True))
        return [[found[name] for name in names] for names in self._asked]

    def _caches_of(self, given: ArrayOption) -> Caches:
        # A file with no live holder fails by itself, and does not hold up the others.
        holders = [
            {user: count for user, f in enumerate(files) if f and f.size and (count := least_copies(f.holders, f.size))}
            for files in self._located
        ]
        if isinstance(given, str) and given == delivery_array.MULTI_SERVER:
            fewest = min((count for by_user in holders for count in by_user.values()), default=1)
            return ArrayCaches(delivery_array.multi_server(self._network, fewest))
        star = self._options.star
        is_file = isinstance(given, str | os.PathLike)
        array = read_array(given, star) if isinstance(given, str | os.PathLike) else DeliveryArray.of(given, star)
        self._read_as = [f"Read {given} as {array.described()}."] if is_file else []
        array.check(self._network)
        for names, by_user in zip(self._asked, holders, strict=True):
            array.check_holders(names, by_user)
        return ArrayCaches(array)

    def _gains_and_snr(self) -> tuple[GainSource, float | None]:
        options = self._options
        if options.gains is not None:
            return GivenGains(
                options.gains, self._network, users=len(self._asked[0]), axes=options.axes
            ), options.snr_db
        given = self._agents.topology(self._status) if options.topology is None else options.topology
        topology = topology_for(self._network, given, options.snr_db)
        if topology is None:
            return Rayleigh(self._network.transmitters), options.snr_db
        # Without a code there is no noise unless it is asked for.
        return Rayleigh(self._network.transmitters, topology.power), topology.snr_db if options.fec else options.snr_db

    def _choose_code(self) -> Code:
        options = self._options
        if not options.fec:
            is_impaired = self._snr_db is not None or bool(options.csi_error or options.channel)
            is_unusual = self._gains.power is not None or not self._precoder.is_as_modelled
            return Uncoded(options.modulation, may_err=is_impaired or is_unusual)
        check_can_encode(self._status, self._located, self._subfiles)
        if self._snr_db is None:
            raise InputError("--fec chooses its rates for an SNR. Give --snr-db too, or a --topology.")
        link = Link(self._snr_db, options.bandwidth, options.csi_error)
        power = self._gains.power
        if not self._precoder.limits_each:
            return Ldpc(self._status, link, int(options.coherence), power, power_shares=None)
        equal = np.broadcast_to(1.0, (self._network.users, self._network.transmitters))
        return Ldpc(
            self._status, link, int(options.coherence), equal if power is None else power, self._precoder.power_shares
        )

    def _caches_for(self, file: Location) -> Caches | None:
        """The receivers' caches for this file, or None where they hold all of it."""
        share = self._network.rx_cache if file.cached is None else file.cached
        if self._array or share == 1:
            return self._array
        if share not in self._by_share:
            self._by_share[share] = StateCaches(caching(self._network, share))
        return self._by_share[share]

    def _served(self, names: list[str | None], files: list[Location | None]) -> list[Wanted | None]:
        """An array takes the scheme's place.

        A request that the scheme left out keeps its usual pass, and may yet fail.
        """
        pass_numbers = [_ONLY_PASS] * len(names) if self._array else self._agents.pass_numbers(names, self._status)
        return [
            Wanted(file, file.group if pass_number == NOTHING else pass_number, self._caches_for(file))
            if file
            else None
            for file, pass_number in zip(files, pass_numbers, strict=True)
        ]

    def _radio(self, number: int, users: int, recorder: Recorder | None, advance: Callable[[int], None]) -> Radio:
        options = self._options
        # The first block and the noise share a generator. That is part of what a seed means.
        first = np.random.default_rng([options.seed, number, 1])
        later = np.random.default_rng([options.seed, number, 2])
        fading = Fading(
            self._gains,
            users=users,
            csi_error=options.csi_error,
            first=first,
            later=later,
            first_block=self._next_block,
        )
        air = Air(
            snr_db=self._snr_db,
            random=first,
            noise=QuickNoise if options.fec else Noise,
            channel=options.channel,
            pilots_a_stream=int(options.pilots or 0),
            recorder=recorder,
            recorded_users=[user for user in recorder.users if user < users] if recorder else [],
        )
        return Radio(agents=self._agents, fading=fading, precoder=self._precoder, air=air, advance=advance)

    def _recording(self) -> contextlib.AbstractContextManager[Recorder | None]:
        if self._options.record is None:
            return contextlib.nullcontext()
        symbols = 0.0
        for names, files in zip(self._asked, self._located, strict=True):
            symbols += self._code.expected_symbols(divide(self._served(names, files), 0, _NO_END))
        users = [user for user, name in enumerate(self._asked[0]) if name is not None][:RECORDED_USERS]
        recorder = Recorder(self._options.record, self._network.transmitters, users, self._options.bandwidth, symbols)
        return contextlib.closing(recorder)

    @contextlib.contextmanager
    def progress(self) -> Iterator[Callable[[int], None]]:
        wanted = (file for files in self._located for file in files if file)
        usual = self._network.rx_cache
        total = round(
            sum(file.size * (1 - (usual if file.cached is None else file.cached) * (file.group > 0)) for file in wanted)
        )
        done = 0
        with progress("delivering", in_bytes=True) as show:

            def advance(size: int) -> None:
                nonlocal done
                done += size
                show(min(total, done), total)

            yield advance

    def _notes(self, recorder: Recorder | None) -> list[str]:
        notes = self._read_as + self._code.notes()
        if recorder and recorder.is_cut_short:
            notes.append(f"The recording reached its limit, and ends after {recorder.samples:,} samples.")
        plan = self._status.plan
        if self._options.fec and plan.power != self._options.power:
            notes.append(
                f"The fleet is planned for --power {plan.power}, and this delivery had --power {self._options.power}."
            )
        if self._array:
            return notes
        if self._gains.power is None:
            return notes + self._agents.advice(self._asked, self._status)
        # Under path loss, airtime is no guide to which scheme is faster. The fleet's notes go by seconds.
        return notes + plan.suggestions

    def _report(self, outcomes: list[RoundOutcome], notes: list[str]) -> DeliveryReport:
        measures = self._code.measures()
        users = [user for outcome in outcomes for user in self._users_of(outcome)]
        fetching = sum(map(self._backhaul_seconds, outcomes)) / len(outcomes)
        decoded = sum(user.arrived for user in users)
        bytes_a_file = self._status.plan.mean_file_bytes * len(outcomes)

        def seconds_a_round(symbols: float | None) -> float | None:
            return None if symbols is None else symbols / len(outcomes) / self._options.bandwidth + fetching

        return DeliveryReport(
            rounds=len(outcomes),
            requests=len(users),
            decoded=decoded,
            airtime=measures.airtime / bytes_a_file,
            predicted_airtime=sum(outcome.predicted for outcome in outcomes) / bytes_a_file,
            users_at_once=measures.users_at_once,
            symbol_error_rate=measures.symbol_error_rate,
            file_error_rate=1 - decoded / len(users) if users else 0.0,
            unavailable=sorted({name for outcome in outcomes for name in outcome.unavailable}),
            users=users,
            notes=notes,
            seconds=seconds_a_round(measures.symbols),
            ideal_seconds=seconds_a_round(measures.ideal_symbols),
            retransmissions=measures.retransmissions,
            code_blocks=measures.code_blocks,
            hit_ratio=1 - sum(outcome.misses for outcome in outcomes) / max(1, len(users)),
            backhaul_bytes=sum(outcome.backhaul_bytes.total() for outcome in outcomes),
            backhaul_seconds=fetching,
        )
