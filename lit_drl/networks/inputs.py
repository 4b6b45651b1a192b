"""From stored observations to the float tensors that an encoder takes."""

import sys

import torch
from torch import Tensor, nn

from lit_drl.functional.shifts import shifted
from lit_drl.networks.normalization import MeanOverRanks, RunningMoments
from lit_drl.spaces.observations import ObservationLayout, Part, channels_first_shape

EncoderInput = Tensor | dict[str, Tensor]


class VectorInput(nn.Module):
    def __init__(self, part: Part, normalize: bool) -> None:
        super().__init__()
        self.is_scaled = part.is_scaled
        self.moments = RunningMoments(part.shape or (1,)) if normalize else None

    def to_float(self, values: Tensor) -> Tensor:
        values = values / 255 if self.is_scaled else values.float()
        return values if values.ndim > 1 else values.unsqueeze(1)

    def forward(self, values: Tensor) -> Tensor:
        values = self.to_float(values)
        return values if self.moments is None else self.moments(values)


class OneHotInput(nn.Module):
    offsets: Tensor

    def __init__(self, part: Part) -> None:
        super().__init__()
        self.width = sum(part.sizes)
        offsets = torch.tensor((0, *part.sizes[:-1])).cumsum(0)
        self.register_buffer("offsets", offsets, persistent=False)

    def forward(self, indices: Tensor) -> Tensor:
        hot = indices.reshape(indices.shape[0], -1) + self.offsets
        return torch.zeros(hot.shape[0], self.width, device=hot.device).scatter_(1, hot, 1.0)


class ImageInput(nn.Module):
    """Gives [batch, channels, height, width], laid out channels-last in memory."""

    background: Tensor | None

    def __init__(self, part: Part, byte_divisor: float, subtract_background: bool) -> None:
        super().__init__()
        self.shape = channels_first_shape(part.shape)
        self.is_scaled, self.byte_divisor = part.is_scaled, byte_divisor
        background = torch.zeros(1, *self.shape).to(memory_format=torch.channels_last)
        self.register_buffer("background", background if subtract_background else None)

    def channels_first(self, images: Tensor) -> Tensor:
        if images.ndim == 3:
            return images.unsqueeze(1)
        if images.ndim == 5:
            return images.permute(0, 1, 4, 2, 3).flatten(1, 2)
        return images if images.shape[1:] == self.shape else images.permute(0, 3, 1, 2)

    def forward(self, images: Tensor) -> Tensor:
        pixels = _interleaved(self.channels_first(images)).to(
            torch.float32, memory_format=torch.channels_last, copy=True
        )
        if self.background is not None:
            pixels -= self.background
        return pixels.mul_(1 / self.byte_divisor) if self.is_scaled else pixels


def _interleaved(images: Tensor) -> Tensor:
    """A stack of four byte frames, made channels-last by packing each pixel into an int32.

    torch's own transposing copy is not vectorised, and takes longer than the first convolution.
    """
    is_frame_stack = images.shape[1] == 4 and images.dtype == torch.uint8 and images.is_contiguous()
    if not (is_frame_stack and images.is_cpu and sys.byteorder == "little"):
        return images
    if torch.compiler.is_compiling():
        return images
    *older, newest = images.unbind(1)
    packed = newest.int()
    for frame in reversed(older):
        torch.add(frame.int(), packed, alpha=256, out=packed)
    return packed.unsqueeze(3).view(torch.uint8).permute(0, 3, 1, 2)


def _converted(convert: nn.Module, values: Tensor, shift: Tensor | None) -> Tensor:
    if shift is None or not isinstance(convert, ImageInput):
        return convert(values)
    return shifted(convert(values), shift)


class Inputs(nn.Module):
    """Gives a tensor for a simple space, and a dict by dotted name for a Dict or a Tuple."""

    def __init__(
        self,
        layout: ObservationLayout,
        *,
        normalize: bool = False,
        byte_divisor: float = 255.0,
        subtract_background: bool = False,
    ) -> None:
        super().__init__()
        self.layout, self.has_background = layout, subtract_background
        self.is_normalized = normalize
        is_float_vector = layout.dtype == "float32" and len(layout.shape) == 1
        self.changes_nothing = is_float_vector and not (normalize or layout.parts[0].is_bytes)
        self.parts = nn.ModuleList()
        for part in layout.parts:
            if part.kind == "image":
                self.parts.append(ImageInput(part, byte_divisor, subtract_background))
            elif part.kind == "categorical":
                self.parts.append(OneHotInput(part))
            else:
                self.parts.append(VectorInput(part, normalize))

    def forward(self, observation: Tensor, shift: Tensor | None = None) -> EncoderInput:
        """`shift` moves each observation's images, once their background is taken off."""
        if self.changes_nothing:
            return observation
        if not self.layout.is_composite:
            (only,) = self.parts
            return _converted(only, observation, shift)
        pieces = zip(self.layout.parts, self.parts, self.layout.split(observation), strict=True)
        return {part.name: _converted(convert, values, shift) for part, convert, values in pieces}

    def example(self) -> EncoderInput:
        """Two blank observations, from which to learn an encoder's output size."""
        return self(torch.zeros(2, *self.layout.shape, dtype=getattr(torch, self.layout.dtype)))

    def scale_as(self, layout: ObservationLayout) -> None:
        """Divide by 255 just the parts that `layout` does, as a checkpoint's weights expect."""
        self.layout = layout
        for convert, part in zip(self.parts, layout.parts, strict=True):
            if isinstance(convert, VectorInput | ImageInput):
                convert.is_scaled = part.is_scaled

    def update_statistics(self, observation: Tensor, mean_over_ranks: MeanOverRanks) -> None:
        for part, values in zip(self.parts, self.layout.split(observation), strict=True):
            if isinstance(part, VectorInput) and part.moments is not None:
                part.moments.update(part.to_float(values), mean_over_ranks)

    def set_background(self, observation: Tensor) -> None:
        """Take the picture to subtract from a batch of one observation."""
        for part, values in zip(self.parts, self.layout.split(observation), strict=True):
            if isinstance(part, ImageInput) and part.background is not None:
                picture = part.channels_first(values)
                # A new frame stack is blank but for its newest frame.
                blank = picture.amax((2, 3), keepdim=True) == 0
                part.background.copy_(torch.where(blank, picture[:, -1:], picture))
