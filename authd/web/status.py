"""`/authd/whoami` and `/authd/health`."""

from twisted.internet.interfaces import IReactorTime

from authd.errors import AuthdError, Malformed, Unavailable
from authd.login.audit import Audit
from authd.model.records import Reply
from authd.runtime.concurrency import Merged, Recent
from authd.runtime.counters import Counters
from authd.store.database import StoreFailed
from authd.store.stores import Stores
from authd.web.headers import HeaderLogin
from authd.web.replies import as_json, plain
from authd.web.request import Request
from authd.web.resources import Endpoint

_WRITE_SECONDS = 5
_RETRY_SECONDS = 1


class Whoami(Endpoint):
    def __init__(self, headers: HeaderLogin) -> None:
        super().__init__()
        self._headers = headers

    async def respond(self, request: Request) -> Reply:
        identity = await self._headers.login(request)
        request.meter.logged_in()
        account = identity.account
        return as_json(
            200, {"user": account.name, "groups": account.groups, "scheme": identity.scheme}
        )

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return self._headers.refusal(request, error)


class Health(Endpoint):
    """Every poll reads. Writes are tried every few seconds, and after a store has failed."""

    def __init__(
        self, stores: Stores, audit: Audit, counters: Counters, clock: IReactorTime
    ) -> None:
        super().__init__()
        self._stores = stores
        self._audit = audit
        self._counters = counters
        self._committed: Recent[bool] = Recent(clock, _WRITE_SECONDS, size=1)
        self._failed: Recent[bool] = Recent(clock, _RETRY_SECONDS, size=1)
        self._trials: Merged[bool] = Merged()

    async def respond(self, request: Request) -> Reply:
        try:
            await self._stores.ping()
        except Unavailable as error:
            return self.explain(request, error)
        if not await self._trials.run(None, self._stores_take_writes):
            return plain(503, "a store takes no writes")
        try:
            self._audit.require_room()
        except Unavailable:
            return plain(503, "the audit log cannot be written")
        return plain(200, "OK")

    def explain(self, request: Request, error: AuthdError) -> Reply:
        if isinstance(error, Malformed):
            return plain(400, str(error))
        return plain(503, "a store does not answer")

    async def _stores_take_writes(self) -> bool:
        failures = self._counters.counts.get(("backend_errors", StoreFailed.backend))
        if self._failed.get(None):
            return False
        if not self._committed.get(failures):
            try:
                await self._stores.try_writes()
            except Unavailable:
                self._failed.put(None, True)
                return False
            self._committed.put(failures, True)
        return True
