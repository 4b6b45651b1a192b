"""The body of a network: an encoder that suits the observations, then hidden layers."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor, nn

from lit_drl.errors import ConfigError
from lit_drl.networks.inputs import Inputs, Preprocessing
from lit_drl.networks.modes import device_of, evaluation_mode
from lit_drl.networks.sets import SetEncoder
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part
from lit_drl.spaces.sets import SetPart

MakeLinear = Callable[[int, int], nn.Module]
EncoderName = Literal["nature", "nature-unscaled", "nature-sb3", "fast"]
ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": lambda: nn.ReLU(inplace=True),
    "tanh": nn.Tanh,
}


@dataclass(frozen=True)
class ImageEncoder:
    convolutions: tuple[tuple[int, int, int], ...]  # channels, kernel, stride
    hidden_size: int
    byte_divisor: float = 255.0
    subtract_background: bool = False
    layer_norm: bool = False
    is_as_in_sb3: bool = False  # no padding, no more convolutions, and a linear layer of its own

    @property
    def smallest_side(self) -> int:
        side = 1
        for _, kernel, stride in reversed(self.convolutions):
            side = (side - 1) * stride + kernel
        return side


_NATURE = ((32, 8, 4), (64, 4, 2), (64, 3, 1))
IMAGE_ENCODERS = {
    "nature": ImageEncoder(_NATURE, 512),
    "nature-unscaled": ImageEncoder(_NATURE, 512, byte_divisor=1.0),
    "nature-sb3": ImageEncoder(_NATURE, 512, is_as_in_sb3=True),
    "fast": ImageEncoder(
        ((16, 6, 3), (32, 3, 2), (32, 3, 1)),
        256,
        byte_divisor=32.0,
        subtract_background=True,
        layer_norm=True,
    ),
}
SMALL_IMAGE_ENCODER = ImageEncoder(((16, 3, 1),), 128)  # as MinAtar's
_LEGACY_SMALL_IMAGE_ENCODER = ImageEncoder(((32, 3, 1), (64, 3, 2)), 256)
_LARGEST_FEATURE_MAP = 16 * 16


def _padding(side: int, kernel: int, stride: int) -> int:
    """The smallest padding with which a convolution covers the image's last row or column."""
    spans = ((padding, side + 2 * padding - kernel) for padding in range(kernel))
    return next(padding for padding, span in spans if span >= 0 and span % stride <= padding)


class FlattenChannelsLast(nn.Module):
    """Flattens in memory order, which needs no copy."""

    def forward(self, features: Tensor) -> Tensor:
        return features.permute(0, 2, 3, 1).flatten(1)


class Concatenate(nn.ModuleList):
    """Encodes each part of a Dict or Tuple, and joins the features."""

    def forward(self, parts: dict[str, Tensor]) -> Tensor:
        inputs, features = list(parts.values()), []
        for encode in self:
            taken = encode.num_inputs if isinstance(encode, SetEncoder) else 1
            features.append(encode(*inputs[:taken]))
            inputs = inputs[taken:]
        return torch.cat(features, 1)


@dataclass(frozen=True)
class Architecture:
    """Builds as many independent bodies as an algorithm needs."""

    layout: ObservationLayout
    encoder: str | nn.Module | None
    hidden_sizes: tuple[int, ...]
    activation: str
    layer_norm: bool
    preprocessing: Preprocessing
    feature_size: int | None = None  # of a linear layer that ends a built-in image encoder
    # The indices of the parts that its networks read, and that a critic's do. None means all.
    reads: tuple[int, ...] | None = None
    critic_reads: tuple[int, ...] | None = None

    @property
    def of_critic(self) -> "Architecture":
        return replace(self, reads=self.critic_reads)

    def inputs(self) -> Inputs:
        return Inputs(self.layout, self.preprocessing, self.reads)

    def body(
        self, linear: MakeLinear = nn.Linear, *, copy_encoder: bool = False
    ) -> tuple[nn.Sequential, int]:
        """A new body, and its output size. Its first layer is the encoder."""
        encoder, width = self.new_encoder(copy_own=copy_encoder)
        layers, width = self.hidden_layers(width, self.hidden_sizes, linear)
        return nn.Sequential(encoder, *layers), width

    def hidden_layers(
        self, width: int, sizes: Sequence[int], linear: MakeLinear = nn.Linear
    ) -> tuple[list[nn.Module], int]:
        """The layers for inputs of size `width`, and their output size."""
        layers = []
        for size in sizes:
            layers.append(linear(width, size))
            if self.layer_norm:
                layers.append(nn.LayerNorm(size, elementwise_affine=False))
            layers.append(ACTIVATIONS[self.activation]())
            width = size
        return layers, width

    def new_encoder(self, *, copy_own: bool) -> tuple[nn.Module, int]:
        """An encoder, and its output size."""
        if isinstance(self.encoder, nn.Module):
            encoder = copy.deepcopy(self.encoder) if copy_own else self.encoder
        else:
            encoder = self._default_encoder()
        return encoder, self._output_size(encoder)

    @property
    def _named_encoder(self) -> ImageEncoder | None:
        return IMAGE_ENCODERS[self.encoder] if isinstance(self.encoder, str) else None

    def _default_encoder(self) -> nn.Module:
        encoders = [self._encoder_of(*group) for group in self.layout.only(self.reads).groups()]
        return Concatenate(encoders) if self.layout.is_composite else encoders[0]

    def _encoder_of(self, part: Part, *others: Part) -> nn.Module:
        if isinstance(part, SetPart):
            items = [each.item for each in (part, *others) if each.kind != "count"]
            return SetEncoder(len(items), sum(sum(x.sizes) or math.prod(x.shape) for x in items))
        if part.kind == "image":
            return self._convolutions(*self.preprocessing.image_shape(part))
        return nn.Flatten()

    def _convolutions(self, channels: int, height: int, width: int) -> nn.Module:
        is_legacy = self.preprocessing.is_legacy
        design = self._named_encoder or IMAGE_ENCODERS["nature"]
        if min(height, width) < design.smallest_side:
            if self._named_encoder:
                raise ConfigError(
                    f"encoder={self.encoder!r} needs images of at least {design.smallest_side} "
                    f"pixels a side, not {height}×{width}. Leave encoder unset."
                )
            design = _LEGACY_SMALL_IMAGE_ENCODER if is_legacy else SMALL_IMAGE_ENCODER
        layers, plan = nn.Sequential(), list(design.convolutions)
        is_padded = not (is_legacy or design.is_as_in_sb3)
        while plan:
            outputs, kernel, stride = plan.pop(0)
            rows, columns = (
                _padding(x, kernel, stride) if is_padded else 0 for x in (height, width)
            )
            convolution = nn.Conv2d(channels, outputs, kernel, stride, (rows, columns))
            layers.extend([convolution, nn.ReLU(inplace=True)])
            channels = outputs
            height = (height + 2 * rows - kernel) // stride + 1
            width = (width + 2 * columns - kernel) // stride + 1
            # Keep halving a large image, or the next layer would have too many weights.
            is_large = height * width > _LARGEST_FEATURE_MAP and min(height, width) >= 3
            if not plan and is_large and not design.is_as_in_sb3:
                plan.append((outputs, 3, 2))
        layers.append(FlattenChannelsLast())
        if self.feature_size:
            linear = nn.Linear(channels * height * width, self.feature_size)
            layers.extend([linear, nn.ReLU(inplace=True)])
        return layers.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _output_size(self, encoder: nn.Module) -> int:
        example = move_data_to_device(self.inputs().example(), device_of(encoder))
        try:
            with evaluation_mode(encoder), torch.no_grad():
                features = encoder(example)
        except Exception as error:
            parts = example if isinstance(example, dict) else {"observation": example}
            shapes = ", ".join(f"{name} {list(x.shape)}" for name, x in parts.items())
            raise ConfigError(f"The encoder failed on a batch of {shapes}: {error}") from error
        if not isinstance(features, Tensor) or features.ndim != 2:
            found = list(features.shape) if isinstance(features, Tensor) else type(features)
            raise ConfigError(f"The encoder must return a [batch, features] tensor, not {found}.")
        return features.shape[1]
