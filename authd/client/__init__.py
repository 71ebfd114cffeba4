"""Clients for the login protocols, which hold the server to its half of each."""

from authd.client.clarens import ClarensClient
from authd.client.errors import BadReply, CallFailed, LoginRefused, NoAnswer, ServerNotTrusted
from authd.client.headers import BasicClient, WSSEClient
from authd.client.http import Options, Response
from authd.client.livejournal import LiveJournalClient
from authd.client.pixelpost import PixelpostClient
from authd.client.trylogin import TryLoginClient

__all__ = [
    "BadReply",
    "BasicClient",
    "CallFailed",
    "ClarensClient",
    "LiveJournalClient",
    "LoginRefused",
    "NoAnswer",
    "Options",
    "PixelpostClient",
    "Response",
    "ServerNotTrusted",
    "TryLoginClient",
    "WSSEClient",
]
