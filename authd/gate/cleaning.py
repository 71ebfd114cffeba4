"""The headers that the reverse proxy sends on."""

from collections.abc import Collection, Iterable

from twisted.web.http_headers import Headers

from authd.gate.claims import CLAIMS_AS_READ
from authd.gate.guard import Pass
from authd.interfaces import IHeaderCredentialFactory
from authd.web.cookies import OWN_PREFIX
from authd.web.exchange import HOP_BY_HOP
from authd.web.headers import HeaderLogin, connection_options
from authd.web.heads import NameFilter, as_headers, fields_of
from authd.web.identity import as_cgi_reads
from authd.web.request import Request

_DROPPED = HOP_BY_HOP | {
    *(b"content-length", b"expect", b"host"),  # which are set anew
    *(b"forwarded", b"x-real-ip"),
    *CLAIMS_AS_READ,
}
_DROPPED_PREFIXES = (b"remote-", b"x-forwarded-")


def _is_dropped(name: bytes) -> bool:
    read = as_cgi_reads(name)
    return read in _DROPPED or read.startswith(_DROPPED_PREFIXES)


_dropped = NameFilter(_is_dropped)


def headers_for_upstream(
    request: Request,
    admitted: Pass,
    login: HeaderLogin,
    kept: Collection[bytes],
    reserved: NameFilter | None,
) -> Headers:
    """Connection is honoured before authd adds its own headers, so it cannot name those."""
    given = request.requestHeaders
    fields = fields_of(given).copy()
    dropped = _dropped.among(given)
    if named := {name.lower() for name in connection_options(given)} - _DROPPED:
        dropped += [name for name in fields if as_cgi_reads(name) in named]
    for name in dropped:
        if name.lower() not in kept:
            fields.pop(name, None)
    for name in reserved.among(given) if reserved else ():
        fields.pop(name, None)
    headers, rule = as_headers(fields), admitted.rule
    if rule.settings.strip_path and rule.prefix:
        fields[b"X-Forwarded-Prefix"] = [rule.prefix]
    if admitted.identity is not None and not rule.is_open:
        _drop_credentials(headers, login.factories(rule.schemes))
    drop_cookies(headers, login.cookies if admitted.identity else ())
    if host := request.getHeader(b"Host"):
        fields[b"Host"] = [host]
    return headers


def _drop_credentials(headers: Headers, factories: Iterable[IHeaderCredentialFactory]) -> None:
    """An Authorization of a kind that authd does not read is the application's own."""
    kinds = [value.lower().split()[:1] for value in fields_of(headers).get(b"Authorization", ())]
    for factory in factories:
        for name in factory.headers:
            headers.removeHeader(name)
        if [factory.scheme] in kinds:
            headers.removeHeader(b"Authorization")


def drop_cookies(headers: Headers, names: Collection[str] = ()) -> None:
    """Those with these names, and authd's own."""
    if not (lines := fields_of(headers).get(b"Cookie")):
        return
    joined = b";".join(lines)
    if not any(map(joined.decode("latin-1").__contains__, (OWN_PREFIX, *names))):
        return
    cookies = [cookie.strip() for cookie in joined.split(b";")]
    named = [(c.partition(b"=")[0].strip().decode("latin-1"), c) for c in cookies]
    kept = [c for name, c in named if name not in names and not name.startswith(OWN_PREFIX)]
    if not kept:
        headers.removeHeader(b"Cookie")
    elif len(kept) < len(cookies):
        headers.setRawHeaders(b"Cookie", [b"; ".join(kept)])
