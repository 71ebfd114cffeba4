"""The gate: forward-auth and the reverse proxy, which put an application behind authd."""
