"""Who waits when the strangers' shares are spent. The test says what a request costs, and when."""

import threading
from types import SimpleNamespace

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred, succeed
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.web.test.requesthelper import DummyChannel

from authd.daemon.context import SchemeContext
from authd.gate.guard import Guard
from authd.model.limits import Limits
from authd.model.rule import Rule, RuleSettings
from authd.model.rules import Rules
from authd.web.address import Clients
from authd.web.bodies import check_certificates, in_thread_if_large, parse_body
from authd.web.pacing import Meter, Pacer
from authd.web.replies import plain
from authd.web.request import Request
from authd.web.resources import Endpoint
from authd.web.routes import Route, Router, Routes
from authd.web.site import Site

ALLOWANCE, DEBT = 10, 10_000


class Costing(Endpoint):
    """`/SECONDS` costs that much. It then logs in, or passes the gate, if the query says so."""

    def __init__(self):
        super().__init__()
        self.reached, self.passed = 0, 0
        self.later = Deferred()

    async def respond(self, request):
        self.reached += 1
        request.meter.charge(float(request.path[1:]))
        if b"login" in request.args:
            await request.meter.logging_in(succeed(None))
        if b"later" in request.args:
            await self.later
            sum(range(1000))
        if b"gate" in request.args:
            rule = Rule("rule 1", RuleSettings(allow=("anyone",)))
            await Guard(Rules([]), None, None, None).judge(request, None, rule, None)
            self.passed += 1
        return plain(200, "done")


@pytest.fixture
def site():
    routes = Routes()
    routes.fallback, clock = Route(Costing()), Clock()
    site = Site(clock, Router(routes, Clients([], False), Limits(), Pacer(clock)))
    site.router.pacer.allowance = ALLOWANCE
    for share in (site.router.pacer.modest, site.router.pacer.costly):
        share.spend(DEBT)
    return site


def rest(site):
    for share in (site.router.pacer.modest, site.router.pacer.costly):
        share.refund(100 * DEBT)
    site.reactor.advance(0)


def send(site, data):
    channel = site.buildProtocol(None)
    channel.makeConnection(StringTransport(peerAddress=IPv4Address("TCP", "192.0.2.1", 1)))
    channel.dataReceived(data)
    return channel


def get(target, headers=b""):
    return b"GET %b HTTP/1.1\r\n%b\r\n" % (target, headers)


def answers(channel):
    return channel.transport.value().count(b"HTTP/1.1 200 ")


def test_costly_request_waits_and_a_cheap_one_from_its_address_does_not(site):
    costly, cheap = send(site, get(b"/11")), send(site, get(b"/1"))
    assert (answers(costly), answers(cheap)) == (0, 1)
    rest(site)
    assert answers(costly) == 1


def test_next_request_on_a_proxys_connection_does_not_pay_for_the_last(site):
    channel = send(site, get(b"/11"))
    rest(site)
    site.router.pacer.costly.spend(DEBT)
    channel.dataReceived(get(b"/1"))
    assert answers(channel) == 2


def test_request_that_logs_in_neither_waits_nor_makes_others_wait(site):
    rest(site)
    assert answers(send(site, get(b"/1000?login="))) == 1
    assert site.router.pacer.costly.is_free


def test_slightly_costly_request_does_not_queue_behind_a_costly_address(site):
    site.router.pacer.modest.refund(DEBT)
    assert answers(send(site, get(b"/10.001"))) == 1
    assert answers(send(site, get(b"/11"))) == 0


def test_real_work_is_charged_also_after_a_wait(site):
    channel = send(site, get(b"/0?later="))
    channel.meter.credit = 0
    site.router.routes.fallback.endpoint.later.callback(None)
    assert answers(channel) == 0
    rest(site)
    assert answers(channel) == 1


def test_costly_request_waits_before_an_open_rule_passes_it_on(site):
    send(site, get(b"/11?gate="))
    assert site.router.routes.fallback.endpoint.passed == 0
    rest(site)
    assert site.router.routes.fallback.endpoint.passed == 1


def test_long_head_waits_before_it_is_parsed_and_the_wait_is_no_slowness(site):
    channel = send(site, get(b"/0", b"A: " + b"a" * 60_000 + b"\r\n"))
    assert site.router.routes.fallback.endpoint.reached == 0
    assert channel.transport.producerState == "paused"
    site.reactor.advance(60)
    assert channel.deadline > site.now()
    rest(site)
    assert answers(channel) == 1
    assert channel.transport.producerState == "producing"


def test_costly_body_waits_between_its_pieces(site):
    channel = send(site, b"POST /0 HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
    site.router.pacer.allowance = channel.meter.credit = 0
    channel.dataReceived(b"1\r\na\r\n" * 5000 + b"0\r\n\r\n")
    assert 0 < channel.request.body_size < 500
    site.router.pacer.allowance = ALLOWANCE
    channel.meter.credit = ALLOWANCE
    rest(site)
    assert answers(channel) == 1


def test_body_earns_the_time_that_copying_it_takes_and_saves_none_up(site):
    meter = Meter(site.router.pacer, "")
    for _ in range(100):
        meter.earn(64 * 1024)
        meter.charge(ALLOWANCE * 0.9)
    assert not meter.owes
    meter.earn(100 * 1024 * 1024)
    meter.charge(ALLOWANCE * 1.1)
    assert meter.owes


def test_pipelined_requests_wait_their_turns_and_all_are_answered_before_the_close(site):
    channel = send(site, get(b"/0") * 100)
    channel.readConnectionLost()
    assert (answers(channel), channel.transport.disconnecting) == (1, False)
    rest(site)
    assert (answers(channel), channel.transport.disconnecting) == (100, True)


def test_client_that_reads_no_answers_gets_no_more(site):
    channel = send(site, get(b"/0") * 100)
    channel.pauseProducing()
    rest(site)
    assert answers(channel) == 1
    channel.resumeProducing()
    assert answers(channel) == 100


@ensureDeferred
async def test_strangers_work_runs_in_threads_that_no_login_needs():
    def thread(*_):
        return threading.current_thread().name

    async def in_logins_thread(job):
        return "the logins' thread"

    def request(size):
        body = SimpleNamespace(closed=False, read=bytes)
        made = Request(DummyChannel())
        made.meter, made.body_size, made.content = Meter(pacer, ""), size, body
        return made

    def in_thread():
        return SchemeContext.in_thread(context, thread)

    pacer = Pacer(reactor)
    context = SimpleNamespace(_threads=SimpleNamespace(run=in_logins_thread))
    try:
        assert await parse_body(request(100), thread) == "MainThread"
        assert "small bodies" in await parse_body(request(100), thread, more=10_000)
        assert "large bodies" in await parse_body(request(100_000), thread)
        assert "forwarding" in await in_thread_if_large(request(0), 100_000, thread)
        assert "strangers' certificates" in await check_certificates(request(0), 1, in_thread)
        assert await in_thread() == "the logins' thread"
    finally:
        pacer.close()
