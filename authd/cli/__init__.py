"""The `authd` command."""
