"""Settings, and the assembly of the parts into a service."""
