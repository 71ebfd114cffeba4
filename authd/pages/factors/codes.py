"""Codes that people type: those of an authenticator app (TOTP), and recovery codes."""

import base64
from functools import partial

import pyotp
from zope.interface import implementer

from authd.accounts.factors import Factors, as_typed
from authd.errors import Blame, Refused
from authd.interfaces import Account, ILoginCredentials, ISchemeContext, Proof
from authd.model.text import same
from authd.store.factors import Factor
from authd.toolkit.checkers import SchemeChecker

SECRET_BYTES = 20
WRONG = "that code is wrong"

_STEP_SECONDS = 30
_RECOVERY_SPENT_SECONDS = 5 * 365 * 24 * 3600  # so that no restored backup brings a code back
_USED = "that code has been used: take the next one"


class ICode(ILoginCredentials):
    pass


@implementer(ICode)
class Code:
    """`account` is the one that the first step proved, and never one that the form names."""

    cleartext = True

    def __init__(self, account: Account, text: str) -> None:
        self.account = account
        self.name = account.name
        self.text = as_typed(text)


class CodeChecker(SchemeChecker):
    """A recovery code cannot be guessed, so it passes a wait."""

    credentialInterfaces = (ICode,)

    def __init__(
        self, context: ISchemeContext, factors: Factors, *, during_wait: bool = False
    ) -> None:
        super().__init__(context, during_wait=during_wait)
        self._factors = factors

    async def check(self, credentials: Code) -> Proof:
        account, text, now = credentials.account, credentials.text, self.context.clock.seconds()
        if factor := await self._factors.with_code(account, text):
            return Proof(account, provided=partial(self._spend, factor, 0))
        for app in () if self.during_wait else await self._factors.of(account, "totp"):
            if step := time_step(app.material, text, now):
                return Proof(account, provided=partial(self._spend, app, step))
        detail = f"{account.name} passed the first step, but then gave a wrong code"
        raise Refused("wrong-code", detail, public=WRONG)

    async def _spend(self, factor: Factor, step: int) -> None:
        since = self.context.clock.seconds()
        until = since + _RECOVERY_SPENT_SECONDS
        if factor.kind == "totp":
            since, until = (step - 1) * _STEP_SECONDS, (step + 2) * _STEP_SECONDS
        try:
            await self.context.ledger.spend((factor.material, step), since=since, until=until)
        except Refused as refusal:
            raise Refused(refusal.reason, str(refusal), blame=Blame.NOBODY, public=_USED) from None
        if not await self._factors.record_use(factor, step):
            detail = "a later code has been used, or the factor is gone"
            raise Refused("replay", detail, blame=Blame.NOBODY, public=_USED)


def time_step(secret: bytes, code: str, now: float) -> int | None:
    """The one that gives this code. A phone's clock may be one step off."""
    totp, current = pyotp.TOTP(spelt(secret)), int(now // _STEP_SECONDS)
    steps = [
        s for s in range(current - 1, current + 2) if same(as_typed(code), totp.generate_otp(s))
    ]
    return max(steps, default=None)


def spelt(secret: bytes) -> str:
    return base64.b32encode(secret).decode()


def app_link(secret: bytes, name: str, realm: str) -> str:
    """Apps take the first colon for the end of the site's name."""
    return pyotp.TOTP(spelt(secret)).provisioning_uri(name, issuer_name=realm.replace(":", " "))
