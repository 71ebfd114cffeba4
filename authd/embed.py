"""authd inside your own Twisted application. docs/embedding.md has a whole example."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure
from twisted.web.resource import IResource, Resource, getChildForRequest
from twisted.web.server import NOT_DONE_YET, Request

from authd.daemon.instance import Instance
from authd.daemon.settings import Settings, load_settings, without_restart
from authd.errors import AuthdError
from authd.gate.embedded import Admitting
from authd.interfaces import Identity
from authd.model.rule import Rule, RuleSettings
from authd.web.hosted import HostedRequest
from authd.web.replies import UNAVAILABLE, BodyTooLarge
from authd.web.routes import Routes

__all__ = ["AuthService", "identity_of"]

_IDENTITY, _SERVICE = "_authd_identity", "_authd_service"
_FOR_SIGNING_IN = re.compile(rb"/authd/(sign-in|sign-out|static/[a-z]+\.[a-z]+)")


def identity_of(request: Request) -> Identity:
    """Who has logged in. Raises `LookupError` unless a guard has logged this request in."""
    identity: Identity | None = getattr(request, _IDENTITY, None)
    if identity is None:
        raise LookupError("no guard has logged this request in")
    return identity


class AuthService(Service):
    """The site that a settings file describes, without its listeners.

    Raises `Misconfigured` at once for a bad file. If it is not started by the first request, that
    starts it.
    """

    _log = Logger(namespace="authd")

    def __init__(self, config: str | os.PathLike[str], *, reactor: Any = None) -> None:
        if reactor is None:
            from twisted.internet import reactor as default

            reactor = default
        self._reactor = reactor
        self._settings = _without_listeners(load_settings(Path(config)))
        self._instance: Instance | None = self._open()
        self._under_way: dict[HostedRequest, Routes] = {}
        self._rules: list[Rule] = []
        self._has_pages = False

    def resource(self) -> IResource:
        """authd's routes. They go by the whole path, so put it at `authd`, and at any others'."""
        self._has_pages = True
        return _Routes(self._serve)

    def guard(
        self,
        resource: IResource,
        *,
        allow: Sequence[str],
        schemes: Sequence[str] | None = None,
        second_factor: bool = False,
    ) -> IResource:
        """`resource` and its children, for those whom `allow` names, as in a rule."""
        if isinstance(allow, str) or isinstance(schemes, str):
            raise TypeError('allow and schemes are lists, such as ["group:authors"]')
        settings = RuleSettings(
            tuple(allow),
            schemes=None if schemes is None else tuple(schemes),
            second_factor=second_factor,
        )
        rule = Rule(f"the guard of {type(resource).__name__}", settings)
        if self._instance is not None:
            self._instance.configuration.guard.require_schemes(rule)
        self._rules.append(rule)
        return _Guarded(resource, partial(self._admit, rule))

    def reload(self) -> None:
        """Read the settings again. On `Misconfigured`, the old ones stay."""
        wanted = _without_listeners(load_settings(self._settings.file))
        settings, ignored = without_restart(self._settings, wanted)
        if self._instance is not None:
            self._instance.reload(settings, self._rules)
        self._settings = settings
        for name in ignored:
            self._log.warn("The change to {name} needs a restart", name=name)

    def startService(self) -> None:
        super().startService()
        instance = self._instance = self._instance or self._open()
        instance.start()
        for news in (*instance.state.stores.news, *instance.configuration.errors):
            self._log.warn("{news}", news=news)

    def stopService(self) -> Deferred[None]:
        """From now on, each request gets 503."""
        super().stopService()
        instance, self._instance = self._instance, None
        return Deferred.fromCoroutine(_stop(instance))

    def _open(self) -> Instance:
        return Instance(self._reactor, self._settings, lambda r: r in self._under_way.values())

    def _serve(self, host: Request) -> bytes | int:
        if (instance := self._instance) is None:
            return _stopped(host)
        request, router = self._accept(instance, host), instance.router
        request.rewind()
        route, refusal = router.route(request, request.uri, request.direct_client(router.clients))
        try:
            route.require_room(request, request.body_size)
        except BodyTooLarge as error:
            refusal = refusal or route.refusal(request, error)
        if refusal is not None:
            request.send(refusal)
            return NOT_DONE_YET
        with request.meter:
            return route.render(request)

    def _admit(self, rule: Rule, host: Request, proceed: Callable[[], None]) -> bytes | int:
        if (instance := self._instance) is None:
            return _stopped(host)
        if self._has_pages and _FOR_SIGNING_IN.fullmatch(host.path):  # under a whole site's guard
            return self._serve(host)

        def admitted(identity: Identity | None) -> None:
            if identity is not None:  # a guard for anyone keeps what an outer one found
                setattr(host, _IDENTITY, identity)
                setattr(host, _SERVICE, self)
            proceed()

        request, configuration = self._accept(instance, host), instance.configuration
        request.audit_error = configuration.login.failed
        problem: AuthdError | None = instance.router.identify(
            request, request.direct_client(configuration.clients)
        )
        known = identity_of(host) if getattr(host, _SERVICE, None) is self else None
        admitting = Admitting(configuration.guard, rule, admitted, problem, self._has_pages, known)
        return admitting.render(request)

    def _accept(self, instance: Instance, host: Request) -> HostedRequest:
        instance.start()
        request = HostedRequest(host, instance.router.pacer)
        self._under_way[request] = instance.router.routes
        host.notifyFinish().addBoth(lambda _: self._under_way.pop(request))
        return request


class _Routes(Resource):
    isLeaf = True

    def __init__(self, serve: Callable[[Request], bytes | int]) -> None:
        super().__init__()
        self._serve = serve

    def render(self, request: Request) -> bytes | int:
        return self._serve(request)


class _Guarded(Resource):
    """A leaf, so that no child is even looked up before the login."""

    isLeaf = True

    def __init__(
        self, resource: IResource, admit: Callable[[Request, Callable[[], None]], bytes | int]
    ) -> None:
        super().__init__()
        self._resource = resource
        self._admit = admit

    def putChild(self, path: bytes, child: IResource) -> None:
        self._resource.putChild(path, child)

    def render(self, request: Request) -> bytes | int:
        return self._admit(request, partial(self._proceed, request))

    def _proceed(self, request: Request) -> None:
        """From here on it is the application's request, and its errors are its site's to show."""
        try:
            request.render(getChildForRequest(self._resource, request))
        except Exception:
            request.processingFailed(Failure())


def _without_listeners(settings: Settings) -> Settings:
    return replace(settings, server=replace(settings.server, listen=(), listen_tls=(), workers=1))


async def _stop(instance: Instance | None) -> None:
    if instance is not None:
        await instance.stop()


def _stopped(request: Request) -> bytes:
    request.setResponseCode(503)
    request.setHeader(b"Content-Type", b"text/plain")
    return UNAVAILABLE.encode() + b"\n"
