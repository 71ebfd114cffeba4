"""Both ends of a WebSocket handshake and of an event stream, byte by byte."""

import base64
import hashlib
import http.client
import queue
import socket
from contextlib import contextmanager, suppress

KEY = "dGhlIHNhbXBsZSBub25jZQ=="
HANDSHAKE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": KEY,
}


def accept(handler):
    keyed = handler.headers["Sec-WebSocket-Key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
    proof = base64.b64encode(hashlib.sha1(keyed.encode()).digest())
    handler.wfile.write(
        b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        b"Sec-WebSocket-Accept: %b\r\n\r\nhello" % proof
    )


def echo(handler):
    accept(handler)
    while data := handler.rfile.read1(65536):
        handler.wfile.write(data)


def echoing(seen):
    return echo if seen.headers["Upgrade"] == "websocket" else b"no upgrade"


class Events(queue.Queue):
    """An answer that sends what is put in, until that is None."""

    def __call__(self, handler):
        handler.wfile.write(
            b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
            b"Transfer-Encoding: chunked\r\n\r\n"
        )
        while (event := self.get(timeout=120)) is not None:
            handler.wfile.write(b"%x\r\n%b\r\n" % (len(event), event))
        handler.wfile.write(b"0\r\n\r\n")


def connect(port, path, headers, method="GET", after=b""):
    connection = socket.create_connection(("127.0.0.1", port), timeout=60)
    sent = {"Host": f"127.0.0.1:{port}"} | headers
    lines = [f"{n}: {v.decode() if isinstance(v, bytes) else v}" for n, v in sent.items()]
    connection.sendall("\r\n".join([f"{method} {path} HTTP/1.1", *lines, "", ""]).encode() + after)
    return connection


def read_head(connection):
    """With not a byte more."""
    head = b""
    while not head.endswith(b"\r\n\r\n") and (byte := connection.recv(1)):
        head += byte
    return head


def read(connection, size):
    data = b""
    while len(data) < size and (more := connection.recv(size - len(data))):
        data += more
    return data


@contextmanager
def upgraded(port, path, headers):
    """The status, and the connection."""
    with connect(port, path, HANDSHAKE | headers) as connection:
        yield int(read_head(connection).split()[1]), connection


@contextmanager
def listening(port, path, headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request("GET", path, None, headers)
        yield connection.getresponse()
    finally:
        connection.close()


def until_closed(connection):
    data = b""
    with suppress(ConnectionResetError):
        while more := connection.recv(65536):
            data += more
    return data
