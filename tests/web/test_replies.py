import http.client
import io
from unittest.mock import Mock

import pytest
from twisted.web.http_headers import Headers, InvalidHeaderName

from authd.interfaces import Reply
from authd.web.replies import serialise


def read(data):
    response = http.client.HTTPResponse(Mock(makefile=lambda mode: io.BytesIO(data)))
    response.begin()
    return response


def test_no_text_of_a_reply_can_start_a_header():
    reply = Reply(
        200, b"body", "a\r\nEvil: 1", [("Remote-User", "b\nEvil: 2"), ("X", "c\rEvil: 3")]
    )
    response = read(serialise(reply, Headers({"Set-By-Plugin": ["d"]})))
    assert "Evil" not in response.headers
    assert (response.headers["Set-By-Plugin"], response.read()) == ("d", b"body")
    with pytest.raises(InvalidHeaderName):
        serialise(Reply(200, b"", headers=[("A\r\nB", "c")]), Headers())


@pytest.mark.parametrize(("status", "head_only"), [(200, True), (204, False), (304, False)])
def test_reply_that_may_have_no_body_has_none(status, head_only):
    data = serialise(Reply(status, b"body"), Headers(), head_only=head_only)
    assert data.endswith(b"\r\n\r\n")
