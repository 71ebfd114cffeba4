"""The error that every parser of nested data gives at the limit."""

from authd.errors import TooLarge


def too_deep(nesting: int) -> TooLarge:
    return TooLarge(f"the request is nested deeper than limits.nesting ({nesting})")
