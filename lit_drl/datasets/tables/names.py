"""Finding the columns that were asked for in a header."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from lit_drl.errors import ConfigError, did_you_mean

MOST_LISTED = 30


def simplified(name: str) -> str:
    """Without letter case, and without what only separates words."""
    name = unicodedata.normalize("NFKC", name).casefold().strip().lstrip("#\ufeff").strip(" \"'")
    return re.sub(r"[\s_-]+", "", name)


def natural_order(text: str) -> list[Any]:
    """A sort key that puts obs_2 before obs_10."""
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", text))]


def matches(wanted: str, header: Sequence[str]) -> list[int]:
    """The exact name comes first. A * stands for any text."""
    if exact := [at for at, name in enumerate(header) if name == wanted]:
        return exact
    names = [simplified(name) for name in header]
    if "*" not in wanted:
        return [at for at, name in enumerate(names) if name and name == simplified(wanted)]
    # Here "obs_*" must not find "obstacle", so a separator still counts as one.
    pattern = ".*".join(re.escape(_words(piece)) for piece in wanted.split("*"))
    found = [
        at for at, name in enumerate(header) if re.fullmatch(pattern, _words(name.strip("# ")))
    ]
    return sorted(found, key=lambda at: natural_order(_words(header[at].strip("# "))))


def _words(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold())


def find(table: str, argument: str, wanted: str, header: Sequence[str]) -> list[int]:
    found = matches(wanted, header)
    if not found:
        patterns = [each for each in (f"{wanted}_*", f"{wanted}*") if matches(each, header)[1:]]
        hint = f" Did you mean {patterns[0]!r}?" if patterns else did_you_mean(wanted, header)
        raise ConfigError(
            f"{table} has no column {wanted!r}, which {argument} names.{hint} Its columns are "
            f"{listed(header)}."
        )
    names = [header[at] for at in found]
    if len(set(names)) < len(names) or ("*" not in wanted and len(found) > 1):
        raise ConfigError(
            f"{table} has several columns that {wanted!r} may mean: {listed(names)}. Rename one."
        )
    return found


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_LISTED:,} more" if len(names) > MOST_LISTED else ""
    return ", ".join(map(repr, names[:MOST_LISTED])) + more
