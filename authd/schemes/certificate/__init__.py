"""A TLS client certificate alone, shown to authd or to a proxy in front of it."""
