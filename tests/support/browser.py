"""A browser without JavaScript: it keeps cookies, follows redirects and fills in forms."""

from http.cookies import SimpleCookie
from urllib.parse import urlencode, urlsplit

from bs4 import BeautifulSoup


class Browser:
    def __init__(self, visitor, host=None):
        self.visitor, self.host = visitor, host
        self.jar = SimpleCookie()

    def cookies(self, path):
        sent = [c for c in self.jar.values() if c.value and path.startswith(c["path"])]
        return {"Cookie": "; ".join(f"{cookie.key}={cookie.value}" for cookie in sent)}

    def open(self, target, body=None, headers=None, follow=True):
        sent = {"Accept": "text/html", **self.cookies(target), **(headers or {})}
        sent = {"Host": self.host, **sent} if self.host else sent
        answer = self.visitor.request("GET" if body is None else "POST", target, body, sent)
        for cookie in answer.headers.get_all("Set-Cookie", []):
            self.jar.load(cookie)
        if follow and answer.status in (302, 303):
            where = urlsplit(answer.headers["Location"])
            assert where.netloc in ("", self.host, f"127.0.0.1:{self.visitor.site.port}")
            return self.open(where._replace(scheme="", netloc="").geturl())
        return Page(self, answer)


class Page:
    def __init__(self, browser, answer):
        self.browser, self.status, self.headers = browser, answer.status, answer.headers
        self.soup = BeautifulSoup(answer.text, "html.parser") if "<" in answer.text else None
        self.text = self.soup.get_text(" ") if self.soup else answer.text

    @property
    def heading(self):
        return self.soup.h1.text

    @property
    def problem(self):
        return self.soup.select_one(".problem").text

    @property
    def fresh_key(self):
        rows = self.soup.select(".fresh label")
        return {label.text: self.soup.find(id=label["for"])["value"] for label in rows}

    def form(self, button):
        buttons = self.soup.select("form button")
        form = next(
            b for b in buttons if b.get("aria-label", b.text).startswith(button)
        ).find_parent("form")
        return form["action"], {
            field["name"]: field.get("value", "") for field in form.select("input[name]")
        }

    def submit(self, button, headers=None, follow=True, **values):
        action, fields = self.form(button)
        return self.browser.open(action, urlencode(fields | values), headers, follow)
