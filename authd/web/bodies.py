"""Reading a request's body."""

from collections.abc import Callable
from typing import Any, TypeVar

from authd.interfaces import ISchemeContext

T = TypeVar("T")

_QUICK_BYTES = 16 * 1024


async def parse_body(context: ISchemeContext, request: Any, parse: Callable[[bytes], T]) -> T:
    """Parse the body, off the reactor if it is large enough for that to be slow."""
    body: bytes = request.content.read()
    return parse(body) if len(body) <= _QUICK_BYTES else await context.in_thread(parse, body)
