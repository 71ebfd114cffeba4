"""Work on a body, which is done off the reactor if the body is large enough to be slow."""

from collections.abc import Callable
from typing import Any, TypeVar

from authd.interfaces import ISchemeContext

T = TypeVar("T")

_QUICK_BYTES = 16 * 1024


def body_of(request: Any) -> bytes:
    body: bytes = request.content.read()
    return body


async def parse_body(context: ISchemeContext, request: Any, parse: Callable[[bytes], T]) -> T:
    body = body_of(request)
    return await sized(context, len(body), lambda: parse(body))


async def sized(context: ISchemeContext, size: int, job: Callable[[], T]) -> T:
    return job() if size <= _QUICK_BYTES else await context.in_thread(job)
