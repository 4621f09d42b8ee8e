"""A whole agent, written from docs/protocol.md. It imports nothing of cachecast, and is simple rather than fast.

pytest --pyargs cachecast.conformance --cachecast-agent 'python examples/own_agent.py'
"""

import json
import math
import os
import secrets
import struct
import time
from itertools import combinations
from pathlib import Path

import msgpack
import zmq
from blake3 import blake3

CHUNK = 1 << 20
BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "256qam": 8}


def save(path, content):
    """On the disk whole or not at all, and synced before anything is reported."""
    with (draft := path.with_name("draft")).open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    os.fsync(folder := os.open(path.parent, os.O_RDONLY))
    os.close(folder)


class Store:
    """One file for each piece, named by its digest, its range and its hash."""

    def __init__(self, folder):
        self.folder, self.pieces = folder, {}
        for path in folder.glob("*.piece"):
            digest, start, stop, own_hash = path.stem.split("-")
            self.pieces[bytes.fromhex(digest), int(start), int(stop), bytes.fromhex(own_hash)] = path

    def add(self, digest, start, content):
        own_hash, stop = blake3(content).digest(), start + len(content)
        path = self.folder / f"{digest.hex()}-{start}-{stop}-{own_hash.hex()}.piece"
        save(path, content)
        self.pieces[digest, start, stop, own_hash] = path

    def content(self, piece):
        content = self.pieces[piece].read_bytes() if self.pieces[piece].exists() else b""
        return content if blake3(content).digest() == piece[3] else None

    def drop(self, piece):
        self.pieces.pop(piece).unlink(missing_ok=True)

    def keep_only(self, holdings):
        for piece in list(self.pieces):
            digest, start, stop, _ = piece
            kept = [
                (max(start, low), min(stop, high))
                for low, high in holdings.get(digest, ())
                if low < stop and start < high
            ]
            if kept != [(start, stop)]:
                content = self.content(piece)
                self.drop(piece)
                for low, high in kept if content else ():
                    self.add(digest, low, content[low - start : high - start])

    def holdings(self):
        held = {}
        for digest, start, stop, _ in sorted(self.pieces):
            own = held.setdefault(digest, [])
            own.append([own.pop()[0] if own and own[-1][1] == start else start, stop])
        return held

    def read(self, digest, start, stop):
        own = (piece for piece in sorted(self.pieces) if piece[0] == digest and piece[1] < stop and start < piece[2])
        content = b"".join((self.content(piece) or b"")[max(0, start - piece[1]) : stop - piece[1]] for piece in own)
        return content if len(content) == stop - start else None


def size_of(holdings):
    return sum(stop - start for own in holdings.values() for start, stop in own)


def lacking(wanted, held):
    """The spans still to fetch, in the manifest's order. None crosses a chunk."""
    for digest, own in wanted.items():
        for at, stop in own:
            for low, high in [*held.get(digest, ()), (stop, stop)]:
                while at < min(low, stop):
                    end = min(low, stop, (at // CHUNK + 1) * CHUNK)
                    yield digest, at, end
                    at = end
                at = max(at, high)


def symbols_of(byte, bits):
    def level(gray, width):
        return 2 * next(n for n in range(1 << width) if n ^ n >> 1 == gray) - (1 << width) + 1

    real, imaginary = (bits + 1) // 2, bits // 2
    scale = math.sqrt((4**real - 1) / 3 + (4**imaginary - 1) / 3)
    labels = (byte >> shift & (1 << bits) - 1 for shift in range(8 - bits, -1, -bits))
    return [
        complex(level(label >> imaginary, real), level(label % (1 << imaginary), imaginary)) / scale for label in labels
    ]


def samples_of(order, store):
    """None if a stream's bytes are not held."""
    states, length, bits = order["states"], order["length"], BITS[order["modulation"]]
    subfiles = sorted(combinations(range(states), order["states_per_subfile"]), key=lambda own: own[::-1])
    number, count, points = (
        {own: n for n, own in enumerate(subfiles)},
        len(subfiles),
        [symbols_of(b, bits) for b in range(256)],
    )
    slots = [
        (*own, top)
        for own in subfiles[order["first"] : order["last"]]
        for top in range(max(own, default=-1) + 1, states)
    ]
    samples = [0j] * (len(slots) * length * 8 // bits)
    for digest, start, stop, state, offset, real, imaginary in order["streams"]:
        if (content := store.read(digest, start, stop)) is None:
            return None
        for row, slot in enumerate(slots):
            if state in slot:
                first = (number[tuple(other for other in slot if other != state)] - start) % count + offset * count
                sent = (symbol for byte in content[first::count][:length] for symbol in points[byte])
                for at, symbol in enumerate(sent, row * length * 8 // bits):
                    samples[at] += symbol * complex(real, imaginary)
    return b"".join(struct.pack("<ff", sample.real, sample.imag) for sample in samples)


class Agent:
    def __init__(self, name, folder, capacity, socket):
        self.name, self.capacity, self.socket, self.store = name, capacity, socket, Store(folder)
        self.path = folder / "agent.json"
        saved = json.loads(self.path.read_text()) if self.path.exists() else {}
        self.fleet, self.epoch, self.previous_session = (
            saved.get("fleet", ""),
            saved.get("epoch", 0),
            saved.get("session", ""),
        )
        self.session, self.manifest, self.problem, self.heartbeat = secrets.token_hex(8), None, "", 3
        self.ticket = self.step = self.refused_step = self.serial = self.fetched = self.fetch_id = 0
        self.revision, self.known_revision, self.report_at, self.fetch_at, self.asked = 1, 0, 0, 0, set()
        self.remember()

    def remember(self):
        save(self.path, json.dumps({"fleet": self.fleet, "epoch": self.epoch, "session": self.session}).encode())

    def send(self, kind, **keys):
        if self.socket.poll(0, zmq.POLLOUT):
            self.socket.send(msgpack.packb([1, {"type": kind, **keys}]))

    def report(self):
        held = self.store.holdings()
        self.serial, self.report_at = self.serial + 1, time.monotonic() + self.heartbeat
        shared = (
            "name session previous_session serial fleet epoch ticket step refused_step capacity fetched revision "
            "problem"
        )
        self.send(
            "report",
            **{key: getattr(self, key) for key in shared.split()},
            pid=os.getpid(),
            used=size_of(held),
            missing=size_of(self.manifest["holdings"]) - size_of(held) if self.manifest else 0,
            held=None if self.known_revision == self.revision else held,
        )

    def changed(self):
        self.revision, self.fetch_at = self.revision + 1, 0
        self.report()

    def fetch(self):
        """One fetch at a time. Asking again after a silence is simpler than a probe, though it may cost bytes."""
        spans, room = [], self.manifest["fetch_bytes"]
        for digest, start, stop in lacking(self.manifest["holdings"], self.store.holdings()):
            if room > 0 and len(spans) < 1024:
                spans.append((digest, start, min(stop, start + room)))
                room -= stop - start
        self.fetch_id, self.asked, self.fetch_at = (
            self.fetch_id + 1,
            set(spans),
            time.monotonic() + 5 if spans else math.inf,
        )
        if spans:
            self.send("fetch", id=self.fetch_id, spans=spans)

    def on_ack(self, ack):
        self.heartbeat = ack.get("heartbeat", 3)
        if is_new := ack["ticket"] > self.ticket:
            self.ticket, self.step, self.refused_step, self.known_revision, self.fetch_at = ack["ticket"], 0, 0, 0, 0
        elif ack["ticket"] == self.ticket and ack.get("revision"):
            self.known_revision = ack["revision"]
        if is_new or not ack["ticket"]:
            self.report()

    def on_manifest(self, manifest):
        if manifest["ticket"] != self.ticket or manifest["step"] <= max(self.step, self.refused_step):
            return
        fits = size_of(manifest["holdings"]) <= (manifest["capacity"] if self.capacity is None else self.capacity)
        if not fits or self.fleet not in ("", manifest["fleet"]) or manifest["epoch"] < self.epoch:
            self.refused_step, self.problem = manifest["step"], "refused a manifest"
            self.report()
            return
        self.fleet, self.epoch, self.step = manifest["fleet"], manifest["epoch"], manifest["step"]
        self.manifest, self.problem, self.asked = manifest, "", set()
        self.remember()
        self.store.keep_only(manifest["holdings"])
        self.changed()

    def on_data(self, data):
        if data["id"] != self.fetch_id or not self.asked:
            return
        for digest, start, own_hash, content in data["pieces"]:
            if (span := (digest, start, start + len(content))) in self.asked and blake3(content).digest() == own_hash:
                self.asked.remove(span)
                self.store.add(digest, start, content)
                self.fetched += len(content)
        self.changed()
        self.fetch_at = time.monotonic() + 2 * bool(self.asked)

    def on_audit(self, audit):
        bad = [piece for piece in self.store.pieces if self.store.content(piece) is None]
        intact = [piece for piece in self.store.pieces if piece not in bad]
        if bad and audit.get("repair"):
            for piece in bad:
                self.store.drop(piece)
            self.changed()
        self.send(
            "findings", id=audit["id"], intact=intact, problems=[f"{len(bad)} piece(s) are damaged"] if bad else []
        )

    def on_transmit(self, order):
        samples = samples_of(order, self.store)
        self.send(
            "signal", id=order["id"], samples=samples or b"", problem="it lacks those bytes" if samples is None else ""
        )

    def on_refusal(self, refusal):
        print("refused:", refusal["reason"], flush=True)

    def run(self):
        while True:
            if time.monotonic() >= self.report_at:
                self.report()
            if self.manifest and time.monotonic() >= self.fetch_at:
                self.fetch()
            if self.socket.poll(50):
                _, message = msgpack.unpackb(self.socket.recv(), strict_map_key=False)
                getattr(self, f"on_{message['type']}", lambda unknown: None)(message)


def main():
    name, capacity = os.environ["CACHECAST_NAME"], os.environ.get("CACHECAST_CAPACITY")
    socket = zmq.Context().socket(zmq.DEALER)
    socket.immediate = socket.probe_router = 1
    if keys := os.environ.get("CACHECAST_KEYS"):
        socket.curve_serverkey = Path(keys, "controller.key").read_bytes().strip()
        socket.curve_secretkey = secret = Path(keys, f"{name}.key_secret").read_bytes().strip()
        socket.curve_publickey = zmq.curve_public(secret)
    socket.connect(os.environ["CACHECAST_CONNECT"])
    print(f"{name} started", flush=True)
    Agent(name, Path(os.environ["CACHECAST_STORE"]), int(capacity) if capacity else None, socket).run()


if __name__ == "__main__":
    main()
