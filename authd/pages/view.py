"""How the account page looks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from twisted.web.template import Tag, tags

from authd.errors import AuthdError
from authd.interfaces import Account, Key, Session
from authd.pages import html
from authd.pages.settings import ACCOUNT


@dataclass(frozen=True)
class View:
    """`titles` name the schemes for people, and `offered` are those that keys can be made for."""

    account: Account
    current: Session
    sessions: Sequence[Session]
    certificates: Sequence[str]
    titles: Mapping[str, str]
    offered: Sequence[str]
    token: str
    now: float
    password_is_recent: bool
    holds_password: bool
    fresh_key: Sequence[tuple[str, str]]
    notice: str | None
    error: AuthdError | None

    def content(self) -> list[Any]:
        account = self.account
        details = [account.name] * bool(account.full_name) + [account.email] * bool(account.email)
        return [
            tags.header(
                tags.div(tags.h1(account.full_name or account.name), _quiet(*details)),
                self._form("sign-out", tags.button("Sign out")),
            ),
            html.notice(self.notice),
            html.problem(self.error),
            self._fresh_key() if self.fresh_key else "",
            self._keys(),
            _section(
                "Sessions", "Where you are signed in.", tags.ul(*map(self._session, self.sessions))
            ),
            self._certificates() if self.certificates else "",
            self._password() if self.holds_password else "",
        ]

    def _fresh_key(self) -> Tag:
        rows = [_copyable(f"value-{n}", *pair) for n, pair in enumerate(self.fresh_key)]
        about = "Type these into your program now. They are not shown again."
        return _section("Your new key", about, tags.div(*rows, class_="fields stacked"))(
            class_="fresh"
        )

    def _keys(self) -> Tag:
        about = "Give each program a key of its own in place of your password."
        own = [key for key in self.account.keys if not key.held]
        keys = tags.ul(*map(self._key, own)) if own else ""
        return _section("Keys", about, keys, self._new_key() if self.offered else "")

    def _new_key(self) -> Tag:
        options = [tags.option(self.titles[scheme], value=scheme) for scheme in self.offered]
        again = self._current_password("Your password", "confirm-password")
        return self._form(
            "create-key",
            html.field(
                "Label",
                "label",
                "label",
                required="",
                maxlength="80",
                autocomplete="off",
                placeholder="Such as Laptop",
            ),
            tags.div(
                tags.label("Kind", for_="scheme"), tags.select(*options, id="scheme", name="scheme")
            ),
            "" if self.password_is_recent else again,
            tags.button("Create key", class_="primary"),
        )(class_="fields")

    def _key(self, key: Key) -> Tag:
        name = key.label or "Unlabelled"
        used = "never used" if key.last_used is None else f"used {self._ago(key.last_used)}"
        button = tags.button("Revoke", class_="danger", **{"aria-label": f"Revoke {name}"})
        about = _quiet(self.titles.get(key.scheme, key.scheme), f"made {_day(key.created)}", used)
        return tags.li(
            tags.div(tags.strong(name), about), self._form("revoke-key", button, id=key.id)
        )

    def _session(self, session: Session) -> Tag:
        here = session.id == self.current.id
        name = "This browser" if here else self.titles.get(session.scheme, session.scheme)
        about = _quiet(
            session.address,
            f"since {_day(session.created)}",
            f"used {self._ago(session.last_used)}",
        )
        button = tags.button(
            "End", class_="danger", **{"aria-label": f"End {name} at {session.address}"}
        )
        ending = "" if here else self._form("end-session", button, id=str(session.id))
        return tags.li(tags.div(tags.strong(name), about), ending)

    def _certificates(self) -> Tag:
        about = "These sign in as you. The site's operator adds and removes them."
        return _section("Certificates", about, tags.ul(*map(tags.li, self.certificates)))

    def _password(self) -> Tag:
        form = self._form(
            "change-password",
            self._current_password("Current password", "current-password"),
            html.password_field("New password", "new-password", "new_password", "new-password"),
            html.password_field("New password again", "again", "again", "new-password"),
            tags.button("Change password"),
        )
        about = "A new one ends your other sessions. Use 12 characters or more."
        return _section("Password", about, form(class_="fields"))

    def _current_password(self, label: str, ident: str) -> list[Tag]:
        # Password managers need the name beside the password.
        name = tags.input(autocomplete="username", value=self.account.name, hidden="", readonly="")
        return [name, html.password_field(label, ident, "password", "current-password")]

    def _form(self, action: str, *children: Any, **hidden: str) -> Tag:
        return html.form(ACCOUNT, self.token, *children, do=action, **hidden)

    def _ago(self, moment: float) -> str:
        for seconds, unit in ((86400, "day"), (3600, "hour"), (60, "minute")):
            if (count := int((self.now - moment) // seconds)) > 0:
                return f"{count} {unit}{'s' * (count > 1)} ago"
        return "just now"


def _section(title: str, about: str, *children: Any) -> Tag:
    return tags.section(tags.h2(title), _quiet(about), *children)


def _quiet(*parts: str) -> Tag:
    return tags.p(" · ".join(parts), class_="quiet")


def _copyable(ident: str, label: str, value: str) -> Tag:
    field = tags.input(id=ident, value=value, readonly="", autocomplete="off", spellcheck="false")
    attributes = {"data-copy": ident, "aria-label": f"Copy {label}"}
    button = tags.button("Copy", type="button", hidden="", **attributes)
    return tags.div(tags.label(label, for_=ident), tags.div(field, button, class_="copy"))


def _day(moment: float) -> str:
    day = datetime.fromtimestamp(moment, UTC)
    return f"{day.day} {day:%b %Y}".replace(" ", "\N{NO-BREAK SPACE}")
