"""Reading an application's responses, however it writes them."""

import pytest
from twisted.internet.defer import succeed
from twisted.internet.error import ConnectionDone
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.python.failure import Failure

from authd.web.exchange import Outgoing
from authd.web.outgoing import read_body
from authd.web.pool import ConnectionPool

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nab"


class Application:
    def __init__(self):
        self.clock, self.connections = Clock(), []
        self.pool = ConnectionPool(self.clock, self)

    def connect(self, factory):
        self.connections.append(connection := factory.buildProtocol(None))
        connection.makeConnection(StringTransport())
        return succeed(connection)

    def ask(self, method=b"GET", body=None):
        """A list, which gets the headers and then the body, or else None."""
        found = []

        def read(response):
            found.append(dict(response.headers.getAllRawHeaders()))
            return read_body(response, 100)

        asking = self.pool.request(Outgoing(method, b"/", b"Host: a\r\n", body))
        asking.addCallback(read).addCallbacks(found.append, lambda _: found.append(None))
        return found

    def says(self, data, size=1000):
        for start in range(0, len(data), size):
            if not self.connections[-1].transport.disconnecting:
                self.connections[-1].dataReceived(data[start : start + size])

    def hangs_up(self):
        self.connections[-1].connectionLost(Failure(ConnectionDone()))


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize(
    ("data", "headers", "kept"),
    [
        (OK, {b"Content-Length": [b"2"]}, True),
        (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103\r\nA: b\r\n\r\n" + OK, None, True),
        (b"HTTP/1.1 200\nContent-Length: 2, 2\ncontent-length: 2\n\nab", None, True),
        (OK.replace(b"1.1", b"1.0"), None, False),
        (OK.replace(b"OK", b"OK\r\nConnection: Close, x\r\nX: y\r\nKeep-Alive: 5"), None, False),
        (OK + OK, None, False),
        (
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nContent-Length: 9\r\nA: b\r\n c\r\n"
            b"A: d\r\n\r\n1;x\r\na\r\n1\r\nb\r\n0\r\nT: u\r\n\r\n",
            {b"A": [b"b c", b"d"]},
            True,
        ),
    ],
)
def test_response_is_read_and_its_connection_kept_only_if_that_is_safe(data, headers, kept, size):
    app = Application()
    found = app.ask()
    app.says(data, size)
    assert found == [headers or {b"Content-Length": [b"2"]}, b"ab"]
    app.ask()
    assert len(app.connections) == (1 if kept else 2)
    assert app.connections[-1].transport.producerState == "producing"


@pytest.mark.parametrize(
    "data",
    [
        b"SSH-2.0\r\n\r\n",
        OK[:-1],
        b"HTTP/1.1 101 Switching\r\nUpgrade: h2c\r\n\r\n" + OK,
        OK.replace(b"2\r", b"2, 3\r"),
        OK.replace(b"OK", b"OK\r\nno header"),
        OK.replace(b"OK", b"OK\r\nTransfer-Encoding: gzip"),
        OK.replace(b"OK", b"OK\r\nTransfer-Encoding: chunked") + b"x\r\n",
    ],
)
def test_faulty_response_is_never_taken_for_a_whole_one(data):
    app = Application()
    found = app.ask()
    app.says(data)
    app.hangs_up()
    assert found[-1] is None


def test_body_may_last_until_the_connection_ends_and_head_has_none():
    app = Application()
    head = app.ask(b"HEAD")
    app.says(OK[:-2])
    rest = app.ask()
    app.says(b"HTTP/1.0 200 OK\r\n\r\nab")
    app.hangs_up()
    assert (head, rest) == ([{b"Content-Length": [b"2"]}, b""], [{}, b"ab"])


@pytest.mark.parametrize(
    ("method", "body", "again"),
    [(b"GET", None, True), (b"POST", None, False), (b"GET", b"x", False)],
)
def test_only_a_harmless_request_is_sent_again_if_an_idle_connection_closes(method, body, again):
    app = Application()
    app.ask()
    app.says(OK)
    found = app.ask(method, body)
    app.hangs_up()
    assert (len(app.connections), found) == ((2, []) if again else (1, [None]))
    if again:
        app.hangs_up()
        assert (len(app.connections), found) == (2, [None])


def test_idle_connection_is_closed_before_the_application_would():
    app = Application()
    app.ask()
    app.says(OK)
    app.clock.advance(4)
    assert app.connections[0].transport.disconnecting
