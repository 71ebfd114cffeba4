"""Connecting to one address of an LDAP server.

libldap cannot be told which address of a name to use, puts no time limit on a TLS handshake unless
it tries the first address only, and does not say why a certificate is bad. So the socket and TLS
are Python's, and libldap speaks plain LDAP into them through a pair of local sockets.
"""

import select
import socket
import ssl
from contextlib import suppress
from functools import lru_cache
from ipaddress import ip_address
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import ldap
from cryptography import x509
from service_identity import CertificateError, VerificationError
from service_identity.cryptography import verify_certificate_hostname, verify_certificate_ip_address

_START_TLS = b"\x30\x1d\x02\x01\x01\x77\x18\x80\x16" + b"1.3.6.1.4.1.1466.20037"
_SUCCESS = b"\x0a\x01\x00"
_SYSTEM_CAS = "/etc/ssl/certs/ca-certificates.crt"
_PIECE = 65536


class Server(NamedTuple):
    """With no `address`, it stands for the URL's name, or for its local socket."""

    url: str
    address: str = ""

    def __str__(self) -> str:
        is_other = self.address and self.address != urlsplit(self.url).hostname
        return f"{self.url} ({self.address})" if is_other else self.url


def servers_at(url: str) -> list[Server]:
    """Raises `OSError`."""
    if url.lower().startswith("ldapi:"):
        return [Server(url)]
    found = socket.getaddrinfo(_host(url), None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(Server(url, str(each[4][0])) for each in found))


def connect(server: Server, starttls: bool, ca: Path | None, seconds: float) -> Any:
    """Raises `OSError` or `ldap.LDAPError`."""
    if server.address:
        with _socket(server, starttls, ca, seconds) as plain:
            plain.setblocking(True)
            connection = ldap.initialize("ldap://", fileno=plain.detach())
    else:
        connection = ldap.initialize(server.url)
    connection.timeout = seconds
    connection.set_option(ldap.OPT_TIMEOUT, seconds)
    connection.set_option(ldap.OPT_NETWORK_TIMEOUT, seconds)
    connection.set_option(ldap.OPT_REFERRALS, 0)  # they would take passwords elsewhere
    return connection


def _socket(server: Server, starttls: bool, ca: Path | None, seconds: float) -> socket.socket:
    parts, host = urlsplit(server.url), _host(server.url)
    port = parts.port or (636 if parts.scheme == "ldaps" else 389)
    with socket.create_connection((server.address, port), seconds) as raw:
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if parts.scheme == "ldap":
            if not starttls:
                return raw.dup()
            _ask_for_tls(raw)
        secure = _context(ca).wrap_socket(raw, server_hostname=host)
    try:
        _require_name(x509.load_der_x509_certificate(secure.getpeercert(True) or b""), host)
        ours, theirs = socket.socketpair()
    except BaseException:
        secure.close()
        raise
    ours.settimeout(seconds)
    Thread(target=_relay, args=(secure, ours), daemon=True).start()
    return theirs


def _ask_for_tls(raw: socket.socket) -> None:
    raw.sendall(_START_TLS)
    with raw.makefile("rb") as reply:  # whatever else it buffers is dropped, and so never believed
        _length(reply)
        reply.read(_length(reply))  # the message's ID
        if not reply.read(_length(reply)).startswith(_SUCCESS):
            raise ConnectionError("it does not offer StartTLS")


def _length(reply: Any) -> int:
    """Of the next BER element, whose tag is passed over."""
    size = int.from_bytes(reply.read(2)[1:])
    return size if size < 0x80 else min(int.from_bytes(reply.read(size - 0x80)), _PIECE)


def _context(ca: Path | None) -> ssl.SSLContext:
    place = ca or Path(ssl.get_default_verify_paths().cafile or _SYSTEM_CAS)
    files = sorted(filter(Path.is_file, place.iterdir())) if place.is_dir() else [place]
    return _trusting(tuple((file, file.stat().st_mtime_ns) for file in files))


@lru_cache(maxsize=8)
def _trusting(files: tuple[tuple[Path, int], ...]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("DEFAULT:!aNULL:!eNULL:!3DES:!RC4")  # old domain controllers have no more
    context.check_hostname = False  # `_require_name` does
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    for file, _ in files:
        with suppress(ssl.SSLError):  # a folder may hold other files
            context.load_verify_locations(file)
    return context


def _require_name(certificate: x509.Certificate, host: str) -> None:
    """As libldap has it: the common name counts, and localhost may go by the machine's name."""
    common = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    names = [str(each.value).lower() for each in common[-1:]]
    if _is_for(certificate, names, host):
        return
    if host == "localhost" and _is_for(certificate, names, socket.getfqdn().lower()):
        return
    with suppress(x509.ExtensionNotFound):
        others = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        names += [str(n.value) for n in others if isinstance(n, x509.DNSName | x509.IPAddress)]
    named = ", ".join(dict.fromkeys(names)) or "no name"
    raise ConnectionError(f"its certificate is for {named}, not {host}: use such a name in url")


def _is_for(certificate: x509.Certificate, common: list[str], host: str) -> bool:
    try:
        ip_address(host)
        is_address = True
    except ValueError:
        is_address = False
    spellings = {host} if is_address else {host, f"*.{host.partition('.')[2]}"}
    with suppress(VerificationError, CertificateError, ValueError):
        if is_address:
            verify_certificate_ip_address(certificate, host)
        else:
            verify_certificate_hostname(certificate, host)
        return True
    return not spellings.isdisjoint(common)


def _relay(secure: ssl.SSLSocket, plain: socket.socket) -> None:
    """Until either side closes or stalls."""
    waiting = select.poll()
    for each in (secure, plain):
        waiting.register(each, select.POLLIN)
    seconds = secure.gettimeout()
    with secure, plain, suppress(OSError):
        while True:
            if not secure.pending() and plain.fileno() in dict(waiting.poll()):
                if not (data := plain.recv(_PIECE)):
                    return
                secure.settimeout(seconds)
                secure.sendall(data)
                continue
            secure.setblocking(False)  # what has come may be only a session ticket
            with suppress(ssl.SSLWantReadError):
                if not (data := secure.recv(_PIECE)):
                    return
                plain.sendall(data)


def _host(url: str) -> str:
    return urlsplit(url).hostname or "localhost"
