"""The gate's verdict on a request for a resource in the same process."""

from collections.abc import Callable
from functools import partial

from twisted.internet.defer import succeed

from authd.errors import AuthdError
from authd.gate.guard import Guard, LogIn
from authd.model.records import Identity, Reply
from authd.model.rule import Rule
from authd.model.targets import Target
from authd.model.text import decode
from authd.web.replies import Streamed
from authd.web.request import Request
from authd.web.resources import Endpoint


class Admitting(Endpoint):
    """Calls `admit` if the rule allows. `problem` is why the sender could not be told.

    `known` is whom an outer guard has logged in. A one-time token would not log in again.
    """

    def __init__(
        self,
        guard: Guard,
        rule: Rule,
        admit: Callable[[Identity | None], None],
        problem: AuthdError | None,
        has_pages: bool,
        known: Identity | None,
    ) -> None:
        super().__init__()
        self._guard = guard
        self._rule = rule
        self._admit = admit
        self._problem = problem
        self._has_pages = has_pages
        self._log_in: LogIn | None = None
        if known is not None and (rule.schemes is None or known.scheme in rule.schemes):
            self._log_in = lambda request, schemes: succeed(known)

    async def respond(self, request: Request) -> Reply:
        if self._problem is not None:
            raise self._problem
        verdict = await self._guard.judge(
            request, _target(request), self._rule, self._log_in, offer_sign_in=self._has_pages
        )
        if isinstance(verdict, Reply):
            return verdict
        if request.is_gone:
            return Reply(400, b"")
        return Streamed(200, b"", begin=partial(self._admit, verdict.identity))

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return self._guard.explain(request, error)


def _target(request: Request) -> Target:
    """The application's own tree has found the resource, so no path is read, or refused, here."""
    authority = decode(request.getHeader(b"Host") or b"")
    return Target(decode(request.method).upper(), "", authority, request.uri, request.path, ())
