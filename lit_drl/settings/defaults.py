"""Defaults that depend on the kind of network that a module learns with."""

from collections.abc import Callable
from typing import Any

from torch import nn

from lit_drl.networks.encoders import IMAGE_ENCODERS, SMALL_IMAGE_ENCODER
from lit_drl.settings.declare import Derived, shown
from lit_drl.settings.resolve import Settings
from lit_drl.spaces.parts import channels_first_shape


def is_legacy(settings: Settings) -> bool:
    """Whether it has the normalisers and encoders of the first two editions of the defaults."""
    return settings.edition < 3


def has_own_encoder(settings: Settings) -> bool:
    return isinstance(settings.encoder, nn.Module)


def has_encoder(settings: Settings) -> bool:
    return has_own_encoder(settings) or settings.spaces.observation.has_images


def image_sides(settings: Settings) -> list[int]:
    """The shorter side of each image."""
    is_last = None if settings.channels is None else settings.channels == "last"
    images = (part.shape for part in settings.spaces.observation.parts if part.kind == "image")
    return [min(channels_first_shape(shape, is_last)[1:]) for shape in images]


def has_small_images(settings: Settings) -> bool:
    """Such as boards: all of them are too small for the Nature CNN."""
    sides = image_sides(settings)
    are_small = bool(sides) and max(sides) < IMAGE_ENCODERS["nature"].smallest_side
    return are_small and settings.encoder is None and not is_legacy(settings)


def is_small(settings: Settings) -> bool:
    """A small network is an MLP, or the CNN for small images. A user's encoder counts as large."""
    return (has_small_images(settings) or not has_encoder(settings)) and settings.edition > 1


def by_network(small: Any, large: Any) -> Derived:
    text = f"{shown(small)} for a small network, else {shown(large)}"
    return Derived(text, lambda settings: small if is_small(settings) else large)


def unless(condition: str, holds: Callable[[Settings], Any], value: Any, otherwise: Any) -> Derived:
    text = f"{shown(value)} {condition}; otherwise {shown(otherwise)}"
    return Derived(text, lambda settings: value if holds(settings) else otherwise)


def scheduled_rate(rule: Derived, constant: float) -> Derived:
    """The constant stands in where a schedule would scale the rates of a user's optimiser."""
    return Derived(rule.text, lambda settings: constant if settings.has_own_rates else rule)


def falling_rate(small: float, large: float) -> Derived:
    """A small network's falls to 0."""
    return scheduled_rate(by_network({"start": small, "end": 0.0}, large), constant=large)


def hidden_layers(*mlp: int) -> Derived:
    def choose(settings: Settings) -> list[int]:
        if has_own_encoder(settings):
            return []
        if has_small_images(settings):
            return [SMALL_IMAGE_ENCODER.hidden_size]
        if has_encoder(settings):
            return [IMAGE_ENCODERS[settings.encoder or "nature"].hidden_size]
        return list(mlp)

    return Derived(f"{shown(mlp)}, but one layer after an image encoder, none after yours", choose)
