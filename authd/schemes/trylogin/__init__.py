"""The clazzes.org HTTP authentication API."""
