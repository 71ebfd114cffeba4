"""HTTP: the site, its limits, the client's address, and the codecs that schemes share."""
