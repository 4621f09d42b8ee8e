"""ZeroMQ sockets with safe settings, closed to other hosts unless told otherwise."""

import contextlib
import ipaddress
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from socket import AF_INET, AF_INET6, SOCK_STREAM, getaddrinfo

import zmq

from protocol import keys
from protocol.codec import MAX_MESSAGE_BYTES
from protocol.errors import InputError, Unavailable
from protocol.port import Port

# High-water marks count messages. This many leaves ample room for a window of data.
_QUEUED_MESSAGES = 32
# A handshake with keys takes five round trips, and a link over a satellite may take seconds for each.
_HANDSHAKE_SECONDS = 60
_CONNECT_SECONDS = 10
_monitors = itertools.count()


def check_address(address: str, key_folder: Path | str | None, insecure: bool) -> None:
    if address.startswith("ipc://"):
        return
    found = re.fullmatch(r"tcp://([\w.*-]+|\[[0-9a-fA-F:.]+\]):(\d{1,5}|\*)", address)
    if not found or int(found[2].replace("*", "0")) > 65535:
        raise InputError(f"{address!r} is not an address. Write it like tcp://127.0.0.1:7400.")
    if not (key_folder or insecure or _is_loopback(found[1])):
        raise InputError(
            f"{address} is not on loopback, so it needs CURVE. Give --keys DIR (made by `cachecast keys`), "
            "or --insecure on a network that you trust."
        )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        if host in ("ip6-localhost", "ip6-loopback"):
            return list(_resolved(host).values()) == ["::1"]
        return host == "localhost"


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), int(port.replace("*", "0"))


def _resolved(host: str) -> dict[int, str]:
    """An address of each family that the host has."""
    try:
        return {family: str(place[0]) for family, *_, place in reversed(getaddrinfo(host, None, type=SOCK_STREAM))}
    except (OSError, UnicodeError):
        return {}


def needs_ipv6(address: str, attempt: int = 0) -> bool:
    """libzmq tries one family only. For a name that has both, attempts take turns."""
    families = _resolved(host_and_port(address)[0]) if address.startswith("tcp://") else {}
    return AF_INET6 in families and (AF_INET not in families or attempt % 2 == 1)


def _configure(socket: zmq.Socket[bytes], ipv6: bool) -> None:
    socket.linger = 0
    socket.maxmsgsize = MAX_MESSAGE_BYTES
    socket.sndhwm = _QUEUED_MESSAGES
    socket.rcvhwm = _QUEUED_MESSAGES
    socket.ipv6 = ipv6
    socket.handshake_ivl = _HANDSHAKE_SECONDS * 1000
    # The kernel notices a peer that has vanished without a word, at no cost to an idle fleet.
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = 10
    socket.tcp_keepalive_intvl = 5
    socket.tcp_maxrt = 15_000


def connect(
    socket: zmq.Socket[bytes],
    address: str,
    name: str,
    key_folder: Path | None,
    insecure: bool,
    ipv6: bool | None = None,
) -> None:
    check_address(address, key_folder, insecure)
    _configure(socket, needs_ipv6(address) if ipv6 is None else ipv6)
    # Queue nothing while there is no connection, so that nothing stale is replayed on the next.
    socket.immediate = 1
    socket.reconnect_ivl = 50
    socket.reconnect_ivl_max = 500
    socket.connect_timeout = _CONNECT_SECONDS * 1000
    if key_folder:
        socket.curve_serverkey = keys.public(key_folder, keys.CONTROLLER)
        secret = keys.secret(key_folder, name)
        socket.curve_secretkey = secret
        socket.curve_publickey = zmq.curve_public(secret)
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        raise InputError(f"Cannot connect to {address}: {zmq.strerror(error.errno or 0)}. Check it.") from None


@contextlib.contextmanager
def monitoring(socket: zmq.Socket[bytes], events: int) -> Iterator[Port]:
    """A port that gets a message for each of these events of the socket."""
    with Port(socket.get_monitor_socket(events, f"inproc://socket-events-{next(_monitors)}")) as monitor:
        try:
            yield monitor
        finally:
            socket.disable_monitor()


def listen(socket: zmq.Socket[bytes], address: str, key_folder: Path | None, insecure: bool) -> str:
    """Bind a ROUTER, and return the address with its port filled in."""
    check_address(address, key_folder, insecure)
    numeric = _numeric(address)
    _configure(socket, "[" in numeric)
    socket.router_mandatory = 1
    socket.backlog = 4096
    if key_folder:
        socket.curve_secretkey = keys.secret(key_folder, keys.CONTROLLER)
        socket.curve_server = True
        socket.zap_domain = b"cachecast"
    try:
        socket.bind(numeric)
    except zmq.ZMQError as error:
        reason = zmq.strerror(error.errno or 0)
        raise Unavailable(f"Cannot listen on {address}: {reason}. Pick another --listen.") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _numeric(address: str) -> str:
    """libzmq binds to an address or an interface, but not to a host's name."""
    if not address.startswith("tcp://") or "//*:" in address:
        return address
    found = _resolved(host_and_port(address)[0])
    port = address.rpartition(":")[2]
    if AF_INET in found:
        return f"tcp://{found[AF_INET]}:{port}"
    return f"tcp://[{found[AF_INET6]}]:{port}" if AF_INET6 in found else address
