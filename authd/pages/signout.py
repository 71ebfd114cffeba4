"""`/authd/sign-out`, a link for applications. From anywhere else, it asks first."""

from twisted.web.server import Request
from twisted.web.template import tags

from authd.errors import AuthdError
from authd.interfaces import ISchemeContext, Reply, Session
from authd.model.hosts import Hosts
from authd.pages import html
from authd.pages.browser import Browsers
from authd.pages.destinations import asked, destination, own_host
from authd.pages.settings import SIGN_IN, SIGN_OUT
from authd.web.origin import is_foreign, is_from_page
from authd.web.resources import Endpoint

_SIGNED_OUT = f"{SIGN_IN}?done=1"


class SignOut(Endpoint):
    def __init__(self, context: ISchemeContext, browsers: Browsers, guarded: Hosts) -> None:
        super().__init__()
        self._context = context
        self._browsers = browsers
        self._guarded = guarded

    async def respond(self, request: Request) -> Reply:
        self._browsers.require_privacy(request)
        posted = request.method == b"POST"
        if posted:
            wanted = (await self._browsers.read_form(request, signing_in=True)).get("next", "")
        else:
            wanted = asked(request, "next")
        wanted = destination(wanted, own_host(request), self._guarded) or _SIGNED_OUT
        if (session := await self._browsers.session(request)) is None:
            return html.see_other(wanted, await self._browsers.sign_out(request, None))
        if not posted and not self._is_meant(request):
            return self._ask(request, session, wanted)
        return html.see_other(wanted, await self._browsers.sign_out(request, session))

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return html.error_page(self._context.realm, error, SIGN_OUT)

    def _is_meant(self, request: Request) -> bool:
        """Whether a person followed a link on one of the site's own pages.

        A picture or a frame is not that, nor is a browser that looks ahead.
        """
        header = request.getHeader
        ahead = header(b"Sec-Purpose") or header(b"Purpose") or header(b"X-Moz")
        picture = (header(b"Accept") or b"").startswith(b"image/")
        if request.method != b"GET" or ahead or picture or is_from_page(request):
            return False
        if header(b"Sec-Fetch-Dest") not in (None, b"document"):
            return False
        if header(b"Sec-Fetch-Site") == b"same-origin":
            return True
        referer = header(b"Referer")
        return referer is not None and not is_foreign(referer, own_host(request), self._guarded)

    def _ask(self, request: Request, session: Session, wanted: str) -> Reply:
        token, cookies = self._browsers.token(request)
        said = tags.p("You are signed in as ", tags.strong(session.account.name), ".")
        form = html.form(SIGN_OUT, token, tags.button("Sign out", class_="primary"), next=wanted)
        content = [tags.h1("Sign out?"), tags.section(said, form(class_="fields"))]
        return html.page(
            self._context.realm, "Sign out", content, narrow=True, headers=cookies, leads_away=True
        )
