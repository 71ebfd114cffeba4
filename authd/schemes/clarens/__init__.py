"""Clarens: X.509 logins over XML-RPC."""
