"""The ledger's rows in Redis. The operations themselves are in ledger.lua."""

import hashlib
import re
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.resources import files
from itertools import chain
from pathlib import Path
from typing import Any

import txredisapi
from twisted.logger import Logger

from authd.runtime.concurrency import Merged
from authd.store.database import StoreFailed
from authd.store.entries import Row, Spent, Witness
from authd.store.redis_servers import Address, Servers, cause, command, hang_up

_SCRIPT = files(__package__).joinpath("ledger.lua").read_bytes()
_SCRIPT_ID = hashlib.sha1(_SCRIPT).hexdigest()
_AT_ONCE = 1000  # rows in one script, during which Redis serves nobody else
_MARK = b"-- authd "


class RedisEntries:
    _log = Logger(namespace="authd")

    def __init__(self, reactor: Any, url: str, folder: Path, seconds: float) -> None:
        self._servers = Servers(reactor, url, folder, seconds)
        self.name = self._servers.name
        self.may_have_two_primaries = self._servers.has_sentinels
        self.warnings: list[str] = []
        self.connections = 0
        self._now = reactor.seconds
        self._once: Merged[Any] = Merged()
        self._redis: Any = None
        self._address: Address | None = None
        self._run_id = b""
        self._closed = False

    async def announce(self, notice: bytes) -> None:
        await self._do("announce", notice)

    async def get(self, names: Sequence[bytes]) -> list[Row | None]:
        found = {row.name: row for row in _rows(await self._do("get", *names))}
        return [found.get(name) for name in names]

    async def scan(self, kind: str, owner: bytes | None = None, at_least: int = 0) -> list[Row]:
        names, rows = await self._do("names", kind, owner, at_least), []
        for start in range(0, len(names), _AT_ONCE):
            rows += _rows(await self._do("get", *names[start : start + _AT_ONCE]))
        return [row for row in rows if row.tally >= at_least]

    async def put(self, row: Row, notice: bytes = b"") -> None:
        await self._do("put", notice, *row)

    async def add(self, row: Row, per_owner: int) -> bool:
        return bool(await self._do("add", per_owner, *row))

    async def spend(self, expiries: Mapping[bytes, float], note: bytes, witness: Witness) -> Spent:
        found = await self._do("spend", *witness, note, *chain(*expiries.items()))
        return None if found == 0 else dict(zip(found[1::2], found[2::2], strict=True))

    async def swap(
        self, name: bytes, old: bytes, new: bytes, expires: float, notice: bytes = b""
    ) -> bool:
        return bool(await self._do("swap", notice, name, old, new, expires))

    async def take(self, name: bytes, old: bytes) -> bool:
        return bool(await self._do("swap", b"", name, old))

    async def drop(self, name: bytes, notice: bytes = b"") -> None:
        await self._do("drop", notice, name)

    async def count(self, first: Row, limit: int, held_until: float, notice: bytes = b"") -> Row:
        return _rows(await self._do("count", notice, limit, held_until, *first))[0]

    async def count_once(
        self, first: Row, limit: int, held_until: float, mark: bytes, notice: bytes = b""
    ) -> Row | None:
        rows = _rows(await self._do("count_once", mark, notice, limit, held_until, *first))
        return rows[0] if rows else None

    async def sweep(self) -> None:
        if self._servers.has_sentinels:  # not awaited: the primary serves while they are all down
            self._once.run("follow", self._follow_sentinels)
        while await self._do("sweep", _AT_ONCE) == _AT_ONCE:
            pass

    async def trim(self, kind: str, keep: int) -> None:
        while await self._do("trim", kind, keep):
            pass

    async def clear(self) -> None:
        await self._do("clear")

    def close(self) -> None:
        self._closed = True
        self._servers.close()
        hang_up(self._redis)

    async def _do(self, operation: str, *args: object) -> Any:
        redis = self._redis
        try:
            if redis is None or not redis.connected:
                redis = await self._once.run("connect", self._connect)
            return await self._run(redis, operation, *args)
        except Exception as error:
            demoted = str(error).startswith(("READONLY", "MASTERDOWN"))
            if demoted or isinstance(error, txredisapi.TimeoutError):
                hang_up(redis)
            raise StoreFailed(f"{self.name}: {cause(error)}") from None

    async def _run(self, redis: Any, operation: str, *args: object) -> Any:
        call = ("EVALSHA", _SCRIPT_ID, 0, operation, self._now(), *args)
        try:
            return await command(redis, *call)
        except txredisapi.ResponseError as error:
            if not str(error).startswith("NOSCRIPT"):
                raise
        await self._once.run(redis, lambda: self._load_again(redis))  # after SCRIPT FLUSH
        return await command(redis, *call)

    async def _load_again(self, redis: Any) -> None:
        if redis is self._redis and self._run_id.startswith(_MARK):
            await command(redis, "SCRIPT", "LOAD", self._run_id)
        await command(redis, "SCRIPT", "LOAD", _SCRIPT)

    async def _follow_sentinels(self) -> None:
        """An old primary may go on taking writes for a long time."""
        with suppress(ConnectionError):
            if await self._once.run("primary", self._servers.primary) != self._address:
                hang_up(self._redis)
        if self._closed:
            self.close()

    async def _connect(self) -> Any:
        address = await self._once.run("primary", self._servers.primary)
        redis = await self._servers.connect(address)
        try:
            await command(redis, "SELECT", self._servers.database)
            await command(redis, "SCRIPT", "LOAD", _SCRIPT)
            self._run_id = await self._greet(redis)
        except Exception:
            hang_up(redis)
            raise
        self._redis, self._address = redis, address
        self.connections += 1
        return redis

    async def _greet(self, redis: Any) -> bytes:
        """Have the ledger cleared if this server may lack writes that another run acknowledged."""
        try:
            info = dict(re.findall(rb"(\w+):(.*?)\r", await command(redis, "INFO")))
        except txredisapi.ResponseError as error:
            if not re.search("NOPERM|unknown command", str(error)):
                raise
            return await self._greet_without_info(redis)
        if info.get(b"role") == b"slave":
            raise ConnectionError("it is a replica: name the primary")
        self._warn_of(info)
        # Replication is asynchronous, however often each server syncs its own disk.
        durable = not self._servers.has_sentinels and await _syncs_each_write(redis, info)
        promoted_from = info.get(b"master_replid2", b"").strip(b"0")
        await self._run(redis, "greet", info[b"run_id"], int(durable), promoted_from)
        return bytes(info[b"run_id"])

    async def _greet_without_info(self, redis: Any) -> bytes:
        """The run is then known by a script of ours: Redis 7 neither saves nor replicates one."""
        while True:
            before = await self._run(redis, "last_run")
            exists = ("SCRIPT", "EXISTS", hashlib.sha1(before).hexdigest())
            if before and await command(redis, *exists) == [1]:
                return bytes(before)
            mark = _MARK + secrets.token_hex(16).encode()
            await command(redis, "SCRIPT", "LOAD", mark)
            if await self._run(redis, "greet_after", before, mark):
                return mark

    def _warn_of(self, info: dict[bytes, bytes]) -> None:
        policy = info.get(b"maxmemory_policy", b"").decode()
        if policy.startswith("allkeys") and not self.warnings:
            self.warnings = [
                f"{self.name} has maxmemory-policy {policy}, which can drop spent tokens and let"
                " them be used again: set noeviction"
            ]
            self._log.warn("{warning}", warning=self.warnings[0])


async def _syncs_each_write(redis: Any, info: dict[bytes, bytes]) -> bool:
    try:
        setting = await command(redis, "CONFIG", "GET", "appendfsync")
    except txredisapi.ResponseError:  # hosted servers forbid CONFIG
        return False
    return info.get(b"aof_enabled") == b"1" and setting[1:] == [b"always"]


def _rows(fields: Sequence[bytes]) -> list[Row]:
    return [
        Row(name, kind.decode(), owner or None, value, int(tally), float(expires))
        for name, kind, owner, value, tally, expires in zip(*[iter(fields)] * 6, strict=True)
    ]
