"""Shifting images by whole pixels, for DrQ's random-shift augmentation."""

import torch
from torch import Tensor


def shifted(images: Tensor, shift: Tensor) -> Tensor:
    """Move each of [batch, channels, height, width] down and right by its row of [batch, 2].

    The edge is repeated into the gap. The result is channels-last in memory.
    """
    batch, channels, height, width = images.shape
    rows, columns = (
        (torch.arange(size, device=images.device) - by.unsqueeze(1)).clamp(0, size - 1)
        for size, by in zip((height, width), shift.unbind(1), strict=True)
    )
    rows = rows + height * torch.arange(batch, device=images.device).unsqueeze(1)
    sources = (rows * width).unsqueeze(2) + columns.unsqueeze(1)
    pixels = images.permute(0, 2, 3, 1).reshape(-1, channels).index_select(0, sources.flatten())
    return pixels.view(batch, height, width, channels).permute(0, 3, 1, 2)
