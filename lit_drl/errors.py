"""Errors whose message is enough: the command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches

from lit_drl.version import __version__


class LitDRLError(Exception):
    """The base of every error that lit_drl raises on purpose."""


class ConfigError(LitDRLError, ValueError):
    """An argument, a config file or an env that cannot work."""


class CheckpointError(LitDRLError, ValueError):
    """A checkpoint that cannot be read, written or resumed."""


class TrainingError(LitDRLError, RuntimeError):
    """An env or a loss that went wrong in mid-run."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    matches = get_close_matches(name.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[matches[0]]!r}?" if matches else ""


def refuse_newer_format(
    name: object, version: int, newest: int, error: type[LitDRLError] = ConfigError
) -> None:
    if version > newest:
        raise error(
            f"{name} has format version {version}, but lit_drl {__version__} reads up to version "
            f"{newest}. Upgrade lit-drl."
        )
