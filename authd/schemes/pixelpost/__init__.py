"""The Pixelpost API's handshake and signed calls."""
