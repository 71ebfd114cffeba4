"""The `[pages]` table, and where the pages are."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from authd.errors import Misconfigured
from authd.model.records import Positive
from authd.web.headers import SESSION

SCHEME = SESSION
SIGN_IN, SIGN_OUT = "/authd/sign-in", "/authd/sign-out"
ACCOUNT, STATIC = "/authd/account", "/authd/static"


@dataclass(frozen=True)
class PagesSettings:
    enabled: bool = True
    url: str | None = None
    cookie_domain: str | tuple[str, ...] | None = None
    session_idle: Positive = 12 * 3600
    session_max: Positive = 7 * 24 * 3600
    recent_password: Positive = 300

    def __post_init__(self) -> None:
        if self.url is not None and not re.fullmatch(
            r"https?://[\w.:\[\]-]+/?", self.url, re.ASCII
        ):
            raise Misconfigured('pages.url is a site with no path, such as "https://example.org"')
        if not all(re.fullmatch(r"[A-Za-z0-9.-]+", domain) for domain in self.domains):
            raise Misconfigured('pages.cookie_domain is a domain, such as "example.org", or a list')
        if self.url and self.domains and self.domain_of(self.host) is None:
            raise Misconfigured("pages.url must be under pages.cookie_domain")

    @property
    def host(self) -> str:
        """That of `url`, spelt as a request's is."""
        name = urlsplit(self.url or "").hostname or ""
        return f"[{name}]" if ":" in name else name.rstrip(".")

    @property
    def domains(self) -> tuple[str, ...]:
        given = self.cookie_domain
        return (given,) if isinstance(given, str) else given or ()

    def domain_of(self, host: str) -> str | None:
        """The widest of `cookie_domain` that the host is under."""
        under = [d for d in self.domains if f".{host}".endswith("." + d.lower().lstrip("."))]
        return min(under, key=len, default=None)

    def site_for(self, host: str) -> str | None:
        """Where a browser signs in for a host: an origin, or "" for the host itself.

        None if no cookie from there could reach the host.
        """
        if not self.domains:
            return "" if self.url is None else self.url.rstrip("/") if host == self.host else None
        if (domain := self.domain_of(host)) is None:
            return None
        return self.url.rstrip("/") if self.url and domain == self.domain_of(self.host) else ""
