"""The LiveJournal client protocol, flat and XML-RPC."""
