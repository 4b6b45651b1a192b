"""Comparing the structure of networks, and copying them."""

import copy
from collections.abc import Iterable
from typing import TypeVar

from torch import Tensor, nn

Network = TypeVar("Network", bound=nn.Module)


def tensors_of(network: nn.Module) -> dict[str, Tensor]:
    return dict(network.named_parameters()) | dict(network.named_buffers())


def outline(network: nn.Module) -> str:
    """The layers and their shapes as text, which ignores the values of the weights."""
    shapes = sorted((name, *tensor.shape) for name, tensor in tensors_of(network).items())
    return f"{network!r}\n{shapes}"


def frozen_copy(network: Network, shared: Iterable[object] = ()) -> Network:
    """A copy without gradients. The objects in `shared` are referenced, not copied."""
    # Pruning keeps a computed weight on the layer, which `deepcopy` refuses.
    computed = {
        id(value): value.detach().clone()
        for layer in network.modules()
        for value in vars(layer).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(network, {id(each): each for each in shared} | computed).requires_grad_(
        False
    )
