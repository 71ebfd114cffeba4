"""The length of a token's window, and the auth.config methods that read and set it."""

import re

from authd.interfaces import ISchemeContext
from authd.schemes.pixelpost.methods import Call, Method, Response
from authd.schemes.pixelpost.transports import CallError

SHORTEST, LONGEST = 10, 24 * 3600


class Lifetime:
    """A stored value holds until the operator changes the setting that it overrode."""

    def __init__(self, context: ISchemeContext, configured: int) -> None:
        self._context = context
        self._configured = configured
        self.methods = {
            "auth.config.get": Method(self._get, ("read",)),
            "auth.config.set": Method(self._set, ("config",), (), ("lifetime",), changes=True),
        }

    async def seconds(self) -> int:
        stored = await self._context.recall("lifetime") or b"0 0"
        overridden, seconds = map(int, stored.split())
        return seconds if overridden == self._configured else self._configured

    async def _get(self, call: Call) -> Response:
        return {"lifetime": await self.seconds()}

    async def _set(self, call: Call) -> Response:
        if (given := call.fields.get("lifetime")) is not None:
            if not re.fullmatch("[0-9]{1,9}", given) or not SHORTEST <= int(given) <= LONGEST:
                raise CallError("bad_data", f"lifetime must be {SHORTEST} to {LONGEST} seconds")
            await self._context.remember("lifetime", b"%d %d" % (self._configured, int(given)))
        return {"message": "configuration updated"}
