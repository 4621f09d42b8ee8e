"""Coverage-guided fuzzing: python -m tests.fuzz messages|popularity [libFuzzer's options]."""

import contextlib
import gzip
import io
import logging
import sys
import tarfile
import tempfile
from pathlib import Path

import atheris
import numpy as np
import openpyxl
import pandas
import scipy.io

with atheris.instrument_imports(include=["protocol", "controller", "transmitter_agent", "cachecast.reading"]):
    from cachecast.reading import reader
    from cachecast.reading.options import Options
    from controller.fleet.identity import Identity
    from controller.fleet.state import FleetState
    from controller.fleet.target import Target
    from controller.members import Members
    from protocol import codec, control, messages
    from protocol.errors import InputError
    from transmitter_agent.antenna import Antenna
    from transmitter_agent.state import Agent, Stored

CASES = Path(__file__).parent / "cachecast/reading/cases"
MEANINGS = [
    {"viewings": 60, "size_column": "bytes"},
    {"running_totals": True},
    {"name_pattern": r"([^/]+)$", "time_format": "%d/%m/%Y"},
    {"line_pattern": r"(?P<time>\S+) (?P<name>\S+) ?(?P<count>\S*)"},
]
DIGEST = bytes(32)
HELD = {DIGEST: ((0, 9),)}
REPORT = messages.Report(name="tx-0", session="a", serial=2, ticket=1, held=HELD)
MANIFEST = messages.Manifest(fleet="f", ticket=1, step=2, epoch=1, capacity=99, holdings=HELD)


def message_seeds():
    streams = [messages.Stream(DIGEST, 0, 9, 1, 0, 1.0, 0.5)]
    order = messages.Transmit(
        states=3, states_per_subfile=1, first=0, last=2, length=2, modulation="qpsk", streams=streams
    )
    block, burst = (
        messages.CodeBlock(DIGEST, 0, 9, 1, 2, 4, "1/2", 576),
        messages.CodeBurst(0, 0, 64, 4, 2, 1, 1.0, 0.5),
    )
    coded = messages.TransmitCoded(length=40, blocks=[block], bursts=[burst])
    data = messages.Data(1, [messages.Piece(DIGEST, 0, DIGEST, bytes(9))])
    others = (
        messages.Ack(1),
        messages.Fetch(1, [(DIGEST, 0, 9)]),
        control.Call(1, control.Update(names=["a"], weights=[1])),
    )
    return [bytes(codec.encode(message)) for message in (REPORT, MANIFEST, order, coded, data, *others)]


def try_message(data):
    """Whatever decodes must also be safe to act on."""
    try:
        message = codec.decode(data, messages.FromAgent | messages.ToAgent | control.Call)
    except codec.BadMessage:
        return
    agent = Agent("tx-0", "a", Stored(), None)
    agent.on_ack(messages.Ack(1), 0)
    if isinstance(message, messages.Report):
        fleet = FleetState(
            Members(1, 1), Identity("f"), Target(1, {DIGEST: {0: ((0, 9),)}}, {0: 9}, 9), 0, heartbeat=1, grace=9
        )
        fleet.on_report(messages.Report(name="tx-0", session="a", serial=1), 0)
        codec.encode([fleet.on_report(message, 0), fleet.on_tick(0)])
    elif isinstance(message, messages.Manifest) and agent.on_manifest(message, 0) and agent._committing:
        codec.encode(agent.on_committed(0))
    elif isinstance(message, messages.Data):
        agent.on_manifest(MANIFEST, 0)
        agent.on_committed(0)
        agent.on_data(message, 0)
    elif isinstance(message, messages.Transmit | messages.TransmitCoded):
        with contextlib.suppress(ValueError):
            Antenna(lambda digest, start, stop: bytes(9) if (start, stop) == (0, 9) else None).signal(message)


def container_seeds(content):
    packed, compressed, version_4, ods = (io.BytesIO() for _ in range(4))
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.addfile(member := tarfile.TarInfo("empty"))
        member.name, member.size = "views.csv", len(content)
        archive.addfile(member, io.BytesIO(content))
    scipy.io.savemat(compressed, {"p": [3.0, 1.0], "names": np.array(["a", "b"], object)}, do_compression=True)
    scipy.io.savemat(version_4, {"p": [3.0, 1.0]}, format="4")
    pandas.DataFrame({"name": ["a", "b"], "views": [3, 1]}).to_excel(ods, engine="odf", index=False)
    return [packed.getvalue()[:2560], compressed.getvalue(), version_4.getvalue(), ods.getvalue()]


def popularity_seeds():
    array, sheet, workbook = io.BytesIO(), io.BytesIO(), openpyxl.Workbook()
    np.save(array, [3.0, 1.0])
    workbook.active.append(["a", 1])
    workbook.save(sheet)
    texts = [
        'Report\nname,views\n"a, b","1,200"\nc,NA\nd,3\nTotal,1203\n',
        "sep=;\ntime;file\n2024-01-01T00:00:00;a\n1700000000;b\n",
        '{"data": [{"name": "a", "count": 1.5}, {"name": "b", "count": null}]}',
        '{"name": {"0": "a"}, "count": {"0": 1}}',
        '{"columns": ["name", "count"], "data": [["a", 1]]}',
        '{"url": "a", "ts": 1}\n{"url": "b", "ts": 2}\n',
        "     12 a\n      3 b\n",
        "0.5\n0.25\n",
        '::1 - - [17/May/2015:10:05:03 +0000] "GET /a?b HTTP/1.1" 200 1\n',
    ]
    encoded = [text.encode() for text in texts]
    return [
        *encoded,
        texts[0].encode("utf-16"),
        gzip.compress(encoded[0]),
        array.getvalue(),
        sheet.getvalue(),
        bytes(48),
        *container_seeds(encoded[0]),
        *(case.read_bytes()[:4096] for case in sorted(CASES.iterdir()) if case.is_file()),
    ]


def main():
    target = sys.argv[1]
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        corpus, sample = Path(scratch, "corpus"), Path(scratch, "sample")

        def try_popularity(data):
            sample.write_bytes(data)
            with contextlib.suppress(InputError):
                codec.encode(list(reader.read_popularity(sample).names))
            with contextlib.suppress(InputError):
                reader.read_trace(sample, Options())
            with contextlib.suppress(InputError):
                reader.read_popularity(sample, **MEANINGS[len(data) % len(MEANINGS)])

        seeds, attempt = {"messages": (message_seeds, try_message), "popularity": (popularity_seeds, try_popularity)}[
            target
        ]
        corpus.mkdir()
        for number, seed in enumerate(seeds()):
            (corpus / str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", *sys.argv[2:]], attempt)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
