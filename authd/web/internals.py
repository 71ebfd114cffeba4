"""The private names of Twisted that authd uses, and the check that they are still there."""

from typing import Any

import twisted
from twisted.internet import tcp
from twisted.web import http
from twisted.web.http_headers import Headers

from authd.errors import Misconfigured

ChunkedDecoder: Any = getattr(http, "_ChunkedTransferDecoder", None)
MalformedChunk: Any = getattr(http, "_MalformedChunkedDataError", None)


def require_internals() -> None:
    """`heads.py` reads and sets the dictionary in `Headers`; `Listener.share` sets the flag."""
    fields = getattr(Headers({b"x-a": [b"1"]}), "_rawHeaders", None)
    present = {
        "_ChunkedTransferDecoder": ChunkedDecoder,
        "_MalformedChunkedDataError": MalformedChunk,
        "Headers._rawHeaders": fields == {b"X-A": [b"1"]},
        "Port._shouldShutdown": hasattr(tcp.Port, "_shouldShutdown"),
    }
    if gone := [name for name, found in present.items() if not found]:
        raise Misconfigured(
            f"Twisted {twisted.__version__} lacks {', '.join(gone)}, which authd needs: install"
            " authd again, which brings a version of Twisted that it was tested with"
        )
