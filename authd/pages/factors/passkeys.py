"""Passkeys (WebAuthn). The origin and the relying party come from `pages.url` alone.

A challenge is signed and not stored, so showing a form writes nothing. It is spent when it is used.
"""

import base64
import re
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec
from twisted.web.server import Request
from twisted.web.template import Tag, tags
from zope.interface import implementer

from authd.accounts.factors import Factors, has_no_password
from authd.errors import Blame, Refused
from authd.interfaces import Account, ILoginCredentials, ISchemeContext, Proof
from authd.model.records import STORE
from authd.model.text import printable, same
from authd.pages import html
from authd.pages.browser import Form
from authd.pages.destinations import own_host
from authd.pages.settings import PagesSettings
from authd.passwords.directory_sync import DirectorySync
from authd.store.factors import Factor
from authd.toolkit.checkers import SchemeChecker

T = TypeVar("T")

_CHALLENGE = re.compile(r"(([0-9]{1,12})\.[0-9a-f]{32})\.([0-9a-f]{40})")
_CHALLENGE_SECONDS = 900
_LONGEST = 16 * 1024


class _Material(msgspec.Struct, frozen=True, array_like=True):
    public_key: bytes
    user_handle: bytes


class IPasskey(ILoginCredentials):
    pass


@implementer(IPasskey)
@dataclass(frozen=True)
class Passkey:
    """`account` is the one that a first step proved. Without one, this is the whole sign-in."""

    form: Form = field(repr=False)
    account: Account | None = None
    name = None
    cleartext = False


class Passkeys(SchemeChecker):
    """The library is imported when it is first needed, since that takes a tenth of a second."""

    credentialInterfaces = (IPasskey,)

    def __init__(
        self,
        context: ISchemeContext,
        settings: PagesSettings,
        factors: Factors,
        directories: DirectorySync,
    ) -> None:
        super().__init__(context)
        # The sources that would say so if the person had left.
        self._watched = {STORE, *(s.name for s in directories.sources.values() if s.is_directory)}
        self.origin = settings.passkey_origin
        self._party = settings.host
        self._factors = factors

    def work_at(self, request: Request) -> bool:
        return self.origin is not None and own_host(request) == self._party

    def form_to_use(self, place: html.Place, button: Tag, known: Sequence[Factor] = ()) -> Tag:
        """With none `known`, the browser offers whichever it has for the site."""
        options = {
            "rpId": self._party,
            "allowCredentials": _listed(known),
            "userVerification": "discouraged" if known else "required",
        }
        return self._form(place, "use-passkey" if known else "passkey", "use", options, button)

    def form_to_add(
        self, place: html.Place, account: Account, known: Sequence[Factor], *children: Any
    ) -> Tag:
        insistence = "required" if _must_work_alone(account, place.hidden) else "preferred"
        options = {
            "rp": {"id": self._party, "name": self.context.realm},
            "user": {
                "id": _base64(self._handle(account)),
                "name": account.name,
                "displayName": account.full_name or account.name,
            },
            "pubKeyCredParams": [{"type": "public-key", "alg": alg} for alg in (-8, -7, -257)],
            "excludeCredentials": _listed(known),
            "authenticatorSelection": {"residentKey": insistence, "userVerification": insistence},
        }
        return self._form(place, "add-passkey", f"add {account.id}", options, *children)

    async def made_by(self, form: Form, account: Account) -> Factor:
        """The passkey that a form to add one has sent."""
        from webauthn import verify_registration_response

        issued = self._require_challenge(form, f"add {account.id}")
        made = await self._ask(
            verify_registration_response,
            form,
            require_user_verification=_must_work_alone(account, form),
        )
        material = _Material(made.credential_public_key, self._handle(account))
        factor = self._factors.make(
            "passkey",
            msgspec.msgpack.encode(material),
            label=form.get("label", "").strip() or "Passkey",
            public_id=_base64(made.credential_id),
            counter=made.sign_count,
        )
        await self._spend(form, issued)
        return factor

    async def check(self, credentials: Passkey) -> Proof:
        from webauthn import verify_authentication_response

        form, claimed = credentials.form, credentials.account
        issued, (public_id, handle) = self._require_challenge(form, "use"), _names_in(form)
        account = claimed or await self._factors.owner_of(public_id)
        owned = await self._factors.of(account, "passkey") if account else []
        factor = next((each for each in owned if each.public_id == public_id), None)
        if account is None or factor is None:
            raise _refused("it is not one of the account's, or was removed", claimed)
        material = msgspec.msgpack.decode(factor.material, type=_Material)
        if not same(handle, _base64(material.user_handle)) and (handle or claimed is None):
            raise _refused("it names another owner", account)
        used = await self._ask(
            verify_authentication_response,
            form,
            credential_public_key=material.public_key,
            credential_current_sign_count=factor.counter,
            require_user_verification=claimed is None,
        )
        if claimed is None and (account.source not in self._watched or account.held):
            problem = "for this account a passkey is only the second step: sign in first"
            raise _refused(problem, account, public=problem)

        async def spend() -> None:
            await self._spend(form, issued)
            if not await self._factors.record_use(factor, used.new_sign_count):
                raise _refused("its counter has gone back, so it may have been copied", account)

        return Proof(account, provided=spend)

    def _form(
        self, place: html.Place, action: str, purpose: str, options: dict[str, Any], *children: Any
    ) -> Tag:
        body = f"{int(self.context.clock.seconds())}.{secrets.token_hex(16)}"
        challenge = f"{body}.{self._signature(purpose, place.token, body)}"
        asked = msgspec.json.encode(options | {"challenge": _base64(challenge.encode())})
        form = place.form(
            action, *children, tags.p(role="alert"), challenge=challenge, credential=""
        )
        return form(class_="fields", hidden="", **{"data-passkey": asked})

    def _signature(self, purpose: str, token: str, body: str) -> str:
        return self.context.sign("passkey", purpose, token, body).hex()

    def _handle(self, account: Account) -> bytes:
        return self.context.sign("user handle", account.id)

    def _require_challenge(self, form: Form, purpose: str) -> int:
        """When it was issued."""
        found = _CHALLENGE.fullmatch(form.get("challenge", ""))
        if self.origin is None:
            raise _refused("passkeys need pages.url")
        if not found or not same(found[3], self._signature(purpose, form["token"], found[1])):
            raise _refused("authd did not issue that challenge for this form")
        if self.context.clock.seconds() >= int(found[2]) + _CHALLENGE_SECONDS:
            raise _refused("the challenge has expired", public="this page was too old: try again")
        return int(found[2])

    async def _spend(self, form: Form, issued: int) -> None:
        until = issued + _CHALLENGE_SECONDS
        try:
            await self.context.ledger.spend((form["challenge"],), since=issued, until=until)
        except Refused as refusal:
            public = "this page was too old: try again"
            raise Refused(refusal.reason, str(refusal), blame=Blame.NOBODY, public=public) from None

    async def _ask(self, verify: Callable[..., T], form: Form, **more: object) -> T:
        credential = _credential(form)

        def job() -> T:
            try:
                return verify(
                    credential=credential,
                    expected_challenge=form["challenge"].encode(),
                    expected_rp_id=self._party,
                    expected_origin=self.origin,
                    **more,
                )
            except Exception as error:  # of many kinds, for the keys and CBOR that it is sent
                raise _refused(printable(str(error), 200)) from None

        return await self.context.in_thread(job)


class _Response(msgspec.Struct):
    user_handle: str | None = msgspec.field(name="userHandle", default=None)


class _Assertion(msgspec.Struct):
    id: str
    response: _Response


def _names_in(form: Form) -> tuple[str, str]:
    """The passkey's ID, and its owner's handle if it gives one."""
    try:
        sent = msgspec.json.decode(_credential(form), type=_Assertion)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        raise _refused("the browser's answer is not WebAuthn's") from None
    if not re.fullmatch(r"[\w-]{1,1400}", sent.id, re.ASCII):
        raise _refused("its ID is not base64")
    return sent.id, sent.response.user_handle or ""


def _credential(form: Form) -> str:
    if len(credential := form.get("credential", "")) > _LONGEST:
        raise _refused("the browser's answer is too long")
    return credential


def _must_work_alone(account: Account, fields: Form) -> bool:
    """Someone who is invited may have a password, but has forgotten it."""
    return has_no_password(account) or "invitation" in fields


def _listed(known: Sequence[Factor]) -> list[dict[str, str | None]]:
    return [{"type": "public-key", "id": each.public_id} for each in known]


def _base64(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def _refused(
    why: str, account: Account | None = None, public: str = "that passkey was not accepted"
) -> Refused:
    """Nobody can guess a signature."""
    name = account.name if account else None
    detail = f"a passkey was refused: {why}"
    return Refused("wrong-passkey", detail, blame=Blame.NOBODY, public=public, account=name)
