"""Finding the Redis server that a URL names, directly or through Sentinel, and talking to it."""

from collections import deque
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

import txredisapi
from twisted.internet import endpoints

from authd.errors import Misconfigured
from authd.pki.tls import tls_policy

_SENTINEL_SECONDS = 1  # there are others to ask
_FORMS = (
    "store.ledger must be redis://[USER:PASSWORD@]HOST[:PORT][/NUMBER], or"
    " redis+sentinel://[USER:PASSWORD@]HOST[:PORT],.../NAME[/NUMBER], or either with rediss and"
    " perhaps ?ca=FILE"
)


class Address(NamedTuple):
    host: str
    port: int


class Servers:
    def __init__(self, reactor: Any, url: str, folder: Path, seconds: float) -> None:
        try:
            scheme, login, hosts, path, options = _parts(url)
            self.has_sentinels = scheme.endswith("+sentinel")
            self._service = path.pop(0) if self.has_sentinels else None
            self._addresses = deque(_address(host, self.has_sentinels) for host in hosts)
            (self.database,) = map(int, path or ["0"])
            self._sentinel_login = [
                options.pop(name)
                for name in ("sentinel_user", "sentinel_password")
                if self.has_sentinels and name in options
            ]
            ca = options.pop("ca", None) if scheme.startswith("rediss") else None
            if options or (len(hosts) > 1 and not self.has_sentinels):
                raise ValueError
        except (ValueError, IndexError):
            raise Misconfigured(_FORMS) from None
        self.name = "Redis " + (self._service or "{}:{}".format(*self._addresses[0]))
        self._reactor = reactor
        self._seconds = seconds
        self._login = login
        self._tls = tls_policy(folder / ca if ca else None) if scheme.startswith("rediss") else None
        self._sentinel: Any = None

    async def primary(self) -> Address:
        """The Sentinel that answered last is asked first."""
        if not self.has_sentinels:
            return self._addresses[0]
        problems = []
        for _ in range(len(self._addresses)):
            try:
                return await self._ask_sentinel()
            except Exception as error:
                problems.append("{}:{}: {}".format(*self._addresses[0], cause(error)))
                self.close()
                self._addresses.rotate(-1)
        raise ConnectionError(f"no Sentinel names the primary: {'; '.join(problems)}")

    async def connect(self, address: Address) -> Any:
        return await self._connect(address, self._login, self._seconds)

    def close(self) -> None:
        hang_up(self._sentinel)
        self._sentinel = None

    async def _ask_sentinel(self) -> Address:
        if self._sentinel is None or not self._sentinel.connected:
            login, address = self._sentinel_login, self._addresses[0]
            self._sentinel = await self._connect(address, login, _SENTINEL_SECONDS)
        found = await command(self._sentinel, "SENTINEL", "get-master-addr-by-name", self._service)
        if not found:
            raise LookupError(f"it watches nothing called {self._service}")
        return Address(found[0].decode(), int(found[1]))

    async def _connect(self, address: Address, login: list[str], seconds: float) -> Any:
        endpoint: Any = endpoints.HostnameEndpoint(self._reactor, *address, timeout=seconds)
        if self._tls is not None:
            creator = self._tls.creatorForNetloc(address.host.encode(), address.port)
            endpoint = endpoints.wrapClientTLS(creator, endpoint)
        redis = txredisapi.BaseRedisProtocol(None, convertNumbers=False, replyTimeout=seconds)
        await endpoints.connectProtocol(endpoint, redis)
        try:
            redis.transport.setTcpNoDelay(True)
            if login:
                await command(redis, "AUTH", *login)
        except Exception:
            hang_up(redis)
            raise
        return redis


def command(redis: Any, *words: object) -> Any:
    encoded = [w if isinstance(w, bytes) else b"" if w is None else str(w).encode() for w in words]
    return redis.execute_command(*encoded)


def hang_up(redis: Any) -> None:
    if redis is not None and redis.connected:
        redis.transport.abortConnection()


def cause(error: Exception) -> str:
    return str(error)[:300] or type(error).__name__


def _parts(url: str) -> tuple[str, list[str], list[str], list[str], dict[str, str]]:
    """`urlsplit` cannot take a list of hosts that has an IPv6 address in it."""
    scheme, _, rest = url.partition("://")
    netloc = rest.partition("/")[0].partition("?")[0]
    parts = urlsplit(f"//host{rest.removeprefix(netloc)}")
    login, _, hosts = netloc.rpartition("@")
    return (
        scheme,
        [unquote(part) for part in login.split(":", 1) if part],
        hosts.split(","),
        [unquote(part) for part in parts.path.split("/") if part],
        dict(parse_qsl(parts.query, strict_parsing=True)),
    )


def _address(text: str, of_sentinel: bool) -> Address:
    parts = urlsplit(f"//{text}")
    return Address(parts.hostname or "localhost", parts.port or (26379 if of_sentinel else 6379))
