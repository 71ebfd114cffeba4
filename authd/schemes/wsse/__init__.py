"""The WSSE UsernameToken of the Atom API."""
