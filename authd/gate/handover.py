"""Making each proxy keep authd's credentials and cookies from the application, and no others.

Each function gives the headers of an answer that lets a request through. An observed request keeps
its credentials, and tells of nobody.
"""

from collections.abc import Sequence

from authd.gate.cleaning import drop_cookies
from authd.gate.guard import Pass
from authd.web.headers import HeaderLogin
from authd.web.heads import fields_of
from authd.web.request import Request

Told = Sequence[tuple[str, str]]

CREDENTIALS = (b"Authorization", b"X-WSSE")


def to_caddy(request: Request, told: Told, admitted: Pass, login: HeaderLogin) -> Told:
    """The empty headers stay: for a missing one, some Caddys send their own placeholder's text."""
    if admitted.rule.observes:
        return [*told, ("X-Authd-Observed", "yes")]
    if _has_own_authorization(request, login):
        return [*told, ("X-Authd-Keep", "authorization")]
    return told


def to_traefik(request: Request, told: Told, admitted: Pass, login: HeaderLogin) -> Told:
    """Traefik passes on an empty header, and removes one that the answer lacks."""
    _give_back(request, admitted, login, _kept(request, admitted, login))
    return [] if admitted.rule.observes else told


def to_nginx(request: Request, told: Told, admitted: Pass, login: HeaderLogin) -> Told:
    """A snippet that does not ask for the client's headers may have no buffer for them."""
    if request.requestHeaders.hasHeader(b"X-Authd-Give-Back"):
        _give_back(request, admitted, login, _kept(request, admitted, login))
    return told


def to_envoy(request: Request, told: Told, admitted: Pass, login: HeaderLogin) -> Told:
    asked = request.getHeader(b"X-Authd-Remove")
    kept = _kept(request, admitted, login)
    removed = [
        n.decode().lower() for n in CREDENTIALS if n not in kept and n.lower() in (asked or b"")
    ]
    if asked is not None or admitted.rule.observes:
        _give_back(request, admitted, login, ())
        removed += [] if request.responseHeaders.hasHeader(b"Cookie") else ["cookie"]
    if admitted.rule.observes:
        removed, told = removed + [name.lower() for name, _ in told], []
    return [*told, ("X-Envoy-Auth-Headers-To-Remove", ",".join(removed))] if removed else told


def _kept(request: Request, admitted: Pass, login: HeaderLogin) -> Sequence[bytes]:
    if admitted.rule.observes:
        return CREDENTIALS
    return CREDENTIALS[:1] if _has_own_authorization(request, login) else ()


def _has_own_authorization(request: Request, login: HeaderLogin) -> bool:
    """Whether it is of a kind that no scheme reads, such as Bearer. Basic could be a password."""
    sent = fields_of(request.requestHeaders).get(b"Authorization", ())
    return len(sent) == 1 and not sent[0].lstrip().lower().startswith(login.kinds)


def _give_back(
    request: Request, admitted: Pass, login: HeaderLogin, credentials: Sequence[bytes]
) -> None:
    """The proxy sends these on in place of the client's. They are bytes, which need not be text."""
    for name in (b"Cookie", *credentials):
        if values := request.requestHeaders.getRawHeaders(name):
            joint = b"; " if name == b"Cookie" else b", "
            request.responseHeaders.setRawHeaders(name, [joint.join(dict.fromkeys(values))])
    drop_cookies(request.responseHeaders, login.cookies if admitted.identity else ())
