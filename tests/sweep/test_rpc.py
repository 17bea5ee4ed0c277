"""The connection between the driver and its workers, on loopback."""

import pickle
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from flowgp.errors import FlowGPError
from flowgp.sweep import cluster
from flowgp.sweep.messages import Assigned, Checkpoint, Ready, RunBatch
from flowgp.sweep.rpc import Client, Server
from tests.support import require


def round_trip(server):
    message, reply = (
        Checkpoint(3, bytes(5_000_000), [(0, 1.0)]),
        RunBatch([Assigned(3, "{}", bytes(5_000_000))], 1, 0),
    )
    with ThreadPoolExecutor(1) as worker:
        answer = worker.submit(lambda: Client(server.address, 7).call(message))
        call = server.receive(30)
        server.reply(call, reply)
    assert (call.worker, call.message, answer.result()) == (7, message, reply)


def test_a_caller_without_the_token_is_not_heard_and_a_silent_one_holds_up_nobody():
    with Server("127.0.0.1") as server:
        where = server.address.host, server.address.port
        with socket.create_connection(where), socket.create_connection(where) as stranger:
            stranger.sendall(bytes(32) + pickle.dumps(1) + pickle.dumps(Ready(())))
            assert stranger.recv(1) == b"" and server.receive(0) is None
            round_trip(server)
    with pytest.raises(FlowGPError, match=r"cannot reach the driver at 127\.0\.0\.1"):
        Client(server.address, 1)


def test_a_cluster_with_tls_has_it_here_too(tmp_path, monkeypatch):
    require(shutil.which("openssl"), "openssl")
    key, certificate = str(tmp_path / "key"), str(tmp_path / "certificate")
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=node"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    for name, value in {
        "SERVER_KEY": key,
        "SERVER_CERT": certificate,
        "CA_CERT": certificate,
    }.items():
        monkeypatch.setenv(f"RAY_TLS_{name}", value)
    monkeypatch.setenv("RAY_USE_TLS", "1")
    with Server("127.0.0.1") as server:
        round_trip(server)
        with socket.create_connection(server.address[:2]) as unencrypted:
            unencrypted.sendall(server.address.token + pickle.dumps(1) + pickle.dumps(Ready(())))
            assert server.receive(0.5) is None


@pytest.mark.parametrize(
    ("options", "ports"),
    [
        (["--min_worker_port=0", "--max_worker_port=0"], []),
        (["--min_worker_port=7000", "--max_worker_port=7002"], [7002, 7001, 7000]),
        (["--min_worker_port=10002", "--max_worker_port=19999", "--worker_port_list=5,9"], [9, 5]),
    ],
)
def test_the_port_is_one_that_a_firewall_leaves_open_for_ray(options, ports):
    assert list(cluster.worker_ports(["raylet", *options])) == ports


def test_a_port_that_is_taken_is_passed_over():
    with Server("127.0.0.1") as first:
        with Server("127.0.0.1") as other:
            free = other.address.port
        with Server("127.0.0.1", [first.address.port, free]) as second:
            assert second.address.port == free
