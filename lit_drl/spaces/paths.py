"""The place of one array within a Dict or a Tuple."""

KeyPath = tuple[str | int, ...]
"""The keys that lead to it. Empty for a space that is not nested."""

ITEMS, COUNT = "items", "count"  # the keys under which a Sequence is held


def dotted(path: KeyPath) -> str:
    return ".".join(map(str, path))
