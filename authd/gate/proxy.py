"""The reverse proxy. It decides on the headers, and only then lets any of the body come."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import msgspec
from twisted.internet.defer import Deferred
from twisted.web.http_headers import Headers

from authd.errors import AuthdError, UpstreamFailed
from authd.gate.cleaning import headers_for_upstream
from authd.gate.guard import Guard, Pass, Ruling
from authd.gate.lasting import Watch
from authd.gate.settings import GateSettings
from authd.model.limits import Limits
from authd.model.records import Reply
from authd.model.rule import Rule
from authd.model.targets import Target
from authd.web.exchange import Response
from authd.web.headers import HeaderLogin
from authd.web.heads import single_header
from authd.web.relay import is_event_stream, relay
from authd.web.replies import Lines, Streamed, plain, public_text
from authd.web.request import Request
from authd.web.resources import EarlyEndpoint
from authd.web.tunnel import Tunnel, upgrade_asked
from authd.web.upstream import Upstream

_UNTOLD = Lines(b"")


class _Passage(msgspec.Struct, frozen=True):
    admitted: Pass
    uri: bytes


class Proxy(EarlyEndpoint):
    def __init__(
        self,
        guard: Guard,
        headers: HeaderLogin,
        upstreams: Mapping[Rule, Upstream],
        limits: Limits,
        settings: GateSettings,
    ) -> None:
        super().__init__()
        self._guard = guard
        self._headers = headers
        self._upstreams = upstreams
        self._limits = limits
        self._settings = settings
        self._has_own_limits = any(rule.settings.body_bytes for rule in upstreams)

    def expect_body(self, request: Request) -> None:
        request.hold_body()
        request.early_answer = Deferred.fromCoroutine(self._judge_early(request))

    def room(self, request: Request) -> tuple[int, str] | None:
        if self._has_own_limits:
            with suppress(AuthdError):  # which is for the verdict to tell
                if limit := (rule := self._ruling(request).rule).settings.body_bytes:
                    return limit, f"the body_bytes of {rule.name}"
        return None

    async def respond(self, request: Request) -> Reply:
        verdict = await (request.early_answer or self._judge(request))
        if isinstance(verdict, Reply):
            return verdict
        if request.is_gone:  # and its body with it
            return plain(400, "the client has left")
        admitted = verdict.admitted
        rule, upstream = admitted.rule, self._upstreams[admitted.rule]
        answer = upstream.send(
            request,
            _UNTOLD if rule.observes else self._guard.told[rule].of(admitted.identity).lines,
            request.method,
            upstream.path.rstrip(b"/") + rule.for_application(verdict.uri),
            self.outgoing_headers(request, admitted),
            request.take_body(),
            upgrade_asked(request),
            rule.settings.timeout,
        )
        request.abandon = answer.cancel
        try:
            response = await answer
        finally:
            request.abandon = None
        return Streamed(200, b"", begin=partial(self._relay, request, admitted, response))

    def outgoing_headers(self, request: Request, verdict: Pass) -> Headers:
        kept = self._settings.vouched_for if request.sender.trusted else ()
        return headers_for_upstream(request, verdict, self._headers, kept, self._guard.reserved)

    def explain(self, request: Request, error: AuthdError) -> Reply:
        if isinstance(error, UpstreamFailed):
            return plain(504 if error.timed_out else 502, public_text(error))
        return self._guard.explain(request, error)

    def _relay(self, request: Request, admitted: Pass, response: Response) -> None:
        upstream, timeout = self._upstreams[admitted.rule], admitted.rule.settings.timeout
        watched = (self._guard, request, admitted, upstream.reactor)
        if response.switched is None:
            relay(request, response, upstream, self._limits, timeout)
            if not request.is_gone and not response.headers.hasHeader(b"Content-Length"):
                Watch(*watched, open_ended=is_event_stream(response))
        elif request.is_gone:
            response.switched.transport.abortConnection()
        else:
            ends = request.switch(response.headers), response.switched
            tunnel = Tunnel(*ends, upstream.reactor, timeout, self._limits)
            Watch(*watched, open_ended=True, carried=lambda: tunnel.from_client.carried)
            tunnel.start()

    def _ruling(self, request: Request) -> Ruling:
        target = Target.parse(request.method, single_header(request, b"Host") or b"", request.uri)
        return self._guard.rule_for(request, target, as_sent=False)

    async def _judge(self, request: Request) -> _Passage | Reply:
        ruling = self._ruling(request)
        if ruling.rule not in self._upstreams:
            return plain(404, f"{ruling.rule.name} has no upstream")
        verdict = await self._guard.judge(request, ruling.target, ruling.rule)
        if isinstance(verdict, Reply):
            return verdict
        if ruling.rule.observes:
            self._guard.observe(request, ruling)
        return _Passage(verdict, ruling.uri)

    async def _judge_early(self, request: Request) -> _Passage | Reply:
        try:
            verdict = await self._judge(request)
        except Exception as error:
            verdict = request.failed(error, self.explain)
        if isinstance(verdict, Reply):
            request.end_hold(verdict)
        else:
            rule = verdict.admitted.rule
            chunks_too = self._settings.stream_chunks and self._upstreams[rule].takes_chunks
            request.stream_body(chunks_too, rule.settings.timeout)
            request.end_hold(None)
        return verdict
