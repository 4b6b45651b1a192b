"""The encoder of a set, after Zaheer et al., "Deep sets" (2017)."""

import torch
from torch import Tensor, nn

SET_WIDTH = 64


class ItemLinear(nn.Linear):
    """The same layer for each item of [batch, slots, features]. It gives 0 for padding."""

    def forward(self, items: Tensor, is_real: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(items) * is_real[..., None]


class SetEncoder(nn.Module):
    """An MLP for each item. It gives their mean, their maximum and their count.

    The first two are 0 for an empty set. No weight depends on the number of slots.
    """

    def __init__(self, arrays: int, item_features: int) -> None:
        super().__init__()
        self.num_inputs = arrays + 2
        sizes = (item_features, SET_WIDTH)
        self.layers = nn.ModuleList(ItemLinear(inputs, SET_WIDTH) for inputs in sizes)

    def forward(self, *inputs: Tensor) -> Tensor:
        """From each array of the items, their count and their mask, as `Inputs` gives them."""
        *arrays, count, is_real = inputs
        features = torch.cat(arrays, 2)
        for layer in self.layers:
            features = layer(features, is_real).relu()  # so no item lies below the padding's 0
        mean = features.sum(1) / is_real.sum(1, keepdim=True).clamp(min=1)
        return torch.cat([mean, features.amax(1), count], 1)
