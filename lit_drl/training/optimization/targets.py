"""Target networks: frozen copies that trail the online networks, by hard or Polyak updates."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from lit_drl.networks.structure import frozen_copy, outline, tensors_of
from lit_drl.training.optimization.graph import Extras, Then


class TargetNetworks:
    """They are found by name each time, since a user may replace either one of a pair."""

    def __init__(self, owner: nn.Module) -> None:
        self._owner: Any = owner  # with target_update_interval, target_tau and a count of updates
        self._online: dict[str, str] = {}
        self.names: set[str] = set()  # also of those that are None

    def add(self, name: str, online: str) -> None:
        """Give the owner a target network of this name, or None if it has no target networks."""
        self.names.add(name)
        self._online.pop(name, None)
        if self._owner.target_update_interval is None:
            setattr(self._owner, name, None)
        else:
            setattr(self._owner, name, frozen_copy(getattr(self._owner, online)))
            self._online[name] = online

    @contextmanager
    def trailing(self, period: int = 1) -> Iterator[Then]:
        """Around one update, for online networks whose last learner steps every `period` updates.

        If the targets move just as often, this gives the `then` for that learner's step, so that
        they are compiled with it. Otherwise it moves them afterwards, when they are due.
        """
        interval = self._owner.target_update_interval
        yield (self._follow_step,) if interval == period else ()
        if interval not in (None, period) and self._owner.updates % interval == 0:
            self.follow()

    @torch.no_grad()
    def follow(self) -> None:
        """target ← τ · online + (1 − τ) · target. Buffers are copied."""
        tau = self._owner.target_tau
        for target, online in self._pairs():
            weights = dict(online.named_parameters())
            for name, own in target.named_parameters():
                own.copy_(weights[name]) if tau == 1 else own.lerp_(weights[name], tau)
        self.copy_buffers()

    def copy_online(self) -> None:
        """A hard update, whatever τ is."""
        for target, online in self._pairs():
            with torch.no_grad():
                for name, own in tensors_of(target).items():
                    own.copy_(tensors_of(online)[name])

    def copy_buffers(self) -> None:
        for target, online in self._pairs():
            buffers = dict(online.named_buffers())
            for name, buffer in target.named_buffers():
                buffer.copy_(buffers[name])

    @torch.no_grad()
    def align(self) -> None:
        """Copy an online network whose layers have changed. Weights that remain keep their lag."""
        for name, (target, online) in zip(self._online, self._pairs(), strict=True):
            target.requires_grad_(False)
            if outline(target) != outline(online):
                fresh, lagging = frozen_copy(online).train(target.training), tensors_of(target)
                for key, tensor in tensors_of(fresh).items():
                    if key in lagging and lagging[key].shape == tensor.shape:
                        tensor.copy_(lagging[key])
                setattr(self._owner, name, fresh)

    def set_training(self, mode: bool) -> None:
        for target, _ in self._pairs():
            target.train(mode)

    def _follow_step(self, extras: Extras) -> None:
        self.follow()

    def _pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        owner = self._owner
        return [(getattr(owner, name), getattr(owner, to)) for name, to in self._online.items()]
