"""From stored observations to the float tensors that an encoder takes."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lit_drl.functional.shifts import shifted
from lit_drl.networks.normalization import ClippedMoments, MeanOverRanks, Standardizer
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part, channels_first_shape, has_channels_last
from lit_drl.spaces.paths import KeyPath, dotted
from lit_drl.spaces.sets import SetPart

EncoderInput = Tensor | dict[str, Tensor]
Piece = tuple[Part, Any, Tensor]  # a part, the module that converts it, and a batch of it
_GOALS = ("achieved_goal",), ("desired_goal",)


@dataclass(frozen=True)
class Preprocessing:
    """How each part of an observation is read.

    Attributes:
        keeps_integers: Integer parts are not normalised: a user's encoder may use them as indices.
        is_legacy: As in checkpoints of the first two editions of the defaults.
    """

    normalize: bool = False
    channels: Literal["first", "last"] | None = None
    byte_divisor: float = 255.0
    subtract_background: bool = False
    keeps_integers: bool = False
    is_legacy: bool = False

    def has_channels_last(self, shape: tuple[int, ...]) -> bool:
        if len(shape) != 3 or self.channels:
            return self.channels == "last"
        return shape[2] < shape[0] if self.is_legacy else has_channels_last(shape)

    def image_shape(self, part: Part) -> tuple[int, ...]:
        return channels_first_shape(part.shape, self.has_channels_last(part.shape))

    def normalizer(
        self, part: Part, shape: tuple[int, ...]
    ) -> Standardizer | ClippedMoments | None:
        if self.is_legacy:
            return ClippedMoments(shape) if self.normalize and part.kind == "vector" else None
        is_kept = self.keeps_integers and "float" not in part.box_dtype and part.kind != "count"
        return Standardizer(shape) if self.normalize and part.has_units and not is_kept else None


class VectorInput(nn.Module):
    def __init__(self, part: Part, preprocessing: Preprocessing) -> None:
        super().__init__()
        self.is_scaled = part.is_scaled
        self.moments = preprocessing.normalizer(part, part.shape or (1,))

    def samples(self, values: Tensor) -> Tensor:
        """What the statistics are taken over."""
        values = values / 255 if self.is_scaled else values.float()
        return values if values.ndim > 1 else values.unsqueeze(1)

    def forward(self, values: Tensor) -> Tensor:
        values = self.samples(values)
        return values if self.moments is None else self.moments(values)


class OneHotInput(nn.Module):
    offsets: Tensor

    def __init__(self, sizes: tuple[int, ...]) -> None:
        super().__init__()
        self.width = sum(sizes)
        offsets = torch.tensor((0, *sizes[:-1])).cumsum(0)
        self.register_buffer("offsets", offsets, persistent=False)

    def forward(self, indices: Tensor) -> Tensor:
        hot = indices.reshape(indices.shape[0], -1) + self.offsets
        return torch.zeros(hot.shape[0], self.width, device=hot.device).scatter_(1, hot, 1.0)


class ImageInput(nn.Module):
    """Gives [batch, channels, height, width], laid out channels-last in memory."""

    background: Tensor | None

    def __init__(self, part: Part, preprocessing: Preprocessing) -> None:
        super().__init__()
        shape = preprocessing.image_shape(part)
        self.has_channels_last = preprocessing.has_channels_last(part.shape)
        self.is_scaled, self.byte_divisor = part.is_scaled, preprocessing.byte_divisor
        background = torch.zeros(1, *shape).to(memory_format=torch.channels_last)
        self.register_buffer(
            "background", background if preprocessing.subtract_background else None
        )
        self.moments = preprocessing.normalizer(part, (shape[0], 1, 1))

    def channels_first(self, images: Tensor) -> Tensor:
        if images.ndim == 3:
            return images.unsqueeze(1)
        if images.ndim == 5:
            return images.permute(0, 1, 4, 2, 3).flatten(1, 2)
        return images.permute(0, 3, 1, 2) if self.has_channels_last else images

    def samples(self, images: Tensor) -> Tensor:
        """Each pixel is a sample, so each channel has one mean and one standard deviation."""
        return self._pixels(images).permute(0, 2, 3, 1).flatten(0, 2)[..., None, None]

    def forward(self, images: Tensor) -> Tensor:
        pixels = self._pixels(images)
        return pixels if self.moments is None else self.moments(pixels)

    def _pixels(self, images: Tensor) -> Tensor:
        pixels = _interleaved(self.channels_first(images)).to(
            torch.float32, memory_format=torch.channels_last, copy=True
        )
        if self.background is not None:
            pixels -= self.background
        return pixels.mul_(1 / self.byte_divisor) if self.is_scaled else pixels


class ItemsInput(nn.Module):
    """One array of a set's items, [batch, slots, features], which is 0 for padding.

    All slots share one normaliser, and it sees only real items.
    """

    def __init__(self, part: SetPart, preprocessing: Preprocessing) -> None:
        super().__init__()
        self.of_item: Any = _input_for(part.item, preprocessing)

    @property
    def moments(self) -> Standardizer | ClippedMoments | None:
        return getattr(self.of_item, "moments", None)

    def forward(self, items: Tensor, is_real: Tensor) -> Tensor:
        batch, slots = is_real.shape
        rows, keeps = items.reshape(batch * slots, -1), is_real.reshape(-1, 1)
        # Padding may hold anything, even NaN or no category at all.
        rows = rows.where(keeps, rows.new_zeros(())).reshape(-1, *items.shape[2:])
        return (self.of_item(rows).flatten(1) * keeps).reshape(batch, slots, -1)


def _input_for(part: Part, preprocessing: Preprocessing) -> nn.Module:
    if isinstance(part, SetPart) and part.kind != "count":
        return ItemsInput(part, preprocessing)
    if part.kind == "categorical":
        return OneHotInput(part.sizes)
    return (ImageInput if part.kind == "image" else VectorInput)(part, preprocessing)


def _real_items(count: Tensor, max_size: int) -> Tensor:
    """[batch, slots]. The look-up makes an exported graph fail on a count above `max_size`."""
    counts = torch.arange(max_size + 1, device=count.device)
    return counts[:-1] < counts.index_select(0, count)[:, None]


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
    """Gives a tensor for a simple space, and a dict by dotted name for any other.

    A set gives its items, their count, and a mask that is True for the real items.
    """

    def __init__(
        self,
        layout: ObservationLayout,
        preprocessing: Preprocessing | None = None,
        reads: Sequence[int] | None = None,
    ) -> None:
        """`reads` has the indices of the parts that this network gets. None means all."""
        super().__init__()
        preprocessing = preprocessing or Preprocessing()
        self.layout, self.preprocessing, self.reads = layout, preprocessing, reads
        self.parts = nn.ModuleList(_input_for(x, preprocessing) for x in layout.only(reads).parts)
        is_float_vector = layout.dtype == "float32" and len(layout.shape) == 1
        self.changes_nothing = is_float_vector and not (
            self.normalizers() or layout.parts[0].is_bytes
        )

    def forward(self, observation: Tensor, shift: Tensor | None = None) -> EncoderInput:
        """`shift` moves each observation's images, after their background is subtracted."""
        if self.changes_nothing:
            return observation
        if not self.layout.is_composite:
            (only,) = self.parts
            return _converted(only, observation, shift)
        pieces = list(self._pieces(observation))
        masks, inputs = _masks_of_sets(pieces), {}
        for part, convert, values in pieces:
            if isinstance(convert, ItemsInput):
                inputs[part.name] = convert(values, masks[part.path_in_env])
            else:
                inputs[part.name] = _converted(convert, values, shift)
            if part.kind == "count":
                inputs[dotted((*part.path_in_env, "mask"))] = masks[part.path_in_env]
        return inputs

    def example(self) -> EncoderInput:
        """Two blank observations, with which to find an encoder's output size."""
        return self(torch.zeros(2, *self.layout.shape, dtype=getattr(torch, self.layout.dtype)))

    def scale_as(self, layout: ObservationLayout) -> None:
        """Divide by 255 just the parts that `layout` does, as a checkpoint's weights expect."""
        self.layout = layout.with_max_set_size(self.layout.max_set_size)
        for convert, part in zip(self.parts, layout.only(self.reads).parts, strict=True):
            if isinstance(own := getattr(convert, "of_item", convert), VectorInput | ImageInput):
                own.is_scaled = part.is_scaled

    def normalizers(self) -> list[Standardizer | ClippedMoments]:
        found = (getattr(convert, "moments", None) for convert in self.parts)
        return [moments for moments in found if moments is not None]

    def update_statistics(self, observation: Tensor, mean_over_ranks: MeanOverRanks) -> None:
        pieces = list(self._pieces(observation))
        masks = _masks_of_sets(pieces)
        pieces = [piece for piece in pieces if getattr(piece[1], "moments", None) is not None]
        samples = {
            part.path: convert.of_item.samples(values[masks[part.path_in_env]])
            if isinstance(convert, ItemsInput)
            else convert.samples(values)
            for part, convert, values in pieces
        }
        # Hindsight puts achieved goals in the place of desired ones, so the two share statistics.
        goals = [samples[path] for path in _GOALS if path in samples]
        if (
            len(goals) == 2
            and goals[0].shape == goals[1].shape
            and not self.preprocessing.is_legacy
        ):
            samples |= dict.fromkeys(_GOALS, torch.cat(goals))
        for part, convert, _ in pieces:
            moments = convert.moments
            update = moments.update_if_any if isinstance(convert, ItemsInput) else moments.update
            update(samples[part.path], mean_over_ranks)

    def set_background(self, observation: Tensor) -> None:
        """Set the background image, which is subtracted from frames, from a batch of one."""
        for _, part, values in self._pieces(observation):
            if isinstance(part, ImageInput) and part.background is not None:
                picture = part.channels_first(values)
                # A new frame stack is blank but for its newest frame.
                blank = picture.amax((2, 3), keepdim=True) == 0
                part.background.copy_(torch.where(blank, picture[:, -1:], picture))

    def _pieces(self, observation: Tensor) -> Iterator[Piece]:
        parts, pieces = self.layout.parts, self.layout.split(observation)
        if self.reads is not None:
            parts, pieces = tuple(parts[at] for at in self.reads), [pieces[at] for at in self.reads]
        return zip(parts, self.parts, pieces, strict=True)


def _masks_of_sets(pieces: list[Piece]) -> dict[KeyPath, Tensor]:
    return {
        part.set_path: _real_items(values, part.max_size)
        for part, _, values in pieces
        if isinstance(part, SetPart) and part.kind == "count"
    }


def inputs_of(module: nn.Module) -> list[Inputs]:
    """Those of every network in `module`, target networks too."""
    return [each for each in module.modules() if isinstance(each, Inputs)]
