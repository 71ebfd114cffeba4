"""A page's frame, its headers, and the parts that its forms are made of."""

from collections.abc import Sequence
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
    kind, script = "narrow" if narrow else "wide", "signin.js" if leads_away else "copy.js"
    layout = _Layout(realm=realm, title=title, content=content, kind=kind, script=script)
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


def field(label: str, ident: str, name: str, **attributes: str) -> Tag:
    return tags.div(tags.label(label, for_=ident), tags.input(id=ident, name=name, **attributes))


def password_field(label: str, ident: str, name: str, purpose: str, **more: str) -> Tag:
    return field(label, ident, name, type="password", autocomplete=purpose, required="", **more)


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
