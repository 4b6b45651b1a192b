"""The place of one array within a Dict or a Tuple."""

KeyPath = tuple[str | int, ...]
"""The keys that lead to it. Empty for a space that is not nested."""


def dotted(path: KeyPath) -> str:
    return ".".join(map(str, path))
