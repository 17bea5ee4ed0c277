"""Remote calls from workers to the driver: pickled messages, over one TCP connection a worker.

Ray cannot call a driver, and a relay through an actor would triple what a trial costs. The port is
protected as Ray's own are. It is taken from Ray's range, a caller must know a token that only
travels through Ray, and a cluster that has TLS uses it here too.
"""

import contextlib
import hmac
import os
import pickle
import queue
import secrets
import socket
import ssl
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from flowgp.errors import FlowGPError
from flowgp.sweep.messages import Address, Message, Reply

HANDSHAKE_TIMEOUT = 60.0
"""Seconds that a new connection may take to authenticate."""


@dataclass(frozen=True)
class Call:
    """A worker's message, and the queue on which its connection waits for the reply."""

    worker: int
    message: Message
    replies: queue.SimpleQueue[Reply]


class Server:
    """The driver's end. Each connection has a thread, so a stalled worker holds up no other."""

    def __init__(self, host: str, ports: Sequence[int] = ()) -> None:
        self._listener = _listen(host, ports)
        self.address = Address(host, self._listener.getsockname()[1], secrets.token_bytes(32))
        self._calls: queue.SimpleQueue[Call] = queue.SimpleQueue()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # which wakes the thread that accepts
        self._listener.close()

    def receive(self, seconds: float) -> Call | None:
        """The oldest call, or None after `seconds`. Its worker blocks until it gets a `reply`."""
        try:
            return self._calls.get(timeout=seconds)
        except queue.Empty:
            return None

    def reply(self, call: Call, reply: Reply) -> None:
        call.replies.put(reply)

    def _accept(self) -> None:
        while self._listener.fileno() >= 0:
            try:
                connection, _ = self._listener.accept()
            except OSError:  # closed, or out of file descriptors for now
                time.sleep(0.1)
            else:
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, plain: socket.socket) -> None:
        """Relay one connection's calls until it ends. Tune tells the driver if a worker dies."""
        replies: queue.SimpleQueue[Reply] = queue.SimpleQueue()
        ends = OSError, EOFError, pickle.UnpicklingError
        with (
            contextlib.suppress(*ends),
            _secured(plain, server_side=True) as connection,
            connection.makefile("rb") as stream,
        ):
            if not hmac.compare_digest(stream.read(len(self.address.token)), self.address.token):
                return
            connection.settimeout(None)
            worker = pickle.load(stream)
            while True:
                self._calls.put(Call(worker, pickle.load(stream), replies))
                connection.sendall(pickle.dumps(replies.get()))


class Client:
    """A worker's connection to the driver."""

    def __init__(self, address: Address, worker: int) -> None:
        try:
            plain = socket.create_connection((address.host, address.port), HANDSHAKE_TIMEOUT)
            self._connection = _secured(plain, server_side=False)
            self._connection.sendall(address.token + pickle.dumps(worker))
        except OSError as error:
            where = f"{address.host}:{address.port}"
            raise FlowGPError(f"It cannot reach the driver at {where}: {error}.") from error
        self._connection.settimeout(None)
        self._stream = self._connection.makefile("rb")

    def call(self, message: Message) -> Reply:
        """Send the message and wait for the reply. Raises `Disconnected` if the driver is gone."""
        try:
            self._connection.sendall(pickle.dumps(message))
            return pickle.load(self._stream)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise Disconnected from error


class Disconnected(BaseException):
    """The driver is gone. This is not an `Exception`, so that it does not count as a failed fit."""


def _listen(host: str, ports: Sequence[int]) -> socket.socket:
    """Listen on the first of `ports` that is free, or else on any."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for interface in (host, ""):  # behind NAT, a node's address is not its own
        for port in (*ports, 0):
            with contextlib.suppress(OSError):
                return socket.create_server((interface, port), family=family, backlog=4096)
    raise FlowGPError(f"Cannot listen for workers on {host}.")


def _secured(plain: socket.socket, server_side: bool) -> socket.socket:
    """The socket with keep-alive, and wrapped in TLS if Ray uses TLS."""
    plain.settimeout(HANDSHAKE_TIMEOUT)
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    plain.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # a fit can be silent for hours
    if hasattr(socket, "TCP_KEEPIDLE"):
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 120)
    if os.environ.get("RAY_USE_TLS", "").lower() not in ("1", "true"):
        return plain
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
    context.load_cert_chain(os.environ["RAY_TLS_SERVER_CERT"], os.environ["RAY_TLS_SERVER_KEY"])
    context.load_verify_locations(os.environ["RAY_TLS_CA_CERT"])
    return context.wrap_socket(plain, server_side)
