"""Who the client is, as far as the trusted proxies can tell."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from socket import AF_INET, inet_pton

import msgspec
from twisted.logger import Logger
from twisted.web.http_headers import Headers

from authd.errors import Malformed
from authd.model.records import Client
from authd.model.text import decode, printable
from authd.web.heads import Fields, fields_of

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

_FORWARDING_HEADERS = {
    b"Forwarded",
    b"X-Forwarded-For",
    b"X-Forwarded-Host",
    b"X-Forwarded-Proto",
    b"X-Real-Ip",
}
_WARNINGS = 100
_KEPT = 10_000  # a client takes 350 bytes, and a twentieth of a login to make again
_AGENT_BYTES = 200
_LONGEST_ENTRY = 100  # with a zone and a port; what parses is cached under its whole text


@lru_cache(maxsize=4096)
def parse_address(text: str) -> Address:
    """Read an address as sockets and proxies write it: perhaps with a port, or mapped to IPv6."""
    if text == "unix:":  # nginx's word for a client on a unix socket
        text = "127.0.0.1"
    elif text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    address = ip_address(text.partition("%")[0])
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address


def is_local_host(host: str) -> bool:
    try:
        return parse_address(host).is_loopback
    except ValueError:
        return host == "localhost"


_spelt = lru_cache(maxsize=4096)(str)


@lru_cache(maxsize=4096)
def network_of(address: Address) -> str:
    """What the throttle counts by. Whoever has one IPv6 address has a whole /64."""
    return str(address if address.version == 4 else ip_network((address, 64), strict=False))


class _Place(msgspec.Struct, frozen=True):
    address: str
    network: str
    is_loopback: bool
    trusted: bool


class _Kind(msgspec.Struct, frozen=True):
    agent: str
    clients: dict[bytes, Client]


class Clients:
    _log = Logger()

    def __init__(self, trusted_proxies: Sequence[Network], allow_cleartext: bool) -> None:
        self._trusted = trusted_proxies
        self._allow_cleartext = allow_cleartext
        self._warned: set[str] = set()
        self._kinds: dict[Hashable, _Kind] = {}
        self._kept = 0
        old = [network for network in trusted_proxies if network.version == 4]
        self._ranges = [range(int(network[0]), int(network[-1]) + 1) for network in old]
        self._remembered = lru_cache(maxsize=4096)(self._any_place)

    def direct(self, peer: Address, tls: bool) -> Client:
        """The client of a request without forwarding headers."""
        allowed = tls or peer.is_loopback or self._allow_cleartext
        trusted = self._remembered(_spelt(peer)).trusted
        return Client(_spelt(peer), _spelt(peer), network_of(peer), allowed, tls, trusted=trusted)

    def identify(self, direct: Client, tls: bool, headers: Headers) -> Client:
        fields = fields_of(headers)
        if fields.keys().isdisjoint(_FORWARDING_HEADERS):
            return with_agent(direct, agent_of(fields))
        chain = b",".join(fields.get(b"X-Forwarded-For", ()))
        protocols = b",".join(fields.get(b"X-Forwarded-Proto", ()))
        agent = (fields.get(b"User-Agent") or (b"",))[0][:_AGENT_BYTES]
        # Many people share all but their address, so that much is kept once.
        kind = self._kinds.get(alike := (direct.peer, tls, protocols, agent))
        if kind is not None and (client := kind.clients.get(chain)) is not None:
            return client
        client = self._forwarded(
            direct, tls, chain, protocols, kind.agent if kind else decode(agent)
        )
        if len(chain) + len(protocols) <= _LONGEST_ENTRY:
            self._keep(alike, chain, client)
        return client

    def _keep(self, alike: Hashable, chain: bytes, client: Client) -> None:
        if self._kept >= _KEPT:
            self._kinds, self._kept = {}, 0
        if alike not in self._kinds:
            self._kinds[alike] = _Kind(client.agent, {})
            self._kept += 4
        self._kinds[alike].clients[chain] = client
        self._kept += 1

    def _forwarded(
        self, direct: Client, tls: bool, chain: bytes, protocols: bytes, agent: str
    ) -> Client:
        place = self._remembered(direct.peer)
        if not place.trusted:
            self._warn(direct.peer)
            allowed = tls or self._allow_cleartext
            return Client(direct.peer, direct.peer, direct.network, allowed, tls, agent=agent)
        for entry in reversed(_entries(chain)):
            place = self._place(entry)
            if not place.trusted:
                break
        if named := _entries(protocols):
            tls = all(protocol.lower() == "https" for protocol in named)
        allowed = tls or place.is_loopback or self._allow_cleartext
        return Client(
            place.address, direct.peer, place.network, allowed, tls, True, agent, False, True
        )

    def _place(self, text: str) -> _Place:
        """Without `ipaddress` where that can be, which takes a tenth of a login."""
        try:
            number = int.from_bytes(inet_pton(AF_INET, text))
        except (OSError, ValueError):
            return self._remembered(text[:_LONGEST_ENTRY])
        for each in self._ranges:
            if number in each:
                return _Place(text, text, number >> 24 == 127, True)
        return _Place(text, text, number >> 24 == 127, False)

    def _any_place(self, text: str) -> _Place:
        try:
            address = parse_address(text)
        except ValueError:
            problem = f"X-Forwarded-For holds {printable(text, 40)}, which is no address"
            raise Malformed(problem) from None
        trusted = any(address in network for network in self._trusted)
        return _Place(str(address), network_of(address), address.is_loopback, trusted)

    def _warn(self, peer: str) -> None:
        if peer not in self._warned and len(self._warned) < _WARNINGS:
            self._warned.add(peer)
            self._log.warn(
                "{peer} sends forwarding headers, which are ignored. If it is your proxy, add it"
                " to server.trusted_proxies.",
                peer=peer,
            )


def agent_of(fields: Fields) -> str:
    return decode(agents[0][:_AGENT_BYTES]) if (agents := fields.get(b"User-Agent")) else ""


@lru_cache(maxsize=4096)
def with_agent(client: Client, agent: str) -> Client:
    return replace(client, agent=agent)


def _entries(joined: bytes) -> list[str]:
    return list(filter(None, map(str.strip, joined.decode("latin-1").split(","))))
