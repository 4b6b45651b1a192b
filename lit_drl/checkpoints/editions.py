"""Editions of the defaults.

A checkpoint names the edition that it was trained with, since it cannot hold the arguments that a
user's subclass hides, nor those that came later. Its module gets that edition's defaults.
"""

from contextvars import ContextVar
from typing import Any

from lit_drl.settings.defaults import hidden_layers

LATEST = 2
EDITION = ContextVar("EDITION", default=LATEST)
"""The one that a new module gets."""

# For each edition, by class: the defaults in which it differs from the next.
_DIFFERENCES: dict[int, dict[str, dict[str, Any]]] = {
    # It also gave an MLP the defaults of other networks: see `by_network`.
    1: {"ValueBased": {"hidden_sizes": hidden_layers(256, 256)}},
}


def older_defaults(cls: type, edition: int) -> dict[str, Any]:
    defaults: dict[str, Any] = {}
    for older in reversed(range(edition, LATEST)):
        for base in reversed(cls.__mro__):
            defaults |= _DIFFERENCES[older].get(base.__name__, {})
    return defaults
