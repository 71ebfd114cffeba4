"""The `[pages]` table, and where the pages are."""

import re
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from urllib.parse import urlsplit

from authd.errors import Misconfigured
from authd.model.principals import Principals
from authd.model.records import SESSION, Positive
from authd.web.address import is_local_host

SCHEME = SESSION
SIGN_IN, SIGN_OUT = "/authd/sign-in", "/authd/sign-out"
ACCOUNT, STATIC = "/authd/account", "/authd/static"


PROVIDER = "oidc"
"""The source of the accounts that sign in with the organisation's provider."""


@dataclass(frozen=True)
class ProviderSettings:
    issuer: str
    client_id: str
    client_secret_file: Path
    ca: Path | None = None
    name_claim: str = "preferred_username"
    groups_claim: str = "groups"
    pause_days: Positive = 30

    def __post_init__(self) -> None:
        if "?" in self.issuer or not is_private_url(self.issuer):
            raise Misconfigured("pages.oidc.issuer is an https URL with no query")

    def person(self, subject: str) -> str:
        """The lasting ID of an account."""
        return f"{self.issuer} {subject}"


@dataclass(frozen=True)
class PagesSettings:
    enabled: bool = True
    url: str | None = None
    cookie_domain: str | tuple[str, ...] | None = None
    session_idle: Positive = 12 * 3600
    session_max: Positive = 7 * 24 * 3600
    recent_password: Positive = 300
    require_second_factor: tuple[str, ...] = ()
    oidc: ProviderSettings | None = None

    _tables = MappingProxyType({"oidc": ProviderSettings})

    def __post_init__(self) -> None:
        Principals(self.require_second_factor, "pages.require_second_factor")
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
    def passkey_origin(self) -> str | None:
        """As a browser spells it. Browsers make passkeys only for a name, and only in private."""
        if not self.url or not is_private_url(self.url) or re.fullmatch(r"[\d.]+|\[.*", self.host):
            return None
        return re.sub(r"^(https://.*):443$|^(http://.*):80$", r"\1\2", self.url.lower().rstrip("/"))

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


def is_private_url(url: str) -> bool:
    """Whether what is sent there is hidden from the network."""
    found = re.fullmatch(
        r"http(s?)://([\w.-]+|\[[\w:.]+\])(:\d{1,5})?([/?][!\"$-~]*)?", url, re.ASCII
    )
    return found is not None and bool(found[1] or is_local_host(found[2].strip("[]")))
