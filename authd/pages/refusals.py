"""What a browser is shown when the gate does not let it through."""

from contextlib import suppress

from twisted.web.server import Request
from twisted.web.template import Tag, tags

from authd.errors import Malformed
from authd.interfaces import Account, Identity, ISchemeContext, Reply
from authd.model.rule import Rule
from authd.model.targets import Target
from authd.pages import html
from authd.pages.destinations import way_back
from authd.pages.settings import SCHEME, SIGN_IN, PagesSettings
from authd.web.origin import is_from_page
from authd.web.replies import Page, plain


class Refusals:
    def __init__(self, settings: PagesSettings, context: ISchemeContext) -> None:
        self._settings = settings
        self._context = context

    def signed_out(self, request: Request, target: Target, rule: Rule) -> Reply | None:
        if not _is_browsing(request) or SCHEME not in (rule.schemes or [SCHEME]):
            return None
        if target.method not in ("GET", "HEAD"):
            if request.getHeader(b"Sec-Fetch-Mode") != b"navigate":
                return None
            target = _page_of_form(request, target)
        if (site := self._settings.site_for(target.host)) is None:
            return self.wrong_host(request, target.host)
        factor = "factor=1&" * rule.second_factor
        location = f"{site}{SIGN_IN}?{factor}next={self._back(request, target, site)}"
        return plain(302, "sign in first", [("Location", location)])

    def denied(self, request: Request, target: Target, identity: Identity) -> Reply | None:
        if identity.scheme != SCHEME or not _is_browsing(request):
            return None
        site = self._settings.site_for(target.host) or ""
        return self.not_for(identity.account, site, self._back(request, target, site))

    def not_for(self, account: Account, site: str, back: str) -> Page:
        who = f"{account.full_name} ({account.name})" if account.full_name else account.name
        other = tags.a("Sign in as someone else", href=f"{site}{SIGN_IN}?switch=1&next={back}")
        said = tags.p("You are signed in as ", tags.strong(who), ", who may not open this page.")
        return self._page("Not allowed", [said, tags.p(other)], f"next={back}")

    def wrong_host(self, request: Request, host: str) -> Page:
        domains = ", ".join(self._settings.domains)
        if domains:
            problem = f"Signing in works only under {domains}, and this is {host}."
            remedy = "add this host's domain to pages.cookie_domain"
        else:
            problem = f"Signing in works only on {self._settings.host}, and this is {host}."
            remedy = "name the domains of both hosts in pages.cookie_domain"
        self._context.warn(request, "wrong-host", f"nobody can sign in on {host}: {remedy}")
        advice = tags.p(
            f"Whoever runs this site can {remedy}, in authd's settings.", class_="quiet"
        )
        return self._page("Nobody can sign in here", [tags.p(problem), advice], "")

    def _page(self, title: str, lines: list[Tag], query: str) -> Page:
        content = [tags.h1(title), tags.section(*lines, class_="lines")]
        made = html.page(self._context.realm, title, content, narrow=True)
        address = f"{SIGN_IN}?denied=1&{query}"
        return Page(403, made.body, made.content_type, made.headers, address=address)

    def _back(self, request: Request, target: Target, site: str) -> str:
        https = self._context.client(request).https
        return way_back(target, f"http{'s' * https}://{target.authority}" if site else "")


def _page_of_form(request: Request, target: Target) -> Target:
    """No form can be sent again after signing in, so the way back is to the page that had it."""
    with suppress(Malformed):
        page = Target.from_url(b"GET", request.getHeader(b"Referer") or b"")
        if page.host == target.host:
            return page
    return Target.parse(b"GET", target.authority.encode(), b"/")


def _is_browsing(request: Request) -> bool:
    # Java's HTTP client accepts text/html too, and needs its challenge.
    if (request.getHeader(b"User-Agent") or b"").startswith(b"Java") or is_from_page(request):
        return False
    return b"text/html" in (request.getHeader(b"Accept") or b"")
