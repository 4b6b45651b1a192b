"""Defaults that depend on the kind of network that a module learns with."""

from collections.abc import Callable
from typing import Any

from torch import nn

from lit_drl.networks.encoders import IMAGE_ENCODERS
from lit_drl.settings.declare import Derived, shown
from lit_drl.settings.resolve import Settings


def has_own_encoder(settings: Settings) -> bool:
    return isinstance(settings.encoder, nn.Module)


def has_encoder(settings: Settings) -> bool:
    return has_own_encoder(settings) or settings.spaces.observation.has_images


def by_network(mlp: Any, other: Any) -> Derived:
    """An MLP takes learning rates, for one, that would wreck an encoder."""

    def choose(settings: Settings) -> Any:
        return other if has_encoder(settings) or settings.edition == 1 else mlp

    return Derived(f"{shown(mlp)} for an MLP, else {shown(other)}", choose)


def unless(condition: str, holds: Callable[[Settings], Any], value: Any, otherwise: Any) -> Derived:
    text = f"{shown(value)} {condition}; otherwise {shown(otherwise)}"
    return Derived(text, lambda settings: value if holds(settings) else otherwise)


def falling_rate(mlp: float, other: float) -> Derived:
    """An MLP's learning rate falls to 0, unless that would scale a user's own optimiser's."""
    rule = by_network({"start": mlp, "end": 0.0}, other)
    return Derived(rule.text, lambda settings: other if settings.has_own_rates else rule)


def hidden_layers(*mlp: int) -> Derived:
    def choose(settings: Settings) -> list[int]:
        if has_own_encoder(settings):
            return []
        if has_encoder(settings):
            return [IMAGE_ENCODERS[settings.encoder or "nature"].hidden_size]
        return list(mlp)

    return Derived(f"{shown(mlp)}, but one layer after an image encoder, none after yours", choose)


IF_VECTORS = Derived("true", lambda settings: settings.spaces.observation.has_vectors)
