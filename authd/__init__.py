"""An authentication daemon for old login protocols.

The public API is `authd.interfaces`, `authd.errors` and `authd.client`. All else is internal.
"""
