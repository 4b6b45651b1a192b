"""TorchRL's specs as Gymnasium's spaces."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor
from torch.nn.functional import one_hot
from torchrl import data

from lit_drl.errors import ConfigError
from lit_drl.spaces.nesting import leaves, nested


def observation_space(spec: data.Composite, left_out: list[Any]) -> spaces.Dict:
    space = _observed(spec, (), set(map(_path, left_out)))
    if space is None:
        raise ConfigError("The env's observation_spec has no tensor for a policy to read.")
    return space


class Actions:
    """One action key is the action itself, and several make a Dict. A one-hot one is a choice."""

    def __init__(self, spec: data.Composite) -> None:
        self._specs = dict(spec.items(include_nested=True, leaves_only=True))
        only = next(iter(self._specs.values())) if len(self._specs) == 1 else spec
        self.space = _action_space(only)

    def entries(self, action: Any, batch_size: torch.Size) -> dict[Any, Tensor]:
        """A batch from `space`, by key, as the env takes it."""
        entries = {}
        for key, spec in self._specs.items():
            value = action
            for step in _path(key) if len(self._specs) > 1 else ():
                value = value[step]
            if isinstance(spec, data.MultiOneHot):
                choices = zip(value.long().unbind(-1), spec.nvec, strict=True)
                value = torch.cat([one_hot(choice, int(size)) for choice, size in choices], -1)
            elif isinstance(spec, data.OneHot):
                value = one_hot(value.long(), spec.n)
            entries[key] = value.to(spec.dtype).reshape((*batch_size, *spec.shape))
        return entries


def as_tensors(value: Any, device: torch.device) -> Any:
    return nested({path: torch.tensor(leaf).to(device) for path, leaf in leaves(value).items()})


def as_arrays(value: Any) -> Any:
    """Nested tensors as new NumPy arrays. Anything else stays as it is."""
    parts = leaves(value).items()
    return nested(
        {at: x.numpy(force=True).copy() if isinstance(x, Tensor) else x for at, x in parts}
    )


def _path(key: Any) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def _observed(spec: Any, path: tuple[str, ...], left_out: set[tuple[str, ...]]) -> Any:
    """None for what is left out, and for text and other objects."""
    if spec is None or path in left_out or isinstance(spec, data.NonTensor):
        return None
    if isinstance(spec, data.Composite):
        inner = {key: _observed(each, (*path, key), left_out) for key, each in spec.items()}
        kept = {key: space for key, space in inner.items() if space is not None}
        return spaces.Dict(kept) if kept else None
    return spaces.MultiBinary(list(spec.shape)) if isinstance(spec, data.OneHot) else _space(spec)


def _action_space(spec: data.TensorSpec) -> spaces.Space:
    if isinstance(spec, data.Composite):
        return spaces.Dict({key: _action_space(inner) for key, inner in spec.items()})
    if isinstance(spec, data.MultiOneHot):
        return spaces.MultiDiscrete(np.broadcast_to(spec.nvec, (*spec.shape[:-1], len(spec.nvec))))
    if isinstance(spec, data.OneHot):
        return _choices(spec.n, spec.shape[:-1])
    if isinstance(spec, data.Bounded) and not spec.dtype.is_floating_point:
        low, high = (_bound(spec, each).astype(np.int64) for each in (spec.low, spec.high))
        if low.size == 1:
            return spaces.Discrete(high.item() - low.item() + 1, start=low.item())
        return spaces.MultiDiscrete(high - low + 1, start=low)
    return _space(spec)


def _space(spec: data.TensorSpec) -> spaces.Space:
    shape = tuple(spec.shape)
    if isinstance(spec, data.Binary):
        return spaces.MultiBinary(list(shape))
    if isinstance(spec, data.MultiCategorical):
        return spaces.MultiDiscrete(np.broadcast_to(spec.nvec.cpu(), shape))
    if isinstance(spec, data.Categorical):
        return _choices(spec.n, spec.shape)
    if not isinstance(spec, data.Bounded | data.Unbounded) or min(shape, default=1) < 1:
        raise ConfigError(f"No algorithm takes the spec {spec}. Leave it out, with a transform.")
    if spec.dtype == torch.uint8 and isinstance(spec, data.Unbounded):
        return spaces.Box(0, 255, shape, np.uint8)
    if isinstance(spec, data.Unbounded):
        return spaces.Box(-np.inf, np.inf, shape)
    dtype: Any = np.uint8 if spec.dtype == torch.uint8 else np.float32
    low, high = (_bound(spec, each).astype(dtype) for each in (spec.low, spec.high))
    return spaces.Box(low, high, shape, dtype)


def _choices(count: int, shape: torch.Size) -> spaces.Space:
    is_one = shape.numel() == 1
    return spaces.Discrete(count) if is_one else spaces.MultiDiscrete(np.full(shape, count))


def _bound(spec: data.TensorSpec, bound: Tensor) -> np.ndarray:
    return np.broadcast_to(bound.numpy(force=True), tuple(spec.shape))
