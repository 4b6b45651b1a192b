"""Editions of the defaults.

A checkpoint names the edition that it was trained with, since it cannot hold the arguments that a
user's subclass hides, nor those that came later. Its module gets that edition's defaults.
"""

from contextvars import ContextVar
from typing import Any

from lit_drl.settings.declare import Derived
from lit_drl.settings.defaults import by_network, falling_rate, hidden_layers
from lit_drl.settings.signature import is_built_in

LATEST = 3
EDITION = ContextVar("EDITION", default=LATEST)
"""The one that a new module gets."""

_FOR_AN_MLP = by_network(Derived("", lambda s: s.spaces.observation.has_vectors), False)

# For each edition, by class: the defaults in which it differs from the next.
_DIFFERENCES: dict[int, dict[str, dict[str, Any]]] = {
    # It also gave an MLP the defaults of other networks: see `is_small`.
    1: {"ValueBased": {"hidden_sizes": hidden_layers(256, 256)}},
    # It also had other normalisers and encoders: see `is_legacy`.
    2: {
        "ValueBased": {
            "normalize_observations": _FOR_AN_MLP,
            "normalize_rewards": False,
            "rollout_length": by_network(16, 4),
            "updates_per_rollout": 8,
            "n_step": by_network(5, 1),
        },
        "Rainbow": {"n_step": by_network(5, 3)},
        "OffPolicyActorCritic": {
            "lr": 1e-3,
            "normalize_observations": False,
            "normalize_rewards": False,
            "rollout_length": 8,
            "updates_per_rollout": 8,
        },
        "ActorCritic": {
            "normalize_observations": _FOR_AN_MLP,
            "normalize_rewards": by_network(True, False),
            "rollout_length": 128,
        },
        "A2C": {"rollout_length": 8, "lr": falling_rate(1e-3, 1e-3)},
        "REINFORCE": {
            "normalize_observations": False,
            "lr": falling_rate(1e-2, 3e-3),
            "entropy_coef": 0.0,
        },
    },
}


def older_defaults(cls: type, edition: int) -> dict[str, Any]:
    defaults: dict[str, Any] = {}
    for older in reversed(range(edition, LATEST)):
        for base in filter(is_built_in, reversed(cls.__mro__)):
            defaults |= _DIFFERENCES[older].get(base.__name__, {})
    return defaults
