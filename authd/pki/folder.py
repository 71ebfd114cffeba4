"""Reading a hashed folder of CAs and CRLs.

A file that any part of the process has read, and that has not changed since, is not read again.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock
from weakref import WeakValueDictionary

from cryptography import x509

from authd.errors import Malformed, Misconfigured
from authd.pki.crls import CRL, parse_crls
from authd.pki.files import parse_certificates
from authd.runtime.watched import stamp_of

_HASHED = re.compile(r"([0-9a-f]{8})\.(r?)\d+")


@dataclass(eq=False)
class _Contents:
    certificates: list[x509.Certificate] = field(default_factory=list)
    crls: list[CRL] = field(default_factory=list)
    problem: str | None = None


_read_before: WeakValueDictionary[object, _Contents] = WeakValueDictionary()
_reading = Lock()  # so that two schemes do not each read one large CRL


class Folder:
    """As with OpenSSL, only files named HASH.N and HASH.rN count.

    `authorities` has each certificate with the stems of its files, and `unreadable_crls` the
    problem with each stem's.
    """

    def __init__(self, path: Path) -> None:
        if not path.is_dir():
            raise Misconfigured(f"the CA folder {path} does not exist")
        self.authorities: dict[x509.Certificate, set[str]] = {}
        self.unreadable_crls: dict[str, str] = {}
        self.problems: list[str] = []
        self._files: list[_Contents] = []
        for file in sorted(path.iterdir()):
            if hashed := _HASHED.fullmatch(file.name):
                self._add(file, stem=hashed[1], is_crl=bool(hashed[2]))
        self.crls = [crl for contents in dict.fromkeys(self._files) for crl in contents.crls]
        if not self.authorities:
            self.problems.append(f"{path} trusts no CA: add some and run `openssl rehash` on it")

    def _add(self, file: Path, stem: str, is_crl: bool) -> None:
        try:
            contents = _read(file, is_crl)
        except OSError as error:
            contents = _Contents(problem=error.strerror)
        self._files.append(contents)
        for certificate in contents.certificates:
            self.authorities.setdefault(certificate, set()).add(stem)
        if contents.problem is not None:
            self.problems.append(f"{file}: {contents.problem}")
            if is_crl:
                self.unreadable_crls[stem] = self.problems[-1]


def _read(file: Path, is_crl: bool) -> _Contents:
    with _reading:
        edition = is_crl, stamp_of(file.stat())
        if (contents := _read_before.get(edition)) is None:
            try:
                if is_crl:
                    contents = _Contents(crls=parse_crls(file.read_bytes()))
                else:
                    contents = _Contents(parse_certificates(file.read_bytes()))
            except Malformed as error:
                contents = _Contents(problem=str(error))
            _read_before[edition] = contents
        return contents
