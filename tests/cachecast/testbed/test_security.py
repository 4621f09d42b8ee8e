import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import msgpack
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

import cachecast
from controller.server.addresses import control_socket
from protocol import keys
from tests.helpers import SMALL, SMALL_FLAGS, eventually, free_port, skip_or_fail
from tests.protocol.test_codec import BAD_MESSAGES

ZIPF = cachecast.zipf(20, 1.0)
REPORT = {"type": "report", "name": "tx-1", "session": "intruder", "serial": 1}


def call(request):
    return msgpack.packb([1, {"type": "call", "id": 1, "request": request}])


@pytest.fixture
def dial():
    """Connects by hand, as an agent in another language would."""
    context, sockets = zmq.Context(), []

    def connect(address, server=None, secret=None):
        sockets.append(socket := context.socket(zmq.DEALER))
        socket.rcvtimeo = 30_000
        if server:
            socket.curve_serverkey, socket.curve_secretkey, socket.curve_publickey = (
                server,
                secret,
                zmq.curve_public(secret),
            )
        monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        sockets.append(monitor)
        socket.connect(address)
        return socket, monitor

    yield connect
    context.destroy(0)


@pytest.fixture
def locked(cli, cachecast_testbed, tmp_path):
    cli.run("keys --transmitters 4")
    return cachecast_testbed(SMALL, ZIPF, keys=tmp_path / "keys", in_process=True)


def test_keys_are_for_their_owner_and_are_never_overwritten(cli, tmp_path):
    cli.run("keys --transmitters 1")
    first = (tmp_path / "keys/tx-0.key_secret").read_bytes()
    assert cli.json("keys --transmitters 2")["created"] == ["tx-1"]
    assert (tmp_path / "keys/tx-0.key_secret").read_bytes() == first
    assert {stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "keys").iterdir()} == {0o600}


def test_addresses_off_loopback_need_keys(cli):
    """Each is turned down before a socket is opened."""
    for line in (
        f"controller {SMALL_FLAGS} --files 9 --listen tcp://0.0.0.0:7400",
        "agent --name tx-0 --connect tcp://controller.invalid:7400",
        "status --connect tcp://controller.invalid:7400",
    ):
        assert "--insecure" in cli.refuses(line)


@pytest.mark.parametrize("credentials", ["wrong key", "no key"])
def test_a_stranger_is_disconnected_unheard(locked, dial, tmp_path, credentials):
    server = keys.public(tmp_path / "keys", "controller") if credentials == "wrong key" else None
    socket, monitor = dial(locked.status().address, server, zmq.curve_keypair()[1])
    socket.send(call({"type": "getstatus"}), zmq.DONTWAIT)
    assert monitor.poll(30_000)
    assert recv_monitor_message(monitor)["event"] == zmq.EVENT_DISCONNECTED
    assert not socket.poll(0)


def test_an_agents_key_cannot_borrow_a_name_or_give_orders(locked, dial, tmp_path, cli):
    folder, address = tmp_path / "keys", locked.status().address
    socket, _ = dial(address, keys.public(folder, "controller"), keys.secret(folder, "tx-0"))
    socket.send(msgpack.packb([1, REPORT]))
    assert msgpack.unpackb(socket.recv())[1] == {
        "type": "refusal",
        "reason": "the key of tx-0 cannot act as tx-1",
        "retired": False,
    }
    for request in {"type": "update", "names": ["20"], "weights": [1], "force": True}, {"type": "getstatus"}:
        socket.send(call(request))
        assert "Only an operator" in msgpack.unpackb(socket.recv())[1]["error"]
    assert cli.json("status --keys keys --connect", address)["epoch"] == 1
    assert cli.json("update --zipf 0 --force --keys keys --connect", address)["replaced"]


def test_without_keys_the_agents_port_takes_no_orders(cachecast_testbed, cli):
    address = cachecast_testbed(SMALL, ZIPF, in_process=True).status().address
    assert cli.json("status --connect", address)["converged"]
    assert "operator" in cli.refuses("update --zipf 0 --connect", address)


def test_a_second_live_agent_with_the_same_name_is_refused(cachecast_testbed, cli):
    bed = cachecast_testbed(SMALL, ZIPF, heartbeat=0.3)
    done = cli.run("agent --name tx-1 --store twin --connect", bed.status().address, status=1)
    assert "another live agent is named tx-1" in done.stderr
    assert bed.wait_converged().agents[1].pid == bed.agents[1].pid


def test_the_controller_counts_bad_messages_and_carries_on(cachecast_testbed, dial):
    bed = cachecast_testbed(SMALL, ZIPF)
    socket, _ = dial(bed.status().address)
    for frames in *([message] for message in BAD_MESSAGES.values()), [b"two", b"frames"]:
        socket.send_multipart(frames)
        assert msgpack.unpackb(socket.recv())[1]["type"] == "refusal"
    assert bed.status().refused_messages == len(BAD_MESSAGES) + 1
    oversized, monitor = dial(bed.status().address)
    oversized.send(bytes((128 << 20) + 1))
    eventually(lambda: monitor.poll(0) and recv_monitor_message(monitor)["event"] == zmq.EVENT_DISCONNECTED)
    assert bed.update(cachecast.zipf(20, 0), force=True).replaced


def test_an_agent_counts_bad_messages_and_carries_on(cli, tmp_path):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger, router.rcvtimeo = 0, 30_000
        router.bind(address := f"tcp://127.0.0.1:{free_port()}")
        cli.start("agent --name tx-0 --store store --connect", address)
        route = router.recv_multipart()[0]
        for message in BAD_MESSAGES.values():
            router.send_multipart([route, message])
        router.send_multipart([route, msgpack.packb([1, {"type": "ack", "ticket": 5}])])

        def next_report():
            body = router.recv_multipart()[1]
            return body and (report := msgpack.unpackb(body, strict_map_key=False)[1])["ticket"] == 5 and report

        assert eventually(next_report)["bad_messages"] == len(BAD_MESSAGES)


@pytest.mark.parametrize("depth", [1, 120], ids=["short path", "path too long for a socket"])
def test_the_control_socket_is_closed_to_other_users(cachecast_testbed, depth):
    if os.geteuid():
        skip_or_fail("acting as another user needs root")
    parent = Path(tempfile.mkdtemp())
    try:
        (state := parent / ("s" * depth)).mkdir()
        for folder in parent, state:
            folder.chmod(0o755)
        bed = cachecast_testbed(SMALL, ZIPF, state=state, in_process=True)
        connect = (
            "import os, socket, sys; os.setuid(int(sys.argv[2])); socket.socket(socket.AF_UNIX).connect(sys.argv[1])"
        )
        owner, other = (
            subprocess.run(
                [sys.executable, "-c", connect, control_socket(bed.state), uid], capture_output=True, text=True
            )
            for uid in ("0", "65534")
        )
        assert owner.returncode == 0
        assert "PermissionError" in other.stderr
    finally:
        shutil.rmtree(parent)
