"""Checks of settings and arrays. Each fault is told in one line."""


class Refusal(ValueError):
    """Input that we turn down. A script prints its message alone, where any other error shows its traceback."""
