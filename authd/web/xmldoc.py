"""XML from strangers: in any usual encoding, without a DOCTYPE, and not too deep."""

import codecs
import re
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from authd.errors import Malformed
from authd.text import decode_document, printable
from authd.web.nesting import too_deep

_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.:-]{1,40})["']""")
_UNICODE = re.compile(r"utf-(8|16|32).*|ascii")
# Python's other codecs include some, such as punycode, that are slow or are no encodings at all.
_LEGACY = re.compile(r"iso8859-\d+|cp\d+|koi8-.|mac-.+|euc_.+|gb.+|big5.*|shift_jis")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})


def parse_xml(data: bytes, nesting: int, elements: int | None = None) -> Element:
    """`elements` is the depth in elements, if a level of `nesting` takes more than one."""
    builder = TreeBuilder()
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > (elements or nesting):
            raise too_deep(nesting)
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(_decode(data).lstrip("\ufeff \t\r\n"), True)
    except expat.ExpatError as error:
        raise Malformed(f"the XML is not well-formed: {error}") from None
    return builder.close()


def escape(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text).translate(_ESCAPES)


def _refuse_doctype(*declaration: object) -> NoReturn:
    raise Malformed("the XML has a DOCTYPE, which is not allowed")


def _decode(data: bytes) -> str:
    if data[:2] in (b"<\0", b"\0<"):  # UTF-16 without its byte-order mark
        return _strictly(data, "utf-16-le" if data[0] else "utf-16-be")
    if declared := _DECLARED.match(data):
        label = declared[1].decode()
        try:
            encoding = codecs.lookup(label).name
        except LookupError:
            encoding = ""
        if _LEGACY.fullmatch(encoding):
            return _strictly(data, encoding)
        if not _UNICODE.fullmatch(encoding):
            raise Malformed(f"the XML declares the encoding {printable(label)}, which is unknown")
    # A declared UTF-8 is often the library's default, put before whatever bytes it was given.
    return decode_document(data)


def _strictly(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise Malformed(f"byte {error.start} of the XML is not {encoding}") from None
