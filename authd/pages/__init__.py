"""The sign-in and account pages, and the browser session that they start."""
