"""The bytes in which a directory may hold a password. Each wrong try counts towards its lockout."""

from contextlib import suppress
from threading import Lock
from typing import Literal
from unicodedata import normalize

from authd.checkers.ldap_entries import Entry
from authd.runtime.bounded import Bounded

Form = tuple[Literal["NFC", "NFD"], str]

_FORMS: tuple[Form, ...] = (("NFC", "utf-8"), ("NFC", "latin-1"), ("NFD", "utf-8"))


class Spellings:
    """Once a form has worked for an entry, no other is tried until the entry changes."""

    def __init__(self) -> None:
        self._known: Bounded[str, tuple[str, Form]] = Bounded(100_000)
        self._lock = Lock()

    def to_try(self, entry: Entry, password: str) -> dict[Form, bytes]:
        """At least one, and the likeliest first: that of last time, then that which was sent."""
        edition, last = self._known.get(entry.dn, (None, None))
        forms = sorted(_FORMS, key=lambda f: (f != last, normalize(f[0], password) != password))
        found: dict[bytes, Form] = {}
        for form in forms:
            if form[1] == "utf-8" or not entry.is_of_active_directory:  # which holds only Unicode
                with suppress(UnicodeEncodeError):
                    found.setdefault(normalize(form[0], password).encode(form[1]), form)
        most = 1 if entry.edition and edition == entry.edition else None
        return {form: spelling for spelling, form in list(found.items())[:most]}

    def worked(self, entry: Entry, form: Form) -> None:
        with self._lock:
            self._known.put(entry.dn, (entry.edition, form))
