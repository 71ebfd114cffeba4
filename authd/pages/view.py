"""How the account page looks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twisted.web.template import Tag, tags

from authd.errors import AuthdError
from authd.interfaces import Account, Key, Session
from authd.model.records import STORE
from authd.pages import html
from authd.pages.settings import ACCOUNT, PROVIDER, SIGN_IN
from authd.store.factors import Factor

LIFETIMES = {"": "Never", "30": "In 30 days", "90": "In 90 days", "365": "In a year"}
"""The days that a new key may last."""


def password_is_enough(account: Account) -> bool:
    """Whether typing it on the page is as good as signing in again."""
    return not account.has_second_factor and account.source != PROVIDER


@dataclass(frozen=True)
class View:
    """`titles` name the schemes for people, and `offered` are those that keys can be made for.

    `adding` has the forms that add a second factor.
    """

    account: Account
    current: Session
    sessions: Sequence[Session]
    certificates: Sequence[str]
    titles: Mapping[str, str]
    offered: Sequence[str]
    place: html.Place
    now: float
    is_recent: bool
    factors: Sequence[Factor]
    adding: Sequence[Any]
    fresh_key: Sequence[tuple[str, str]]
    notice: str | None
    error: AuthdError | None

    def content(self) -> list[Any]:
        account = self.account
        details = [account.name] * bool(account.full_name) + [account.email] * bool(account.email)
        return [
            tags.header(
                tags.div(tags.h1(account.full_name or account.name), html.quiet(*details)),
                self._form("sign-out", tags.button("Sign out")),
            ),
            html.notice(self.notice),
            html.problem(self.error),
            self._fresh_key() if self.fresh_key else "",
            self._keys(),
            self._factors(),
            html.section(
                "Sessions", "Where you are signed in.", tags.ul(*map(self._session, self.sessions))
            ),
            self._certificates() if self.certificates else "",
            self._password() if account.source == STORE else "",
        ]

    def _fresh_key(self) -> Tag:
        rows = [html.copyable(f"value-{n}", *pair) for n, pair in enumerate(self.fresh_key)]
        about = "Type these into your program now. They are not shown again."
        return html.section("Your new key", about, tags.div(*rows, class_="fields stacked"))(
            class_="fresh"
        )

    def _keys(self) -> Tag:
        about = "Give each program a key of its own in place of your password."
        own = [key for key in self.account.keys if not key.held]
        keys = tags.ul(*map(self._key, own)) if own else ""
        return html.section("Keys", about, keys, self._new_key() if self.offered else "")

    def _new_key(self) -> Tag:
        if not self.is_recent and not password_is_enough(self.account):
            return _confirm_first("make a key")
        typing = {"maxlength": "80", "autocomplete": "off", "placeholder": "Such as Laptop"}
        return self._form(
            "create-key",
            html.field("Label", "label", "label", required="", **typing),
            _choice("Kind", "scheme", {scheme: self.titles[scheme] for scheme in self.offered}),
            _choice("Expires", "days", LIFETIMES),
            "" if self.is_recent else self._current_password("Your password", "confirm-password"),
            tags.button("Create key", class_="primary"),
        )(class_="fields")

    def _key(self, key: Key) -> Tag:
        name = key.label or "Unlabelled"
        button = tags.button("Revoke", class_="danger", **{"aria-label": f"Revoke {name}"})
        about = html.quiet(
            self.titles.get(key.scheme, key.scheme),
            f"made {html.day(key.created)}",
            self._used(key.last_used) + f" from {key.last_address}" * bool(key.last_address),
            self._end_of(key),
            f"only from {', '.join(key.networks)}" * bool(key.networks),
        )
        return tags.li(
            tags.div(tags.strong(name), about), self._form("revoke-key", button, id=key.id)
        )

    def _end_of(self, key: Key) -> str:
        if key.is_password and self.account.has_second_factor:
            return "off, since it is your password"
        if key.expires is None:
            return ""
        return f"{'expired' if key.has_expired(self.now) else 'expires'} {html.day(key.expires)}"

    def _factors(self) -> Tag:
        about = "With one, your password alone opens nothing."
        if self.account.source == PROVIDER:
            about = "With one, you confirm each sign-in at your provider."
        rows = [self._factor(factor) for factor in self.factors if factor.kind != "recovery"]
        if rows:
            left = len(self.factors) - len(rows)
            button = tags.button("Renew", **{"aria-label": "Renew the recovery codes"})
            rows.append(
                self._row("Recovery codes", html.quiet(f"{left} left"), "renew-codes", button)
            )
        listed = tags.ul(*rows) if rows else ""
        changing = self.adding if self.is_recent else _confirm_first("add or remove one")
        return html.section("Second factors", about, listed, changing)

    def _factor(self, factor: Factor) -> Tag:
        name = factor.label or "Authenticator app"
        about = html.quiet(
            "Passkey" * (factor.kind == "passkey"),
            f"added {html.day(factor.created)}",
            self._used(factor.last_used),
        )
        button = tags.button("Remove", class_="danger", **{"aria-label": f"Remove {name}"})
        return self._row(name, about, "remove-factor", button, id=factor.id)

    def _row(self, name: str, about: Tag, action: str, button: Tag, **hidden: str) -> Tag:
        form = self._form(action, button, **hidden) if self.is_recent else ""
        return tags.li(tags.div(tags.strong(name), about), form)

    def _session(self, session: Session) -> Tag:
        here = session.id == self.current.id
        name = "This browser" if here else self.titles.get(session.scheme, session.scheme)
        about = html.quiet(
            session.address,
            f"since {html.day(session.created)}",
            self._used(session.last_used),
        )
        button = tags.button(
            "End", class_="danger", **{"aria-label": f"End {name} at {session.address}"}
        )
        ending = "" if here else self._form("end-session", button, id=str(session.id))
        return tags.li(tags.div(tags.strong(name), about), ending)

    def _certificates(self) -> Tag:
        about = "These sign in as you. The site's operator adds and removes them."
        return html.section("Certificates", about, tags.ul(*map(tags.li, self.certificates)))

    def _password(self) -> Tag:
        about = "A new one ends your other sessions. Use 12 characters or more."
        if not self.is_recent and not password_is_enough(self.account):
            return html.section("Password", about, _confirm_first("change it"))
        has_one = self.account.password_hash is not None
        form = self._form(
            "change-password",
            self._current_password("Current password", "current-password")
            if has_one
            else html.user_name(self.account.name),
            html.new_password_fields(),
            tags.button("Change password" if has_one else "Set a password"),
        )
        return html.section("Password", about, form(class_="fields"))

    def _current_password(self, label: str, ident: str) -> list[Tag]:
        field = html.password_field(label, ident, "password", "current-password")
        return [html.user_name(self.account.name), field]

    def _form(self, action: str, *children: Any, **hidden: str) -> Tag:
        return self.place.form(action, *children, **hidden)

    def _used(self, moment: float | None) -> str:
        return "never used" if moment is None else f"used {html.ago(moment, self.now)}"


def _choice(label: str, name: str, choices: Mapping[str, str]) -> Tag:
    options = [tags.option(text, value=value) for value, text in choices.items()]
    return tags.div(tags.label(label, for_=name), tags.select(*options, id=name, name=name))


def _confirm_first(deed: str) -> Tag:
    link = tags.a("Confirm that it is you", href=f"{SIGN_IN}?again=1&next={ACCOUNT}")
    return tags.p(link, f" to {deed}.", class_="warning")
