"""A page's frame, its headers, and the parts that its forms are made of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

from twisted.web.server import Request
from twisted.web.template import Element, Tag, XMLString, flattenString, renderer, tags

from authd.errors import AuthdError, Malformed, Refused, Rejected, Throttled
from authd.interfaces import Reply
from authd.pages.settings import STATIC
from authd.web.replies import BodyTooLarge, plain, public_text, retry_after
from authd.web.resources import Endpoint

_POLICY = (
    "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; base-uri 'none';"
    " frame-ancestors 'none'"
)
_STATIC_TYPES = {
    "pages.css": "text/css",
    "copy.js": "text/javascript",
    "signin.js": "text/javascript",
    "passkey.js": "text/javascript",
    "icon.svg": "image/svg+xml",
}


class _Layout(Element):
    loader = XMLString(files(__package__).joinpath("layout.html").read_bytes())

    def __init__(self, **slots: Any) -> None:
        super().__init__()
        self._slots = slots

    @renderer
    def page(self, request: object, tag: Tag) -> Tag:
        return tag.fillSlots(**self._slots)


def page(
    realm: str,
    title: str,
    content: Any,
    *,
    narrow: bool = False,
    error: AuthdError | None = None,
    headers: Sequence[tuple[str, str]] = (),
    leads_away: bool = False,
) -> Reply:
    """A form that `leads_away` ends at an application, which may redirect anywhere.

    Browsers hold every redirect after a form to `form-action`, so such a page cannot have one.
    """
    layout = _Layout(realm=realm, title=title, content=content, kind="narrow" if narrow else "wide")
    rendered: list[bytes] = []
    flattenString(None, layout).addCallback(rendered.append)  # at once: nothing in it waits
    return Reply(
        200 if error is None else _status(error),
        b"<!DOCTYPE html>\n" + rendered[0],
        "text/html; charset=utf-8",
        [
            (
                "Content-Security-Policy",
                _POLICY if leads_away else f"{_POLICY}; form-action 'self'",
            ),
            ("X-Frame-Options", "DENY"),
            ("Referrer-Policy", "same-origin"),
            ("Cross-Origin-Opener-Policy", "same-origin"),
            *(retry_after(error) if error else ()),
            *headers,
        ],
    )


def step(
    realm: str,
    title: str,
    *content: Any,
    error: AuthdError | None = None,
    headers: Sequence[tuple[str, str]] = (),
) -> Reply:
    """A page on the way in."""
    content = (tags.h1(title), problem(error), *content)
    return page(realm, title, content, narrow=True, error=error, headers=headers, leads_away=True)


def error_page(realm: str, error: AuthdError, back: str) -> Reply:
    content = [
        tags.h1("That did not work"),
        problem(error),
        tags.section(tags.a("Start again", href=back)),
    ]
    return page(realm, "Error", content, narrow=True, error=error)


def see_other(location: str, headers: Sequence[tuple[str, str]] = ()) -> Reply:
    return plain(303, f"See {location}", [("Location", location), *headers])


def notice(text: str | None) -> Any:
    return tags.p(text, class_="notice", role="status") if text else ""


def problem(error: AuthdError | None) -> Any:
    if error is None:
        return ""
    text = str(error) if isinstance(error, Rejected) else public_text(error)
    text = text.replace("wrong name or secret", "wrong name or password")
    return tags.p(f"{text[0].upper()}{text[1:]}.", class_="problem", role="alert")


def form(path: str, token: str, *children: Any, **hidden: str) -> Tag:
    inputs = [
        tags.input(type="hidden", name=k, value=v) for k, v in {"token": token, **hidden}.items()
    ]
    return tags.form(*inputs, *children, method="post", action=path)


@dataclass(frozen=True)
class Place:
    """Where a page's forms are sent, with what, and where the browser goes when they are done."""

    path: str
    token: str
    wanted: str
    hidden: Mapping[str, str]

    def form(self, action: str, *children: Any, **hidden: str) -> Tag:
        return form(self.path, self.token, *children, do=action, **self.hidden, **hidden)


def field(label: str, ident: str, name: str, **attributes: str) -> Tag:
    return tags.div(tags.label(label, for_=ident), tags.input(id=ident, name=name, **attributes))


def password_field(label: str, ident: str, name: str, purpose: str, **more: str) -> Tag:
    return field(label, ident, name, type="password", autocomplete=purpose, required="", **more)


def code_field(label: str, ident: str = "code", **more: str) -> Tag:
    typing = {"autocomplete": "one-time-code", "inputmode": "numeric", "spellcheck": "false"}
    return field(label, ident, "code", required="", **typing | more)


def new_password_fields() -> list[Tag]:
    return [
        password_field("New password", "new-password", "new_password", "new-password"),
        password_field("New password again", "again", "again", "new-password"),
    ]


def user_name(name: str) -> Tag:
    """Password managers need the name beside the password."""
    return tags.input(autocomplete="username", value=name, hidden="", readonly="")


def section(title: str, about: str, *children: Any) -> Tag:
    return tags.section(tags.h2(title), quiet(about), *children)


def quiet(*parts: str) -> Tag:
    return tags.p(" · ".join(filter(None, parts)), class_="quiet")


def copyable(ident: str, label: str, value: str) -> Tag:
    field = tags.input(id=ident, value=value, readonly="", autocomplete="off", spellcheck="false")
    attributes = {"data-copy": ident, "aria-label": f"Copy {label}"}
    button = tags.button("Copy", type="button", hidden="", **attributes)
    return tags.div(tags.label(label, for_=ident), tags.div(field, button, class_="copy"))


def day(moment: float) -> str:
    date = datetime.fromtimestamp(moment, UTC)
    return f"{date.day} {date:%b %Y}".replace(" ", "\N{NO-BREAK SPACE}")


def ago(moment: float, now: float) -> str:
    for seconds, unit in ((86400, "day"), (3600, "hour"), (60, "minute")):
        if (count := int((now - moment) // seconds)) > 0:
            return f"{count} {unit}{'s' * (count > 1)} ago"
    return "just now"


def _status(error: AuthdError) -> int:
    for kind, status in ((Throttled, 429), (Refused, 403), (BodyTooLarge, 413)):
        if isinstance(error, kind):
            return status
    return 400 if isinstance(error, Malformed | Rejected) else 503


class Asset(Endpoint):
    def __init__(self, name: str) -> None:
        super().__init__()
        body = files(__package__).joinpath("static", name).read_bytes()
        self._reply = Reply(200, body, f"{_STATIC_TYPES[name]}; charset=utf-8")

    async def respond(self, request: Request) -> Reply:
        return self._reply

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return plain(_status(error), public_text(error))


def assets() -> dict[str, Endpoint]:
    return {f"{STATIC}/{name}": Asset(name) for name in _STATIC_TYPES}
