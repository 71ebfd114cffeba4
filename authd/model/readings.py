"""The ways in which applications read a path.

Some decode it twice, Java's drop `;parameters`, Windows takes a backslash for a slash and drops
final dots, C stops at a NUL, and many ignore case. Most of that can only make a path match more
rules, so one laxest reading stands for it all. Dot segments, and parameters that hide a separator,
depend on the order of the steps: for those, every order is tried.
"""

import re
from collections.abc import Callable, Iterator
from unicodedata import normalize

from authd.errors import Malformed
from authd.model.text import fold_name, unescape

_OLD_ESCAPE = re.compile(rb"%u([0-9A-Fa-f]{4})|(?:[\xc0\xc1]|\xe0[\x80\x81])[\x80-\xbf]")
_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}
_CONTROLS = bytes([*range(1, 32), 127])  # which URL parsers skip
_ENDS_A_NAME = re.compile(r"[;?#\0]")
_CLIMBS = re.compile(r"/ *\.\. *(?![^/;?#\0])")
_PADDED_DOTS = re.compile(rb"(?<=/) *(\.\.?) *(?![^/])")
_PARAMETERS, _CUT, _SLASHES = (
    re.compile(rb";[^/]*"),
    re.compile(rb"(?s)[?#\0].*"),
    re.compile(b"//+"),
)
_AUTHORITY = re.compile(rb"\A//+[^/]*")
_MOST_READINGS, _MOST_BYTES, _LONGEST_FOLDED = 512, 256 * 1024, 8192


def lax_names(path: bytes) -> Iterator[str]:
    """The segments of a path, as the laxest application reads them."""
    for found in re.finditer(rb"[^/]+", path):
        for segment in _laxest(found[0]).split("/"):
            if name := _ENDS_A_NAME.split(segment, 1)[0].strip().rstrip(". "):
                yield name


def depends_on_order(path: bytes, root: bytes) -> bool:
    """Whether `lax_names` may not stand for every reading. `root` is as for `readings`."""
    lax = _laxest(path)
    if _CLIMBS.search(lax) or lax.startswith("//"):
        return True
    if root and _laxest(path.removeprefix(root)).startswith("//"):
        return True
    return ";" in lax and lax.count("/") != path.count(b"/")


def readings(path: bytes, root: bytes, depth: int) -> set[bytes]:
    """All that the steps make of a path, in any order. The application is sent it less `root`.

    Raises `Malformed` if one of them climbs out of its first `depth` segments.
    """

    def resolved(path: bytes) -> bytes:
        kept: list[bytes] = []
        for segment in path.split(b"/")[1:]:
            if segment == b"..":
                if len(kept) <= depth:
                    raise Malformed("the path could be read as one that leaves its rule's path")
                kept.pop()
            elif segment != b".":
                kept.append(segment)
        return b"/" + b"/".join(kept)

    def without_authority(path: bytes) -> bytes:
        """To a parser of URLs, `//a/b` is `/b` on the host `a`."""
        start = len(root) if path.startswith(root) else 0
        return path[:start] + _AUTHORITY.sub(b"", path[start:])

    found, waiting, size = {path}, [path], 0
    while waiting:
        size += len(before := waiting.pop())
        if len(found) > _MOST_READINGS or size > _MOST_BYTES or len(before) > _LONGEST_FOLDED:
            raise Malformed("the path could be read in too many ways to try them all")
        new = {step(before) for step in (*_STEPS, resolved, without_authority)} - found
        found |= new
        waiting += new
    return found


def _laxest(path: bytes) -> str:
    for _ in range(2):
        path = _old_escapes(unescape(path))
    text = path.translate(None, _CONTROLS).decode("utf-8", "surrogateescape")
    return fold_name(text if text.isascii() else text.translate(_LATIN_1)).replace("\\", "/")


def _old_escapes(path: bytes) -> bytes:
    """IIS's `%u002f`, and UTF-8 that is longer than it need be."""

    def meant(found: re.Match[bytes]) -> bytes:
        if found[1]:
            return chr(int(found[1], 16)).encode("utf-8", "replace")
        return bytes([(found[0][-2] & 1) << 6 | found[0][-1] & 63])

    return _OLD_ESCAPE.sub(meant, path)


def _compatible(path: bytes) -> bytes:
    """A fullwidth slash becomes a slash."""
    text = path.decode("utf-8", "surrogateescape").translate(_LATIN_1)
    return path if path.isascii() else normalize("NFKC", text).encode()


_STEPS: tuple[Callable[[bytes], bytes], ...] = (
    unescape,
    _old_escapes,
    _compatible,
    lambda path: path.replace(b"\\", b"/"),
    lambda path: path.translate(None, _CONTROLS),
    lambda path: _PARAMETERS.sub(b"", path),
    lambda path: _CUT.sub(b"", path),
    lambda path: _PADDED_DOTS.sub(rb"\1", path),
    lambda path: _SLASHES.sub(b"/", path),
)
