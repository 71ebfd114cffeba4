"""Certificates: reading, naming, issuing and verifying them."""
